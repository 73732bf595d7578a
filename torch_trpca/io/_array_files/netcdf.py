"""NetCDF, classic and 4. The parts go back with their variable's coordinates and attributes."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...tensors._stored import boxes, cell_shape
from .._errors import library, require_room
from . import hdf5
from .contents import Content, Contents, Entry, Request, each_part
from .packing import (
    PACKING_ATTRIBUTES,
    ROLES,
    Unsigned,
    coordinates,
    declared,
    is_unsigned,
    named_as,
    unapplied,
)

_LIBRARY = threading.Lock()  # it is not safe for threads, and frames are read ahead


@contextmanager
def open_netcdf(path: Path, _: Request) -> Iterator[Contents]:
    netcdf = library("netCDF4", path)
    with netcdf.Dataset(path.absolute()) as file:  # an absolute path is not mistaken for a URL
        _as_stored(file)
        if file.data_model.startswith("NETCDF3"):
            _require_whole(netcdf, path)
        variables = dict(_variables(file))
        if (
            "MINC"
            in str(_attributes(variables["image"]).get("varid") if "image" in variables else "")
            or "minc-2.0" in file.groups
        ):
            hdf5.refuse_minc(path)
        others = coordinates(map(_attributes, [file, *variables.values()]))
        yield {
            name: Entry(item.shape, partial(_read, netcdf, path, file, item), item.name in others)
            for name, item in variables.items()
            if isinstance(item.datatype, np.dtype) and item.dtype.kind in "iuf"
        }


def _as_stored(item: Any) -> None:
    item.set_auto_maskandscale(False)
    item.set_auto_chartostring(False)


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    yield from group.variables.items()
    for name, inner in group.groups.items():
        yield from ((f"{name}/{own}", item) for own, item in _variables(inner))


def _attributes(item: Any) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


def _require_whole(netcdf: Any, path: Path) -> None:
    """The library reads zeros past the end of a classic file, but fails past a buffer's."""
    # It also reads a header in blocks, of which the last may pass the end of a small file.
    with suppress(PermissionError), netcdf.Dataset("-", memory=np.memmap(path, mode="r")) as file:
        _as_stored(file)
        for variable in file.variables.values():
            try:
                variable[(slice(-1, None),) * variable.ndim]
            except RuntimeError:
                raise EOFError(f"it ends before {variable.name} does") from None


class _Variable:
    """A variable, with its chunks under the name that other libraries give them."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        chunks = variable.chunking()
        self.chunks = tuple(chunks) if isinstance(chunks, list) else None

    def __getitem__(self, box: Any) -> np.ndarray:
        with _LIBRARY:
            return self._variable[box]


def _read(netcdf: Any, path: Path, file: Any, variable: Any) -> Content:
    array: Any = _Variable(variable)
    require_room(path, 2 * math.prod(array.chunks or ()) * array.dtype.itemsize)
    try:
        array[(slice(1),) * variable.ndim]
    except RuntimeError as error:
        if "filter" not in str(error).lower():
            raise
        # h5py names the filter that NetCDF lacks, or has it.
        h5py = library("h5py", path)
        dataset = h5py.File(path, "r")[variable.group().path][variable.name]
        hdf5.require_filters(h5py, dataset)
        array = dataset
    stated = _attributes(variable)
    if "_FillValue" not in stated and variable.dtype.itemsize > 1:  # what was never written
        stated["_FillValue"] = netcdf.default_fillvals[variable.dtype.str[1:]]
    axes = {
        variable.dimensions.index(item.name): item
        for item in _describing(variable)
        if item.dimensions == (item.name,) and item.name in variable.dimensions
        if isinstance(item.datatype, np.dtype) and item.dtype.kind in "iuf"
    }
    return Content(
        Unsigned(array) if is_unsigned(stated, variable.dtype) else array,
        declared(stated, variable.dtype),
        variable.dimensions,
        each_part([".nc"], partial(_write, netcdf, file, variable)),
        unapplied(stated),
        coordinates=lambda: {axis: _unpacked(item) for axis, item in axes.items()},
        time=next((axis for axis, item in axes.items() if _is_time(item)), None),
    )


def _unpacked(coordinate: Any) -> np.ndarray:
    stated = _attributes(coordinate)
    return coordinate[:] * stated.get("scale_factor", 1) + stated.get("add_offset", 0)


def _is_time(coordinate: Any) -> bool:
    stated = _attributes(coordinate)
    return str(stated.get("axis")) == "T" or " since " in str(stated.get("units"))


def _describing(variable: Any) -> list[Any]:
    """The variables that give this one's coordinates, and theirs in turn."""
    nearest, group = dict[str, Any](), variable.group()
    while group is not None:
        nearest, group = {**group.variables, **nearest}, group.parent
    shared = coordinates([_attributes(variable.group())])
    found = [variable]
    for item in found:
        names = {*item.dimensions, *coordinates([_attributes(item)]), *shared}
        names = {name.rpartition("/")[2] for name in names}
        found += [own for name, own in nearest.items() if name in names and own not in found]
    return found[1:]


def _write(netcdf: Any, source: Any, variable: Any, path: Path, part: np.ndarray) -> None:
    def create(original: Any, dtype: Any, attributes: dict[str, Any]) -> Any:
        for axis in original.get_dims():
            group = _group(file, axis.group())
            if axis.name not in group.dimensions:
                group.createDimension(axis.name, None if axis.isunlimited() else axis.size)
        fill = attributes.pop("_FillValue", None)
        made = _group(file, original.group()).createVariable(
            original.name, dtype, original.dimensions, fill_value=fill
        )
        made.setncatts(_naming_only(written, attributes))
        _as_stored(made)
        return made

    written = {item.name for item in (variable, *_describing(variable))}
    # The first classic form ends at 2 GB, which unpacked values may pass.
    model = source.data_model.replace("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    try:
        with netcdf.Dataset(path.absolute(), "w", format=model) as file:
            for group in (source, variable.group()):
                _group(file, group).setncatts(_naming_only(written, _attributes(group)))
            copies = [
                (create(item, item.dtype, _attributes(item)), item)
                for item in _describing(variable)
            ]
            kept = {k: v for k, v in _attributes(variable).items() if k not in PACKING_ATTRIBUTES}
            made = create(variable, part.dtype, kept | {"_FillValue": part.dtype.type(np.nan)})
            for copy, original in copies:
                copy[(slice(None),) * original.ndim or ...] = original[...]
            for box in boxes(part.shape, cell_shape(part)):
                made[box] = part[box]
    except RuntimeError as error:
        raise OSError(f"cannot write {path.name} ({error}); check the disk's room") from None


def _naming_only(written: set[str], attributes: dict[str, Any]) -> dict[str, Any]:
    """Leave out each mention of a variable that the file will lack."""
    kept = {name: value for name, value in attributes.items() if name != "ancillary_variables"}
    for role in ROLES:
        names = named_as(role, attributes)
        present = [name for name in names if name.rpartition("/")[2] in written]
        if role == "coordinates" and present:
            kept[role] = " ".join(present)
        elif present != names:
            del kept[role]
    return kept


def _group(file: Any, original: Any) -> Any:
    return file if original.path == "/" else file.createGroup(original.path)
