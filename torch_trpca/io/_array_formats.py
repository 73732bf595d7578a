"""The arrays in each format of file, opened in place where the format allows."""

import importlib
import logging
import math
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch

from .._runtime.memory import readable_size, require_memory
from ..tensors._stored import mapped_if_possible

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class RefusedError(ValueError):
    """A file that may be intact, but is not to be read."""


class Entry(NamedTuple):
    shape: tuple[int, ...]
    open: Callable[[], Any]


Contents = dict[str, Entry]


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"reading {path.name} needs {error.name}; in the checkout, run pip install '.[formats]'"
        ) from None


def _require_room(path: Path, size: int) -> None:
    remedy = "save it as .npy, HDF5 or Zarr, which are read in place"
    require_memory(size, "cpu", f"loading {path}", remedy)


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], int]:
    """Return the shape and the bytes of an array that has `size` bytes to its name."""
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > size - file.tell() and not dtype.hasobject:
        raise EOFError(
            f"its header claims {readable_size(claimed)}, of shape {shape}, but it holds "
            f"{readable_size(size - file.tell())}"
        )
    return (() if dtype.hasobject else shape), claimed


@contextmanager
def _npy(path: Path) -> Iterator[Contents]:
    with path.open("rb") as file:
        shape, _ = _npy_header(file, path.stat().st_size)
    yield {"": Entry(shape, lambda: np.load(path, mmap_mode="r"))}


@contextmanager
def _npz(path: Path) -> Iterator[Contents]:
    def read(member: zipfile.ZipInfo, size: int) -> np.ndarray:
        _require_room(path, size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file)

    with zipfile.ZipFile(path) as archive:
        contents = {}
        for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
            with archive.open(member) as file:
                shape, size = _npy_header(file, member.file_size)
            contents[member.filename[:-4]] = Entry(shape, partial(read, member, size))
        yield contents


class _Transposed:
    """A dataset with its axes reversed, as MATLAB sees what it wrote."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        self.chunks = dataset.chunks and dataset.chunks[::-1]
        self.strides = tuple(math.prod(self.shape[:axis]) for axis in range(len(self.shape)))

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self._dataset[(*box, *[slice(None)] * (len(self.shape) - len(box)))[::-1]].T


def _transposed(dataset: Any) -> Any:
    mapped = mapped_if_possible(dataset)
    return _Transposed(dataset) if mapped is dataset else mapped.T


@contextmanager
def _hdf5(path: Path) -> Iterator[Contents]:
    h5py, contents = _library("h5py", path), {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class")
        if kind is None and path.suffix.lower() != ".mat":
            contents[name] = Entry(item.shape, lambda: item)
        elif kind is None or np.bytes_(kind).decode() in _MATLAB_NUMBERS:
            contents[name] = Entry(item.shape[::-1], lambda: _transposed(item))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield contents


@contextmanager
def _matlab(path: Path) -> Iterator[Contents]:
    with path.open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        with _hdf5(path) as contents:
            yield contents
        return
    scipy_io = _library("scipy.io", path)

    def read(name: str, shape: tuple[int, ...]) -> np.ndarray:
        _require_room(path, 8 * math.prod(shape))
        array = scipy_io.loadmat(str(path), variable_names=[name])[name]
        return array.toarray() if hasattr(array, "toarray") else array

    yield {
        name: Entry(shape, partial(read, name, shape))
        for name, shape, kind in scipy_io.whosmat(str(path))
        if kind in _MATLAB_NUMBERS
    }


class _Alarm(logging.Handler):
    """tifffile logs damage and goes on with the pages that it has."""

    message = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()


@contextmanager
def _tiff(path: Path) -> Iterator[Contents]:
    tifffile, alarm = _library("tifffile", path), _Alarm(logging.ERROR)

    def read(series: list[Any]) -> np.ndarray:
        if len(file.series) == 1 and series[0].dataoffset is not None:
            return tifffile.memmap(path, mode="r")
        _require_room(path, 2 * sum(part.nbytes for part in series))
        arrays = [part.asarray() for part in series]
        return arrays[0] if len(arrays) == 1 else np.stack(arrays)

    logging.getLogger("tifffile").addHandler(alarm)
    try:
        with tifffile.TiffFile(path) as file:
            series, _ = file.series, len(file.pages)
            if alarm.message or not series:
                raise EOFError(alarm.message or "it has no pages")
            if len({(part.shape, part.dtype) for part in series}) > 1:
                yield {
                    str(k): Entry(part.shape, partial(read, [part]))
                    for k, part in enumerate(series)
                }
            else:  # pages that were appended one by one each make a series
                shape = (len(series),) * (len(series) > 1) + series[0].shape
                yield {"": Entry(shape, partial(read, series))}
    finally:
        logging.getLogger("tifffile").removeHandler(alarm)


@contextmanager
def _zarr(path: Path) -> Iterator[Contents]:
    zarr = _library("zarr", path)
    root = zarr.open(store=path.absolute(), mode="r")
    members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    yield {
        name: Entry(item.shape, partial(lambda array: array, item))
        for name, item in members
        if isinstance(item, zarr.Array)
    }


@contextmanager
def _torch(path: Path) -> Iterator[Contents]:
    def tensors(item: Any, name: str) -> Iterator[tuple[str, Entry]]:
        if isinstance(item, torch.Tensor):
            yield name.lstrip("/"), Entry(tuple(item.shape), lambda: item.detach().to_dense())
        elif isinstance(item, dict | list | tuple):
            for key, value in item.items() if isinstance(item, dict) else enumerate(item):
                yield from tensors(value, f"{name}/{key}")

    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise RefusedError(
            f"{path} holds more than tensors, or is damaged, and unpickling it could run code; "
            "save the tensor alone with torch.save"
        ) from None
    yield dict(tensors(saved, ""))


_OPENERS: dict[str, Callable[[Path], AbstractContextManager[Contents]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    **dict.fromkeys((".tif", ".tiff"), _tiff),
    **dict.fromkeys((".pt", ".pth"), _torch),
}


def opener(path: Path) -> Callable[[Path], AbstractContextManager[Contents]] | None:
    if path.is_dir():
        return _zarr if any((path / name).exists() for name in _ZARR_MARKERS) else None
    return _OPENERS.get(path.suffix.lower())
