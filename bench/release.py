"""Running a function of this folder on the last release, in a process of its own."""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

RELEASE = "adb73cd"
ROOT = Path(__file__).resolve().parents[1]


def _use_package_in(folder):
    sys.path.insert(0, str(folder))
    warnings.simplefilter("ignore")
    import torch_trpca

    assert Path(torch_trpca.__file__).parents[1] == folder


def _process(folder):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_package_in, (folder,))


@contextmanager
def released_package():
    """Yield a folder that holds the release's package."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "torch_trpca"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder).resolve()


@contextmanager
def ours_and_released():
    """Yield two executors: one with this checkout's package, and one with the release's."""
    with released_package() as folder, _process(ROOT) as ours, _process(folder) as released:
        yield ours, released
