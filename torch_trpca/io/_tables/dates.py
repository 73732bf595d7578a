"""Reading a column of labels as times."""

import warnings
from collections.abc import Sequence
from datetime import datetime

import numpy as np

_LAYOUTS = [
    date + time
    for date in ("%d.%m.%Y", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y")
    for time in (" %H:%M:%S", " %H:%M", "")
]


def as_dates(cells: Sequence[str]) -> np.ndarray | None:
    """None unless all are dates. If day and month could be swapped, the steadier reading counts."""
    if not all(len(cell) >= len("2000-01") and not cell.isdecimal() for cell in cells):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # that a time zone is turned into UTC
            return np.array(cells, "datetime64[us]")
    except ValueError:
        readings = [found for layout in _LAYOUTS if (found := _read(cells, layout)) is not None]
        return min(readings, key=lambda dates: np.abs(np.diff(dates)).sum(), default=None)


def _read(cells: Sequence[str], layout: str) -> np.ndarray | None:
    try:
        return np.array([datetime.strptime(cell, layout) for cell in cells], "datetime64[us]")
    except ValueError:
        return None
