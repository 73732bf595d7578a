"""HDF5, through its links and virtual datasets."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...tensors._stored import mapped_if_possible
from .._errors import RefusedError, library, require_room
from .contents import Content, Contents, Entry, Request
from .packing import Unsigned, coordinates, declared, is_unsigned, numbers, unapplied

MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

# For files that do not name their filter.
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


class _Transposed:
    """A dataset with its axes reversed, as MATLAB sees what it wrote."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype
        self.chunks = dataset.chunks and dataset.chunks[::-1]
        self.strides = tuple(math.prod(self.shape[:axis]) for axis in range(len(self.shape)))

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self._dataset[(*box, *[slice(None)] * (len(self.shape) - len(box)))[::-1]].T


@contextmanager
def open_hdf5(path: Path, request: Request, from_matlab: bool = False) -> Iterator[Contents]:
    h5py = library("h5py", path)
    with h5py.File(path, "r") as file:
        if "minc-2.0" in file:
            refuse_minc(path)
        found, contents, seen = list(_members(h5py, file)), {}, set()
        others = coordinates(_attributes(item) for _, item, _ in found if item is not None)
        for name, item, link in sorted(found, key=lambda member: member[2] is not None):
            if item is None:
                opener = partial(_refuse_link, path, name, link)
                contents[name] = Entry(None, opener, isinstance(link, h5py.SoftLink))
                continue
            kind = _attributes(item).get("MATLAB_class", "double" if from_matlab else None)
            if item.shape and not name.startswith("#") and kind in (None, *MATLAB_NUMBERS):
                contents[name] = Entry(
                    item.shape[::-1] if kind else item.shape,
                    partial(_read, item, request, transposed=bool(kind)),
                    item.id in seen or name.rpartition("/")[2] in others,
                )
                seen.add(item.id)
        yield contents


def refuse_minc(path: Path) -> NoReturn:
    raise RefusedError(
        f"{path} is a MINC file, whose slices each have a scale that we do not apply; convert it "
        "to NIfTI, with mnc2nii or NiBabel"
    )


def _members(h5py: Any, group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any, Any]]:
    """Yield each dataset's name, itself or None if it is absent, and the link that leads to it."""
    for name in group:
        link, item = group.get(name, getlink=True), None
        link = None if isinstance(link, h5py.HardLink) else link
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if link is None:
                raise
        if isinstance(item, h5py.Group) and item.id not in (*above, group.id):
            for inner, dataset, inner_link in _members(h5py, item, (*above, group.id)):
                yield f"{name}/{inner}", dataset, inner_link or link
        elif item is None or isinstance(item, h5py.Dataset):
            yield name, item, link


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py has no form for
            value = item.attrs[name]
            found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def _refuse_link(path: Path, name: str, link: Any) -> Content:
    raise RefusedError(
        f"{name} in {path} is a link to {link.path} in {getattr(link, 'filename', 'the same file')}"
        ", which is absent; put the files that belong together in one folder"
    )


def _read(dataset: Any, request: Request, *, transposed: bool) -> Content:
    path, stated = Path(dataset.file.filename), _attributes(dataset)
    _require_readable(library("h5py", path), dataset)
    packing, warnings = declared(stated, dataset.dtype), unapplied(stated)
    packing = packing.with_fills(fill for fill in numbers(dataset.fillvalue) if fill != 0)
    unwritten = _unwritten(dataset) if dataset.fillvalue == 0 else 0
    if unwritten and 0 not in (*packing.fills, *request.fills) and not request.as_mask:
        message = (
            f"{unwritten:.0%} of {dataset.name} in {path} was never written and reads as 0; pass "
            "--missing 0 if that is a gap"
        )
        if dataset.is_virtual:
            raise RefusedError(message)
        warnings.append(message)
    array = mapped_if_possible(dataset)
    if transposed:
        array = _Transposed(array) if array is dataset else array.T
    axes = [axis.label for axis in dataset.dims] if "DIMENSION_LABELS" in stated else []
    array = Unsigned(array) if is_unsigned(stated, dataset.dtype) else array
    return Content(array, packing, axes if all(axes) else (), warnings=warnings)


def _unwritten(dataset: Any) -> float:
    """The share of the dataset that nothing is stored for."""
    if not dataset.size:
        return 0
    if dataset.is_virtual:
        with suppress(ValueError, RuntimeError):  # a mapping without an end has no count
            mapped = sum(part.vspace.get_select_npoints() for part in dataset.virtual_sources())
            return max(0, 1 - mapped / dataset.size)
    elif dataset.chunks:
        count = math.prod(-(-size // side) for size, side in zip(dataset.shape, dataset.chunks))
        return 1 - dataset.id.get_num_chunks() / count
    return 0


def _require_readable(h5py: Any, dataset: Any, depth: int = 0) -> None:
    """HDF5 itself reads a virtual dataset's absent sources as its fill value."""
    path = Path(dataset.file.filename)
    if not dataset.is_virtual:
        require_room(path, 2 * math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
        require_filters(h5py, dataset)
        return
    for part in dataset.virtual_sources():
        if "%b" in part.file_name + part.dset_name:  # a pattern, which HDF5 reads up to a gap
            continue
        given = path if part.file_name == "." else Path(part.file_name)
        places = [path.parent / given, path.parent / given.name, given]
        try:
            with h5py.File(next(filter(Path.is_file, places), given), "r") as file:
                source = file[part.dset_name]
                bounded = part.src_space.shape and part.src_space.get_select_bounds()
                if depth > 8 or any(k >= n for k, n in zip(bounded and bounded[1], source.shape)):
                    raise KeyError(part.dset_name)
                _require_readable(h5py, source, depth + 1)
        except (OSError, KeyError):
            raise RefusedError(
                f"part of {dataset.name} in {path} comes from {part.dset_name} in {given}, which "
                "is absent, unreadable or too short; put the files that belong together in one "
                "folder"
            ) from None


def require_filters(h5py: Any, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                library("hdf5plugin", dataset.file.filename)  # importing it adds its filters
        if not h5py.h5z.filter_avail(code):
            title = _FILTERS.get(code) or name.decode(errors="replace").partition(";")[0]
            raise RefusedError(
                f"{dataset.file.filename} is compressed with the HDF5 filter {code} "
                f"({title or 'unnamed'}), whose plugin is missing; pip install hdf5plugin has the "
                "common ones, and HDF5_PLUGIN_PATH finds others"
            )
