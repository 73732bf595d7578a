"""Building from an sdist, and running the wheel away from the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = ["pyproject.toml", "setup.py", "MANIFEST.in", "README.md"]


def python(folder, *arguments, **variables):
    env = {name: value for name, value in os.environ.items() if name != "TRPCA_KERNELS"} | variables
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=env, text=True)


def build(kind, source, output, prelude="", **variables):
    code = f"from setuptools.build_meta import build_{kind} as build; print(build({str(output)!r}))"
    return output / python(source, "-c", prelude + code, **variables).split()[-1]


FREE_THREADED = "import sysconfig; sysconfig.get_config_vars()['Py_GIL_DISABLED'] = 1; "


@pytest.mark.parametrize(
    ("compiler", "backend"),
    [
        ({"CC": "absent", "CXX": "absent"}, "torch"),
        ({"prelude": FREE_THREADED}, "torch"),
        pytest.param({}, "native", marks=pytest.mark.slow),
    ],
)
def test_a_wheel_from_the_sdist_solves(tmp_path, compiler, backend):
    tree, site = tmp_path / "tree", tmp_path / "site"
    shutil.copytree(ROOT / "torch_trpca", tree / "torch_trpca")
    for name in SOURCES:
        shutil.copy(ROOT / name, tree)
    with tarfile.open(build("sdist", tree, tmp_path)) as sdist:
        sdist.extractall(tmp_path / "sdist", filter="data")
    (source,) = (tmp_path / "sdist").iterdir()
    headers = [
        sorted(path.name for path in root.glob("torch_trpca/**/*.h")) for root in (ROOT, source)
    ]
    assert headers[0] == headers[1] != []
    with zipfile.ZipFile(build("wheel", source, tmp_path, **compiler)) as wheel:
        wheel.extractall(site)

    # With -S, the editable install of the checkout cannot fill in for what the wheel lacks.
    libraries = {"PYTHONPATH": os.pathsep.join(p for p in sys.path if "site-packages" in p)}
    assert f"kernels: {backend}" in python(
        site, "-S", "-m", "torch_trpca", "--version", **libraries
    )
    code = """
import torch_trpca as trpca
x, truth = trpca.datasets.planted_tucker((30, 30, 30), 2)
print(float((trpca.decompose(x, 2).low_rank.to_dense() - truth.to_dense()).abs().max()))
"""
    assert float(python(site, "-S", "-c", code, **libraries)) < 1e-2
