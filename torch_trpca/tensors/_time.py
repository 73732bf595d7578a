"""An array's time axis, and the even grid that its stamps lie on."""

from typing import Any, NamedTuple

import numpy as np

from ._labelled import dimension_names, is_labelled, labels_along

_JITTER, _DRIFT = 0.25, 0.05  # of one step, and of a long jump; months are even enough
_SPARSEST = 10  # places on a grid for each stamp


class Time(NamedTuple):
    axis: int
    stamps: np.ndarray | None = None  # in any unit, and NaN where unknown


def time_of(x: Any) -> Time | None:
    """The first axis whose labels are dates or durations, or whose name is "time"."""
    names = [str(name).lower() for name in dimension_names(x)]
    for axis in range(x.ndim if is_labelled(x) else 0):
        index = labels_along(x, axis)
        if (ticks := getattr(index, "asi8", None)) is not None:
            known = ~np.asarray(index.isna())
            return Time(axis, np.where(known, ticks - ticks[known.argmax()], np.nan))
        if names[axis : axis + 1] == ["time"]:
            is_numeric = index is not None and index.dtype.kind in "iuf"
            return Time(axis, index.to_numpy(float) if is_numeric else None)
    return None


def grid_places(stamps: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Each stamp's place on their grid. If they have none, its place in their order, and why."""
    if np.isnan(stamps).any():
        return np.arange(len(stamps)), "some are missing"
    order = np.argsort(stamps, kind="stable")
    jumps, ranks = np.diff(stamps[order]), order.argsort()
    if not jumps.all():
        return ranks, "some are repeated"
    if not len(jumps):
        return ranks, None
    short = jumps[jumps < 1.5 * np.quantile(jumps, 0.1, method="lower")]
    steps = jumps / np.median(short)
    whole = steps.round().clip(1)
    if (np.abs(steps - whole) > _JITTER + _DRIFT * (whole - 1)).any():
        return ranks, "they are uneven"
    if whole.sum() > _SPARSEST * len(stamps):
        return ranks, "they leave most of their grid empty"
    return np.concatenate([[0], whole.cumsum()]).astype(np.int64)[ranks], None
