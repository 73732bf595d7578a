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


WITHOUT_EXTRAS = """
import sys

absent = "pandas xarray dask matplotlib sklearn scipy PIL av typer h5py zarr tifffile triton"
sys.modules.update(dict.fromkeys(absent.split()))  # importing any of them now fails
from torch_trpca import *
import torch_trpca

x, truth = datasets.planted_tucker((40, 30, 30), 2)
later = decompose(x[:30]).project(x[30:])
assert (later.split(x[30:])[0] - truth[30:]).norm() < 1e-4 * truth[30:].norm()
assert later.slice_scores(x[30:]).shape == (10,)
for use in (lambda: later.plot(x[30:]), lambda: torch_trpca.sklearn):
    try:
        use()
    except ImportError as error:
        print(error)
"""


def test_it_solves_without_any_extra_and_names_those_that_a_feature_needs():
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], text=True)
    assert printed.splitlines() == [
        "Result.plot needs matplotlib; run pip install matplotlib",
        "torch_trpca.sklearn needs scikit-learn; run pip install scikit-learn",
    ]


def test_pandas_and_xarray_are_imported_only_by_the_user():
    code = """
import sys, torch_trpca as trpca
x = trpca.datasets.planted_tucker((20, 20, 20), 1).x.numpy()
trpca.decompose(x).project(x).split(x)
assert not {"pandas", "xarray", "matplotlib", "sklearn", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
