"""Stored numbers that stand for others: fill values, valid ranges, scale and offset."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from ...tensors._labelled import VALIDITY_ATTRIBUTES
from ...tensors._stored import cell_shape

_FILL_NAMES = {"fillvalue", "missingvalue", "nodata", "nodatavalue", "dataignorevalue"}
_OTHER_SCALE_NAMES = {"scalefactor", "addoffset", "scale", "offset", "slope", "intercept"}
# Those of a variable's attributes that no longer hold once its values are unpacked and split.
PACKING_ATTRIBUTES = {*VALIDITY_ATTRIBUTES, "scale_factor", "add_offset", "least_significant_digit"}
# These name other variables, perhaps each after a term and a colon.
ROLES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


class Packing(NamedTuple):
    """`scale`, `offset` and `absent` broadcast to the array. The rest is in stored units."""

    fills: tuple[Any, ...] = ()
    lowest: Any = None
    highest: Any = None
    scale: Any = 1.0
    offset: Any = 0.0
    absent: np.ndarray | None = None

    @property
    def rescales(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def marks_gaps(self) -> bool:
        limited = any(part is not None for part in (self.lowest, self.highest, self.absent))
        return limited or any(fill == fill for fill in self.fills)

    def with_fills(self, fills: Iterable[Any]) -> "Packing":
        return self._replace(fills=(*self.fills, *fills))

    def gaps(self, stored: np.ndarray) -> np.ndarray:
        """Where the values themselves say that they are missing."""
        found = np.zeros(stored.shape, bool)

        def as_stored(value: Any) -> Any:  # a float32 array has what it equals rounded to float32
            with np.errstate(over="ignore"):
                return stored.dtype.type(value) if stored.dtype.kind == "f" else value

        for fill in self.fills:
            if stored.dtype.kind == "f":
                found |= stored == as_stored(fill)
            elif math.isfinite(fill) and fill == int(fill):
                found |= stored == int(fill)
        if self.lowest is not None:
            found |= stored < as_stored(self.lowest)
        if self.highest is not None:
            found |= stored > as_stored(self.highest)
        return found


def numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, which may be one, several, text or something else."""
    with suppress(ValueError, TypeError):
        array = np.ravel(value)
        return list(array if array.dtype.kind in "iuf" else array.astype(str).astype(float))
    return []


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace(" ", "")


def declared(attributes: Mapping[str, Any], dtype: np.dtype) -> Packing:
    """Read the attributes of the CF conventions, which HDF5, NetCDF and Zarr share."""

    def stated(name: str) -> list[Any]:
        return numbers(attributes[name]) if name in attributes else []

    def as_stored(value: Any) -> Any:
        wraps = is_unsigned(attributes, dtype) and value < 0
        return int(value) + 256**dtype.itemsize if wraps else value

    fills = [fill for name in attributes if _plain(name) in _FILL_NAMES for fill in stated(name)]
    ends = stated("valid_range")
    limits = [ends[:1], ends[1:]] if len(ends) == 2 else [stated("valid_min"), stated("valid_max")]
    # Limits in floats on packed integers may be in either unit, so they say nothing sure.
    unsure = dtype.kind != "f" and any(
        name in attributes for name in ("scale_factor", "add_offset")
    )
    lowest, highest = (
        as_stored(limit[0]) if limit and not (unsure and limit[0].dtype.kind == "f") else None
        for limit in limits
    )
    scale, offset = (
        np.squeeze(np.array(stated(name) or default, float))
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return Packing(tuple(map(as_stored, fills)), lowest, highest, scale, offset)


def is_unsigned(attributes: Mapping[str, Any], dtype: np.dtype) -> bool:
    """Classic NetCDF has only signed types, and marks the others, or gives bytes their range."""
    if dtype.kind != "i" or "_Unsigned" in attributes:
        return dtype.kind == "i" and "true" in str(attributes["_Unsigned"]).lower()
    ends = numbers(attributes.get("valid_range", ())) or [
        *(numbers(attributes.get("valid_min", 0))[:1]),
        *numbers(attributes.get("valid_max", ())),
    ]
    if dtype.itemsize > 1 or len(ends) != 2 or any(end.dtype.kind == "f" for end in ends):
        return False
    return bool(
        ends[0] >= 0 and (127 < ends[1] <= 255 or ("valid_range" in attributes and ends[1] < 0))
    )


def unapplied(attributes: Mapping[str, Any]) -> list[str]:
    """Warn of a scale outside the conventions, by which some multiply and others divide."""
    return [
        f"the attribute {name} is not applied, since only scale_factor and add_offset have an "
        "agreed meaning; the parts are in the stored unit"
        for name in attributes
        if _plain(name) in _OTHER_SCALE_NAMES and name not in PACKING_ATTRIBUTES
        if set(numbers(attributes[name])) - {0, 1}
    ]


def coordinates(attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """The variables that others name as their coordinates, bounds, projection or the like."""
    return {name for own in attributes for role in ROLES for name in named_as(role, own)}


def named_as(role: str, attributes: Mapping[str, Any]) -> list[str]:
    words = text.split() if isinstance(text := attributes.get(role), str) else []
    return [w.rstrip(":") for w in words if role == "grid_mapping" or not w.endswith(":")]


def as_numpy(block: Any) -> np.ndarray:
    if isinstance(block, torch.Tensor):
        return (block.float() if block.dtype == torch.bfloat16 else block).numpy()
    return np.asarray(block)


class View:
    """Another array's values, changed as they are read. It keeps that array's layout."""

    def __init__(self, array: Any, dtype: Any) -> None:
        self.array, self.shape, self.dtype = array, tuple(array.shape), np.dtype(dtype)
        self.chunks = cell_shape(array)


class Unsigned(View):
    def __init__(self, array: Any) -> None:
        super().__init__(array, f"u{array.dtype.itemsize}")

    def __getitem__(self, box: Any) -> np.ndarray:
        return np.asarray(self.array[box]).astype(self.dtype)


class Unpacked(View):
    """The values that an array stands for, with NaN where they are missing."""

    def __init__(self, array: Any, packing: Packing) -> None:
        stored = as_numpy(array[(slice(1),) * len(array.shape)]).dtype
        wide = (
            stored.itemsize > 4 if stored.kind == "f" else packing.rescales and stored.itemsize > 2
        )
        # float32 would lose steps that are this small beside their offset.
        wide |= bool(np.any(np.abs(packing.offset) > 2**18 * np.abs(packing.scale)))
        super().__init__(array, np.float64 if wide else np.float32)
        self._packing = packing

    def __getitem__(self, box: Any) -> np.ndarray:
        stored, packing = as_numpy(self.array[box]), self._packing
        gaps = packing.gaps(stored)
        if packing.absent is not None:
            gaps |= np.broadcast_to(packing.absent, self.shape)[box]
        with np.errstate(over="ignore", invalid="ignore"):  # fills may be near the largest float
            if packing.rescales:
                scale, offset = (
                    np.broadcast_to(part, self.shape)[box]
                    for part in (packing.scale, packing.offset)
                )
                stored = stored * scale + offset
            values = stored.astype(self.dtype)
        values[gaps] = np.nan
        return values
