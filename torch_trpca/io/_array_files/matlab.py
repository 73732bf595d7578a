"""MATLAB's files, with MATLAB's order of axes and its names for the fields of a struct."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import RefusedError, library, require_room
from .contents import Content, Contents, Entry, Request, Writer, each_part
from .hdf5 import MATLAB_NUMBERS, open_hdf5

_MOST_BYTES = (1 << 31) - 1024  # of a variable in version 5


@contextmanager
def open_matlab(path: Path, request: Request) -> Iterator[Contents]:
    with path.open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" not in (start[:4], start[512:516]):
        yield dict(_version_5(path, request.key))
        return
    with open_hdf5(path, request, from_matlab=True) as contents:
        yield {name.replace("/", "."): entry for name, entry in contents.items()}


def _version_5(path: Path, key: str | None) -> Iterator[tuple[str, Entry]]:
    scipy_io = library("scipy.io", path)

    def load(name: str) -> Any:
        return scipy_io.loadmat(str(path), variable_names=[name], appendmat=False)[name]

    def read(name: str, shape: tuple[int, ...]) -> Content:
        require_room(path, 8 * math.prod(shape))
        return _dense(path, load(name))

    variables = scipy_io.whosmat(str(path), appendmat=False)
    # A struct's fields show only once it is loaded.
    wanted = key in [name for name, _, kind in variables if kind in MATLAB_NUMBERS]
    for name, shape, kind in variables:
        if kind in MATLAB_NUMBERS:
            yield name, Entry(shape, partial(read, name, shape))
        elif kind in ("struct", "cell") and not wanted:
            yield from _fields(path, name, load(name))


def _fields(path: Path, name: str, item: Any) -> Iterator[tuple[str, Entry]]:
    if not hasattr(item, "dtype"):
        return
    if item.dtype.kind in "biufc":
        yield name, Entry(item.shape, partial(_dense, path, item))
    elif item.dtype.hasobject and type(item) is np.ndarray:  # subclasses are MATLAB's objects
        for k, member in enumerate(item.ravel("F"), 1):
            if item.dtype.names is None:
                yield from _fields(path, f"{name}{{{k}}}", member)
            for field in item.dtype.names or ():
                yield from _fields(
                    path, f"{name}{f'({k})' * (item.size > 1)}.{field}", member[field]
                )


def _dense(path: Path, array: Any) -> Content:
    if hasattr(array, "toarray"):
        require_room(path, 8 * math.prod(array.shape))
        array = array.toarray()
    return Content(array)


def matlab_writer(size: int) -> Writer:
    """For parts of so many bytes."""
    scipy_io = library("scipy.io", "--format mat")
    if size > _MOST_BYTES:
        raise RefusedError("a .mat file holds at most 2 GB; leave out --format, and read the .npy")
    return each_part([".mat"], lambda path, part: scipy_io.savemat(str(path), {path.stem: part}))
