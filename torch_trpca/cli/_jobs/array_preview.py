"""A picture of an array and of its parts."""

import itertools
import math
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.extras import extra
from ...io._array_files.contents import Content
from ...io._array_files.packing import as_numpy
from ...io._panels import write_panels
from ...solvers._plot.picture import Picture
from ...solvers._plot.series import MOST_SERIES
from ...tasks._fill.filled import draw
from .labels import labelled

_SIDE, _MOST_STRETCH = 384, 2  # of a panel, in pixels; and of its width over its height
_GAP_COLOUR, _GUTTER = (40, 90, 220), 8
_PICTURE_AXES = (("y", "x"), ("line", "sample"), ("i", "j"), ("lat", "lon"))


class Split(NamedTuple):
    low_rank: np.ndarray
    sparse: np.ndarray
    observed: np.ndarray  # of the same shape


def write_preview(path: Path, x: Any, parts: Split, content: Content) -> None:
    """A table's columns as series, if they are few, and otherwise a slice."""
    # An installation from before the series were drawn may lack Matplotlib.
    if not (content.table and x.shape[1] <= MOST_SERIES and find_spec("matplotlib")):
        _write_slice(path, x, parts, content)
        return
    low_rank, sparse, observed = parts
    known = observed.any(1, keepdims=True) & observed.any(0)
    given, fitted = np.where(observed, x, np.nan), np.where(known, low_rank, np.nan)
    write_picture(path, Picture(given, fitted, None, ~observed, sparse != 0), content, True)


def write_picture(path: Path, picture: Picture, content: Content, is_table: bool) -> None:
    figure = extra("matplotlib.figure", "The preview").Figure()
    with warnings.catch_warnings(action="ignore"):  # of letters that its font lacks
        draw(figure, labelled(picture, content), is_table).savefig(path)


def _write_slice(path: Path, x: Any, parts: Split, content: Content) -> None:
    """The middle slice of the input, L and |S|, on one scale."""
    shape = parts.low_rank.shape
    names = list(content.axes) or [f"axis {k}" for k in range(len(shape))]
    colour = len(shape) > 2 and shape[-1] == 3 and (not content.axes or names[-1] == "channel")
    down, across = _plane(shape[: len(shape) - colour], names)
    shown = {down, across, *[len(shape) - 1] * colour}
    box = tuple(
        slice(0, size, -(-size // (2 * _SIDE))) if k in shown else slice(size // 2, size // 2 + 1)
        for k, size in enumerate(shape)
    )
    cuts = np.stack([as_numpy(part[box]).astype(float) for part in (x, *parts)])
    given, low_rank, sparse, observed = cuts.reshape(
        4, cuts.shape[1 + down], cuts.shape[1 + across], -1
    )
    each = None if content.table is None else 0  # a table's columns have their own units
    # What was never observed may be far off, and would take up the scale.
    trusted = np.where(
        observed.astype(bool) | ~observed.any(each, keepdims=True),
        np.nan_to_num(low_rank, posinf=0, neginf=0),
        np.nan,
    )
    low, high = np.nanquantile(trusted, [0.005, 0.995], each)
    span = np.where(high > low, high - low, 1)
    panels = [
        np.broadcast_to(
            np.nan_to_num(values / span).clip(0, 1) * 255, (*given.shape[:2], 3)
        ).round()
        for values in (given - low, low_rank - low, np.abs(sparse))
    ]
    panels[0][~observed.all(2)] = _GAP_COLOUR
    place = ", ".join(":" if k in shown else str(box[k].start) for k in range(len(shape)))
    steps = [f", one in {box[k].step}" * (box[k].step > 1) for k in (down, across)]
    fixed = [f"index {box[k].start} of {names[k]}" for k in range(len(shape)) if k not in shown]
    scale = (
        f"Black is {low:.4g} and white {high:.4g}; for the outliers, 0 and {span:.4g}."
        if each is None
        else "Each column runs from black to white over its own range."
    )
    caption = [
        f"Slice [{place}] of {' x '.join(map(str, shape))}{': ' * bool(fixed)}{', '.join(fixed)}. "
        f"Down: {names[down]}{steps[0]}. Across: {names[across]}{steps[1]}.",
        scale + " Blue is missing." * (not observed.all()),
    ]
    labels = ("input", "low rank", "size of the outliers")
    write_panels(path, dict(zip(labels, map(_enlarged, panels))), caption=caption)


def _plane(shape: tuple[int, ...], names: list[str]) -> tuple[int, int]:
    """The axes of a picture if they are named, or else the neighbours most alike in size."""
    for k, pair in enumerate(itertools.pairwise(names[: len(shape)])):
        if pair in _PICTURE_AXES:
            return k, k + 1
    long = [k for k, size in enumerate(shape) if size >= min(16, sorted(shape)[-2])]
    pairs = reversed(list(itertools.pairwise(long)))
    return min(pairs, key=lambda pair: round(abs(math.log(shape[pair[0]] / shape[pair[1]])) * 4))


def _enlarged(pixels: np.ndarray) -> np.ndarray:
    """By whole factors, with the short side of a thin slice stretched."""
    zoom = max(1, _SIDE // max(pixels.shape[:2]))
    least = max(_SIDE, zoom * max(pixels.shape[:2])) // _MOST_STRETCH
    down, across = (max(zoom, -(-least // side)) for side in pixels.shape[:2])
    pixels = pixels.astype(np.uint8).repeat(down, 0).repeat(across, 1)
    return np.pad(pixels, ((0, 0), (0, _GUTTER), (0, 0)), constant_values=255)
