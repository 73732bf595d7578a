"""One slice of a field as maps: before and after its gaps were filled, and the fills' errors."""

from typing import Any

import numpy as np

from .picture import OUTLIER_COLOUR, Picture

MAPS_SIZE = 13, 4.2
_NORTH = ("lat", "latitude", "y", "northing", "rlat")
_EAST = ("lon", "longitude", "x", "easting", "rlon")
_LONGEST_SIDE, _GAP_COLOUR = 1024, "0.85"


def draw_maps(figure: Any, picture: Picture) -> None:
    """The slice with the most even mix of observed and filled entries."""
    assert picture.standard_error is not None
    up, across = plane = _plane(picture)
    rest = [axis for axis in range(picture.given.ndim) if axis not in plane]
    mix = np.minimum(picture.filled.sum(plane), np.isfinite(picture.given).sum(plane))
    chosen = np.unravel_index(mix.argmax(), mix.shape)
    rows, columns = (slice(None, None, -(-picture.given.shape[a] // _LONGEST_SIDE)) for a in plane)
    given, fitted, errors, outliers = (
        part.transpose(*rest, *plane)[(*chosen, rows, columns)]
        for part in (picture.given, picture.fitted, picture.standard_error, picture.outliers)
    )
    y, x = picture.positions(up)[rows], picture.positions(across)[columns]
    known = fitted[np.isfinite(fitted) & ~outliers]
    limits = np.quantile(known, [0.005, 0.995]) if known.size else (None, None)
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    looks = (
        ("Input (gaps in grey, outliers in red)", given, "viridis", limits),
        ("Filled", fitted, "viridis", limits),
        ("Standard error", errors, "magma_r", (0, None)),
    )
    for panel, (title, values, colours, (low, high)) in zip(panels, looks):
        mesh = panel.pcolormesh(x, y, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
        panel.set(title=title, facecolor=_GAP_COLOUR)
        panel.set_xlabel(picture.name(across), parse_math=False)
        if panel is not panels[0]:
            figure.colorbar(mesh, ax=panel)
    down, right = outliers.nonzero()
    panels[0].plot(x[right], y[down], ".", color=OUTLIER_COLOUR, markersize=2)
    panels[0].set_ylabel(picture.name(up), parse_math=False)
    has_north = picture.name(up).lower() in _NORTH and picture.coordinates[up : up + 1]
    if not has_north or picture.coordinates[up] is None:  # so the first row is a picture's top
        panels[0].invert_yaxis()
    cut = [f"{picture.name(a)} at {_short(picture.labels(a)[k])}" for a, k in zip(rest, chosen)]
    figure.suptitle(", ".join(cut), parse_math=False)


def _plane(picture: Picture) -> tuple[int, int]:
    """The axes of a map if they are named, or else the two longest."""
    names = [picture.name(axis).lower() for axis in range(picture.given.ndim)]
    north, east = ([k for k, name in enumerate(names) if name in own] for own in (_NORTH, _EAST))
    if north and east:
        return north[0], east[0]
    first, second = sorted(np.argsort(picture.given.shape, kind="stable")[-2:].tolist())
    return first, second


def _short(label: Any) -> str:
    return np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else str(label)
