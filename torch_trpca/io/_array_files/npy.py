"""NumPy's `.npy` and `.npz`."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import require_bytes, require_room
from .contents import Content, Contents, Entry, Request


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], int]:
    """Return the shape and the bytes of an array that has `size` bytes to its name."""
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        return (), 0
    claimed = math.prod(shape) * dtype.itemsize
    require_bytes(claimed, size - file.tell(), shape)
    return shape, claimed


@contextmanager
def open_npy(path: Path, _: Request) -> Iterator[Contents]:
    with path.open("rb") as file:
        shape = _header(file, path.stat().st_size)[0]
    yield {"": Entry(shape, lambda: Content(np.load(path, mmap_mode="r")))}


@contextmanager
def open_npz(path: Path, _: Request) -> Iterator[Contents]:
    def read(member: zipfile.ZipInfo, size: int) -> Content:
        require_room(path, size)
        with archive.open(member) as file:
            return Content(np.lib.format.read_array(file))

    with zipfile.ZipFile(path) as archive:
        contents = {}
        for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
            with archive.open(member) as file:
                shape, size = _header(file, member.file_size)
            contents[member.filename[:-4]] = Entry(shape, partial(read, member, size))
        yield contents


def create_array(path: Path, shape: tuple[int, ...], dtype: Any) -> np.memmap:
    """Make a `.npy` file to be filled in place."""
    array = np.lib.format.open_memmap(path, "w+", dtype, shape)
    reserve(path)
    return array


def reserve(path: Path) -> None:
    """A full disk must show now: met while writing to a map, it would kill the process."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
