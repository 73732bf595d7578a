import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torch_trpca

ROOT = Path(torch_trpca.__file__).parent


def test_the_names_that_type_checkers_see_are_those_that_load():
    tree = ast.parse((ROOT / "__init__.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in imports for alias in node.names} == set(torch_trpca.__all__)
    with pytest.raises(AttributeError, match="nothing"):
        torch_trpca.nothing  # noqa: B018


def test_a_name_loads_at_its_first_use_even_in_a_compiled_function():
    code = """
import sys, torch, torch_trpca as trpca
assert not [name for name in sys.modules if name.startswith("torch_trpca.")]
flip = torch.compile(lambda x: trpca.t_transpose(x), backend="eager", fullgraph=True)
assert flip(torch.ones(2, 3, 4)).shape == (3, 2, 4)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
