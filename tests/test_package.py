import ast
import inspect
from pathlib import Path

import pytest

import torch_trpca

LAYERS = ["kernels", "tensors", "solvers", "datasets", "io", "tasks", "cli"]
ROOT = Path(torch_trpca.__file__).parent


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(layer), path


@pytest.mark.parametrize("module", [torch_trpca, torch_trpca.kernels, torch_trpca.datasets])
def test_public_names_are_documented(module):
    assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)
