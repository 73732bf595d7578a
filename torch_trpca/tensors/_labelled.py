"""pandas and xarray objects: their numbers going in, and their labels coming out.

Neither library is imported here. An object of theirs shows that it has been imported already.
"""

import hashlib
import numbers
import sys
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ..kernels._products import checked_mode

_MOST_NAMED = 8
# These attributes tell which of a variable's own values are good, so they do not hold for a part.
VALIDITY_ATTRIBUTES = {
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "actual_range"),
    *("_Unsigned", "ancillary_variables"),
}


class Labelled(Protocol):
    """A pandas `DataFrame` or an xarray `DataArray`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def to_numpy(self) -> np.ndarray: ...


def is_instance(x: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of a library that need not be installed."""
    if isinstance(x, Tensor):  # spares the compiler a look at sys.modules
        return False
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_frame(x: Any) -> bool:
    return is_instance(x, "pandas", "DataFrame")


def is_labelled(x: Any) -> bool:
    return is_frame(x) or is_instance(x, "xarray", "DataArray")


class LazyValues:
    """The values of a `DataArray` that are still on disk or in dask, read a box at a time."""

    def __init__(self, x: Any) -> None:
        self._variable, self.shape, self.dtype = x.variable, x.shape, x.dtype
        stored = x.encoding.get("preferred_chunks") or {}
        sides = x.chunks or [stored.get(dim) for dim in x.dims]
        self.chunks = tuple(int(np.max(side)) for side in sides) if all(sides) else None

    def __getitem__(self, box: Any) -> np.ndarray:
        return self._variable[box].to_numpy()


def nan_masked(values: np.ndarray) -> np.ndarray:
    gaps = np.isnan(values) if values.dtype.kind == "f" else np.False_
    return np.ma.masked_array(values, gaps, copy=False) if gaps.any() else values


def plain_values(x: Any, name: str = "x", *, lazily: bool = False) -> Any:
    """Return labelled values as a NumPy array, and anything else as it is."""
    if is_frame(x):
        return _numbers_of(x, name)
    if not is_labelled(x):
        return x
    if getattr(x.variable, "_in_memory", False):
        return x.to_numpy()
    return LazyValues(x) if lazily else x.compute().to_numpy()


def unlabelled(x: Any, name: str = "x", *, lazily: bool = False) -> Any:
    """`plain_values`, with the NaN of labelled ones masked, which takes a pass over them."""
    values = plain_values(x, name, lazily=lazily)
    return nan_masked(values) if is_labelled(x) and isinstance(values, np.ndarray) else values


def _numbers_of(frame: Any, name: str) -> np.ndarray:
    dtypes = frame.dtypes.to_numpy()
    others = [k for k, dtype in enumerate(dtypes) if dtype.kind not in "biuf"]
    if others:
        listed = ", ".join(f"{frame.columns[k]!r} ({dtypes[k]})" for k in others[:_MOST_NAMED])
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        raise TypeError(
            f"{name} has columns that are not real numbers: {listed}{more}; move labels into the "
            f"index with {name}.set_index, convert text with pandas.to_numeric, or drop them with "
            f'{name}.select_dtypes("number")'
        )
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return frame.to_numpy(np.result_type(*set(dtypes), bool))
    single = all(str(dtype).lower() == "float32" for dtype in dtypes)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def aligned(mask: Any, x: Any) -> Any:
    """Arrange a labelled mask as x is: xarray's by the names of its dimensions."""
    if not (is_labelled(mask) and is_labelled(x)):
        return mask
    axes = list(range(-mask.ndim, 0))
    if not (is_frame(mask) or is_frame(x)):
        if unknown := [dim for dim in mask.dims if dim not in x.dims]:
            raise ValueError(
                f"mask has the dimensions {unknown}, which x, with {list(x.dims)}, lacks; rename "
                "them, or pass mask.to_numpy() to go by position"
            )
        axes = [axis for axis, dim in enumerate(x.dims) if dim in mask.indexes]
        mask = mask.expand_dims([dim for dim in x.dims if dim not in mask.dims]).transpose(*x.dims)
    for axis in axes if mask.ndim == x.ndim else ():
        ours, theirs = labels_along(x, axis), labels_along(mask, axis)
        if ours is not None and not ours.equals(theirs):
            raise ValueError(
                f"mask and x have different labels along {axis_name(x, axis)}; use "
                "mask.reindex_like(x), or pass mask.to_numpy() to go by position"
            )
    return mask


def dimension_names(x: Any) -> tuple:
    return x.dims if is_instance(x, "xarray", "DataArray") else ()


def axis_of(x: Any, mode: Any, ndim: int, batch_dims: int = 0) -> int:
    """From a mode's number, counted after the batch axes, or the name of its dimension."""
    dims = dimension_names(x)
    if isinstance(mode, str) and mode in dims[batch_dims:]:
        return dims.index(mode)
    if not isinstance(mode, numbers.Integral) or isinstance(mode, bool):
        named = f" or one of {list(dims[batch_dims:])}" if dims else ""
        raise ValueError(f"mode must be an integer{named}; got {mode!r}")
    return batch_dims + checked_mode(int(mode), ndim - batch_dims)


def labels_along(x: Any, axis: int) -> Any:
    """An axis's pandas index, or None if it has none."""
    if is_frame(x):
        return x.axes[axis]
    return x.get_index(x.dims[axis]) if is_labelled(x) and x.dims[axis] in x.coords else None


def axis_name(x: Any, axis: int) -> str:
    if not is_frame(x):
        return str(x.dims[axis])
    name = x.axes[axis].name
    return ("index", "columns")[axis] if name is None else str(name)


def fingerprints(x: Any) -> tuple[str, ...]:
    """A digest of each axis's labels, or of its name if it has no labels. Saved results hold it."""
    if not is_labelled(x):
        return ()
    found = []
    for axis in range(x.ndim):
        index = labels_along(x, axis)
        labels = np.asarray([axis_name(x, axis)] if index is None else index.values)
        if labels.dtype.kind in "Mmiuf":  # the same labels may come in another precision
            wide = {"M": "<M8[us]", "m": "<m8[us]"}.get(labels.dtype.kind, "<f8")
            data = labels.astype(wide).tobytes()
        else:
            data = "\0".join(map(str, labels)).encode(errors="replace")
        found.append(hashlib.sha256(data).hexdigest()[:16])
    return tuple(found)


def require_labels(
    x: Any, expected: Sequence[str], free_axis: int | None = None
) -> tuple[str, ...]:
    """Return x's fingerprints, unless they contradict those expected."""
    found = fingerprints(x)
    for axis, (ours, theirs) in enumerate(zip(found, expected)):
        if ours != theirs and axis != free_axis:
            raise ValueError(
                f"x's labels along {axis_name(x, axis)} are not those of the array that was "
                "solved, or not in the same order; reindex or transpose x to match it, or pass "
                "x.to_numpy() to go by position"
            )
    return found


def labelled_like(x: Any, values: Any, axes: Sequence[int] | None = None) -> Any:
    """If x is labelled, give values its labels: all, or those of the axes that they have."""
    if not is_labelled(x):
        return values
    values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
    if is_frame(x):
        pandas = sys.modules["pandas"]
        if axes is not None:
            return pandas.Series(values, x.axes[axes[0]], copy=False)
        frame = pandas.DataFrame(values, x.index, x.columns, copy=False)
        frame.attrs = dict(x.attrs)
        return frame
    # The encoding is dropped, since a file's packing may not hold the new values.
    array = sys.modules["xarray"].DataArray
    if axes is None:
        kept = {name: value for name, value in x.attrs.items() if name not in VALIDITY_ATTRIBUTES}
        return array(values, x.coords, x.dims, x.name, kept)
    dims = [x.dims[axis] for axis in axes]
    dropped = [name for name, coord in x.coords.items() if not set(coord.dims) <= set(dims)]
    return array(values, x.drop_vars(dropped).coords, dims)
