"""Choosing the array in a file, and writing arrays that need not fit in memory."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..tensors._stored import is_stored
from ._array_formats import Contents, RefusedError, opener

FORMATS = ".npy, .npz, .mat, .h5, .tif, .pt or Zarr"
_NAMES_LISTED = 8


def holds_arrays(path: Path) -> bool:
    return opener(path) is not None


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (ImportError, MemoryError, RefusedError, PermissionError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(
            f"cannot read {path}, which is truncated, damaged or of another format ({reason}); "
            "copy or save it again"
        ) from None


class _Blamed:
    """A stored array, in which damage shows only once that part is read."""

    def __init__(self, array: Any, path: Path) -> None:
        self._array, self._path = array, path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._array, name)

    def __getitem__(self, box: Any) -> np.ndarray:
        with _blaming(self._path):
            return self._array[box]


@contextmanager
def open_array(path: Path, key: str | None, option: str = "--key") -> Iterator[Any]:
    """Give the array that `key` names, or else the only one with two or more long axes."""
    if not path.exists():
        raise ValueError(f"{path} does not exist; check the name")
    if (contents_of := opener(path)) is None:
        raise ValueError(f"{path} is not an array's file; give {FORMATS}")
    with ExitStack() as stack:
        with _blaming(path):
            contents = stack.enter_context(contents_of(path))
        name = _chosen(path, contents, key, option)
        with _blaming(path):
            array = contents[name].open()
        yield _Blamed(array, path) if is_stored(array) else array


def _chosen(path: Path, contents: Contents, key: str | None, option: str) -> str:
    numeric = [name for name, entry in contents.items() if entry.shape]
    tensors = [name for name in numeric if sum(size > 1 for size in contents[name].shape) > 1]
    names = tensors or numeric
    listed = ", ".join(f"{name} {contents[name].shape}" for name in names[:_NAMES_LISTED])
    listed += f" and {len(names) - _NAMES_LISTED} more" * (len(names) > _NAMES_LISTED)
    if not names:
        raise ValueError(f"{path} holds no array of numbers; save one at its top level")
    if key is not None and names == [""]:
        raise ValueError(f"{path} holds one array, which has no name; leave out {option}")
    if key is not None and key.strip("/") not in numeric:
        raise ValueError(f"{path} has no array {key!r}; give {option} one of {listed}")
    if key is None and len(names) > 1:
        raise ValueError(f"{path} holds several arrays: {listed}; choose one with {option}")
    return names[0] if key is None else key.strip("/")


def create_array(path: Path, shape: tuple[int, ...], dtype: Any) -> np.memmap:
    """Make a `.npy` file to be filled in place."""
    array = np.lib.format.open_memmap(path, "w+", dtype, shape)
    # A full disk must show now: met while writing to a map, it would kill the process.
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array
