"""Running a function of this folder on the last release, in a process of its own."""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

RELEASE = "ec1ce93"
ROOT = Path(__file__).resolve().parents[1]


def _use_package_in(folder):
    sys.path.insert(0, str(folder))
    warnings.simplefilter("ignore")
    import torch_trpca

    assert Path(torch_trpca.__file__).parents[1] == folder


def _process(folder):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_package_in, (folder,))


@contextmanager
def _released_package():
    """Yield a folder that holds the release's package, with its C++ kernels built."""
    parts = "torch_trpca", "setup.py", "pyproject.toml", "README.md"
    archive = subprocess.check_output(["git", "archive", RELEASE, *parts], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, env=os.environ | {"TRPCA_BUILD": "strict"}, check=True)
        yield Path(folder).resolve()


@contextmanager
def ours_and_released():
    """Yield two executors: one with this checkout's package, and one with the release's."""
    with _released_package() as folder, _process(ROOT) as ours, _process(folder) as released:
        yield ours, released
