"""Zarr folders, in versions 2 and 3."""

import base64
import math
import re
import struct
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import RefusedError, library, require_room
from .contents import Content, Contents, Entry, Request
from .packing import Unsigned, coordinates, declared, is_unsigned, numbers, unapplied

MARKERS = ("zarr.json", ".zarray", ".zgroup")


@contextmanager
def open_zarr(path: Path, _: Request) -> Iterator[Contents]:
    zarr = library("zarr", path)
    try:
        root = zarr.open(store=path.absolute(), mode="r")
        members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
        arrays = {name: item for name, item in members if isinstance(item, zarr.Array)}
    except (ValueError, KeyError) as error:
        # Its versions have no error in common for this.
        last = traceback.extract_tb(error.__traceback__)[-1]
        if "codec" not in last.name:
            raise
        raise RefusedError(
            f"{path} is compressed with a plugin that is missing ({error}); install the package "
            "that has that codec"
        ) from None
    others = coordinates(item.attrs for item in (root, *arrays.values()))
    yield {
        name: Entry(item.shape, partial(_read, path, item), name.rpartition("/")[2] in others)
        for name, item in sorted(arrays.items())
    }


def _read(path: Path, array: Any) -> Content:
    require_room(path, 2 * math.prod(array.chunks) * array.dtype.itemsize)
    stated = dict(array.attrs)
    if re.fullmatch("[A-Za-z0-9+/]{11}=", str(stated.get("_FillValue"))):  # as xarray writes floats
        stated["_FillValue"] = struct.unpack("<d", base64.b64decode(stated["_FillValue"]))
    # Every array has a fill value, and 0 is the default, except to xarray in version 2.
    fills = numbers(array.metadata.fill_value if array.metadata.fill_value is not None else ())
    stated["fill_value"] = [fill for fill in fills if fill != 0 or "_ARRAY_DIMENSIONS" in stated]
    axes = stated.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return Content(
        Unsigned(array) if is_unsigned(stated, array.dtype) else array,
        declared(stated, array.dtype),
        axes if axes and all(axes) else (),
        warnings=unapplied(stated),
    )
