"""A table's columns as series, each on its own scale."""

from typing import Any

import numpy as np

from .picture import FIT_COLOUR, GIVEN_COLOUR, OUTLIER_COLOUR, Picture

MOST_SERIES = 36
_IN_ONE_COLUMN, _POINTS = 12, 1200
_WIDTH, _HEIGHT = 12, 0.85  # in inches, of the figure and of one series
_NINE_IN_TEN = 1.645  # standard errors


def series_size(columns: int) -> tuple[float, float]:
    return _WIDTH, 1 + _HEIGHT * max(3, _grid(min(columns, MOST_SERIES))[0])


def draw_series(figure: Any, picture: Picture) -> None:
    """Of too many columns, those with the most fills and outliers."""
    total = picture.given.shape[1]
    changed = (picture.filled | picture.outliers).sum(0)
    chosen = np.sort(np.argsort(-changed, kind="stable")[:MOST_SERIES])
    panels = figure.subplots(*_grid(len(chosen)), sharex=True, squeeze=False).T
    for panel, column in zip(panels.flat, chosen):
        _draw_column(panel, picture, column)
    for panel in panels.flat[len(chosen) :]:
        panel.set_frame_on(False)
        panel.set_yticks([])
    for panel in panels[:, -1]:
        panel.set_xlabel(picture.name(0), parse_math=False)
        panel.tick_params("x", labelrotation=30 * (len(panels) > 1), labelsize="small")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    shown = f"{len(chosen)} of {total} columns" if len(chosen) < total else None
    figure.legend(handles, labels, title=shown, loc="outside lower center", ncols=4, frameon=False)


def _grid(count: int) -> tuple[int, int]:
    across = -(-count // _IN_ONE_COLUMN)
    return -(-count // across), across


def _draw_column(panel: Any, picture: Picture, column: int) -> None:
    given, fitted, filled, outliers = (
        part[:, column]
        for part in (picture.given, picture.fitted, picture.filled, picture.outliers)
    )
    # Each run of rows is drawn by its extremes, so a million rows take no longer than a thousand.
    starts = np.arange(0, len(given), -(-len(given) // _POINTS))
    places = picture.positions(0)[starts]

    def extremes(values: np.ndarray, shown: Any = True) -> np.ndarray:
        values = np.where(shown, values, np.nan)
        return np.stack([pick.reduceat(values, starts) for pick in (np.fmin, np.fmax)], 1)

    def plot(pairs: np.ndarray, style: str, **options: Any) -> None:
        panel.plot(places.repeat(2), pairs.ravel(), style, linewidth=0.7, **options)

    plot(extremes(given, ~outliers), ".-", color=GIVEN_COLOUR, markersize=1, label="observed")
    if picture.standard_error is None:
        plot(extremes(fitted), "-", color=FIT_COLOUR, alpha=0.8, label="low rank")
    else:
        plot(extremes(fitted, filled), ".-", color=FIT_COLOUR, markersize=2, label="filled")
        half = _NINE_IN_TEN * picture.standard_error[:, column]
        low, high = extremes(fitted - half, filled)[:, 0], extremes(fitted + half, filled)[:, 1]
        width = max(0.8, 700 / len(places))
        panel.vlines(places, low, high, FIT_COLOUR, alpha=0.25, linewidth=width, label="90% band")
    limits = panel.get_ylim()  # outliers are drawn at the edge, or they would flatten the rest
    options = {"color": OUTLIER_COLOUR, "markersize": 4, "clip_on": False, "label": "outliers"}
    plot(extremes(given, outliers).clip(*limits), "x", **options)
    panel.set_ylim(limits)
    label = picture.labels(1)[column]
    name = str(label) if picture.coordinates[1:] else f"column {label}"
    panel.set_title(name, loc="left", fontsize="small", pad=2, parse_math=False)
    panel.tick_params("y", labelsize="x-small")
