"""A picture of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.extras import extra
from ..._runtime.precision import full_precision
from ...tensors._cp import CPTensor
from ...tensors._factorized import FactorizedTensor
from ...tensors._labelled import axis_name, is_labelled, labels_along
from ...tensors._sampling import generator
from ...tensors._source import Source
from .._split import thresholds
from .._verdict.audit import Fault, Verdict
from .picture import Picture
from .series import MOST_SERIES, draw_series, series_size

_LONGEST_SIDE, _FIBERS, _TICKS = 1024, 512, 5
_LEAST_VALUES = 10  # of a spectrum
_MOST_MARKED, _MOST_POINTS = 20, 4096  # of a factor
_MOST_TO_DECOMPOSE = 1 << 22
_FROM_NOTHING = 1e3  # a start's step from L = 0 has no relative size, and would flatten the rest
_GAP_COLOUR = "0.6"
_BOTTOM = 2.6  # inches for the spectra and the history


class _Axes:
    """What each mode and each of its slices is called."""

    def __init__(self, x: Any, batch_dims: int) -> None:
        self._x, self._first = x, batch_dims

    def name(self, mode: int) -> str:
        return axis_name(self._x, self._first + mode) if is_labelled(self._x) else f"mode {mode}"

    def numbers(self, mode: int) -> np.ndarray | None:
        index = labels_along(self._x, self._first + mode)
        is_numeric = index is not None and index.dtype.kind in "iuf"
        is_ordered = is_numeric and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
        return index.to_numpy() if is_ordered else None

    def labels(self, mode: int, places: Sequence[int]) -> list[str]:
        index = labels_along(self._x, self._first + mode)
        if index is None:
            return list(map(str, places))
        chosen = index[list(places)]
        if chosen.dtype.kind == "M":
            dated = (index == index.normalize()).all()
            whole_minutes = (index == index.floor("min", ambiguous="NaT")).all()
            if dated or whole_minutes:
                return list(chosen.strftime("%Y-%m-%d" if dated else "%Y-%m-%d %H:%M"))
        return [f"{label:.5g}" if chosen.dtype.kind == "f" else str(label) for label in chosen]


@torch.no_grad()
def plot(
    low_rank: FactorizedTensor,
    verdict: Verdict,
    history: Tensor,
    source: Source,
    x: Any,
    modes: Sequence[int] | None,
) -> Any:
    pyplot = extra("matplotlib.pyplot", "Result.plot")
    names, order = _Axes(x, len(source.batch_shape)), len(source.shape)
    down, across = modes or _largest_picture(source.shape)
    is_table = order == 2 and source.shape[1] <= min(MOST_SERIES, source.shape[0]) and not modes
    places = [
        range(0, size, 1 if is_table else -(-size // _LONGEST_SIDE))
        if mode in (down, across)
        else range(size // 2, size // 2 + 1)
        for mode, size in enumerate(source.shape)
    ]
    with full_precision(source.device):
        parts = _cuts(low_rank, verdict, source, places)
        factors = low_rank._flat_factors() if isinstance(low_rank, CPTensor) else []
        spectra = [] if factors else [_spectra(low_rank, source, mode) for mode in range(order)]
    source.require_finite()

    width, height = series_size(source.shape[1]) if is_table else (11, 3.9)
    figure = pyplot.figure(figsize=(width, height + _BOTTOM), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(height, _BOTTOM))
    if is_table:
        given, fitted, sparse = parts
        picture = Picture(given, fitted, None, np.isnan(given), np.nan_to_num(sparse) != 0)
        draw_series(top, picture if source.batch_shape else picture.labelled_as(x))
    else:
        pictures = [
            np.moveaxis(p, (down, across), (0, 1)).reshape(len(places[down]), -1) for p in parts
        ]
        panels = top.subplots(1, 3, sharex=True, sharey=True)
        _draw_parts(pyplot, top, panels, pictures)
        for panel in panels:
            _label(panel.xaxis, names, across, places[across])
        _label(panels[0].yaxis, names, down, places[down])
    *beside, last = bottom.subplots(1, order + 1)
    for mode, (panel, values) in enumerate(zip(beside, spectra)):
        _draw_spectrum(panel, names.name(mode), *values)
    for mode, (panel, factor) in enumerate(zip(beside, factors)):
        _draw_factor(panel, names, mode, factor[0].cpu().numpy())
    beside[0].set_ylabel("factor" if factors else "singular value")
    beside[0].legend(
        **({"fontsize": "x-small", "title": "component", "ncols": 2} if factors else {})
    )
    _draw_history(last, history.reshape(source.batch, -1)[0].cpu().numpy())
    cut = [
        f"{names.name(mode)} at {names.labels(mode, own)[0]}"
        for mode, own in enumerate(places)
        if mode not in (down, across)
    ]
    status = "converged" if verdict.fault[0] == Fault.NONE else "NOT converged"
    member = ["first of the batch"] if source.batch_shape else []
    figure.suptitle(", ".join([f"Rank {low_rank.rank}", status, *member, *cut]))
    return figure


def _largest_picture(shape: Sequence[int]) -> tuple[int, int]:
    first = max(
        range(len(shape) - 1), key=lambda k: (min(shape[k : k + 2]), -max(shape[k : k + 2]))
    )
    return first, first + 1


def _cuts(
    low_rank: FactorizedTensor, verdict: Verdict, source: Source, places: Sequence[range]
) -> list[np.ndarray]:
    """x, L and S on a grid, as `split` has them, but with NaN in the gaps."""
    rows = [torch.tensor(own, device=source.device) for own in places]
    values, observed = source.subtensor(rows)
    first = [rows[0].new_zeros(1)] * len(source.batch_shape)
    fitted = low_rank._grid([*first, *rows]).reshape(values.shape[1:])
    box = (slice(1), *(slice(own.start, own.stop, own.step) for own in places))
    bar = thresholds(verdict, (source.batch, *source.shape), source.device)(box)[0]
    values = values[0] if observed is None else values[0].where(observed[0], torch.nan)
    sparse = (values - fitted).masked_fill((values - fitted).abs() <= bar, 0)
    return [part.cpu().numpy() for part in (values, fitted, sparse)]


def _spectra(low_rank: FactorizedTensor, source: Source, mode: int) -> list[np.ndarray]:
    """The singular values of x's and L's unfoldings, estimated from some fibers. L fills gaps."""
    size, total = source.shape[mode], np.prod(source.shape, dtype=float)
    count = max(_LEAST_VALUES, min(_FIBERS, _MOST_TO_DECOMPOSE // size))
    count = max(count, min(_MOST_TO_DECOMPOSE // size**2, _FIBERS**2))
    fibers = source.draw_fibers(generator(0, "spectra"), mode, count)
    (values, observed), fitted = source.fibers(fibers), low_rank._fibers(fibers)
    values = values if observed is None else values.where(observed, fitted.to(values))
    pair = torch.stack([values[0].double(), fitted[0].double().nan_to_num(0, 0, 0)])
    whole, low = (torch.linalg.svdvals(pair) * (total / size / fibers.size) ** 0.5).cpu().numpy()
    low = low[low > 16 * torch.finfo(low_rank.dtype).eps * low[0]]
    whole = whole[: max(_LEAST_VALUES, 2 * len(low))]
    return [whole[whole > 0], low]


def _draw_parts(pyplot: Any, figure: Any, panels: Any, pictures: Sequence[np.ndarray]) -> None:
    """x shares L's colours, which its outliers would otherwise wash out."""
    _, fitted, sparse = (np.nan_to_num(picture, posinf=0, neginf=0) for picture in pictures)
    most = np.quantile(np.abs(sparse[sparse != 0]), 0.9) if sparse.any() else 1
    shared = "viridis", fitted.min(), fitted.max()
    looks, images = (shared, shared, ("RdBu_r", -most, most)), []
    titles = (
        "Input (gaps in grey)" if np.isnan(pictures[0]).any() else "Input",
        "Low rank",
        "Sparse",
    )
    for panel, picture, title, (colours, low, high) in zip(panels, pictures, titles, looks):
        cmap = pyplot.get_cmap(colours).with_extremes(bad=_GAP_COLOUR)
        options = {"aspect": "auto", "interpolation": "nearest", "vmin": low, "vmax": high}
        images.append(panel.imshow(picture, cmap=cmap, **options))
        panel.set_title(title)
    figure.colorbar(images[1], ax=panels[1])
    figure.colorbar(images[2], ax=panels[2])


def _label(axis: Any, names: _Axes, mode: int, places: Sequence[int]) -> None:
    ticks = np.unique(np.linspace(0, len(places) - 1, _TICKS).round().astype(int))
    labels = names.labels(mode, [places[tick] for tick in ticks])
    slanted = axis.axis_name == "x" and max(map(len, labels)) > 6
    axis.set_ticks(ticks, labels, **({"rotation": 30, "ha": "right"} if slanted else {}))
    axis.set_label_text(names.name(mode))


def _draw_spectrum(panel: Any, name: str, whole: np.ndarray, low: np.ndarray) -> None:
    panel.plot(np.arange(len(whole)) + 1, whole, ".-", color=_GAP_COLOUR, label="input")
    panel.plot(np.arange(len(low)) + 1, low, "o", markersize=4, label="low rank")
    panel.set(title=f"Spectrum of {name}", xlabel="component")
    _finish(panel, len(whole) + len(low) > 0)


def _draw_factor(panel: Any, names: _Axes, mode: int, factor: np.ndarray) -> None:
    """Along the mode's coordinates if those are numbers in order, which need not be even."""
    places, step = names.numbers(mode), -(-len(factor) // _MOST_POINTS)
    along = np.arange(len(factor)) if places is None else places
    style = "o-" if len(factor) <= _MOST_MARKED else "-"
    for k, column in enumerate(factor.T):
        panel.plot(along[::step], column[::step], style, markersize=3, linewidth=1, label=k + 1)
    panel.set_xlabel(names.name(mode))
    if places is None:
        _label(panel.xaxis, names, mode, range(len(factor)))


def _draw_history(panel: Any, history: np.ndarray) -> None:
    drawn = (history > 0) & (history < _FROM_NOTHING)
    panel.plot(np.arange(len(history)) + 1, np.where(drawn, history, np.nan), ".-", markersize=3)
    panel.set(title="History", xlabel="step", ylabel="residual")
    _finish(panel, bool(drawn.any()))


def _finish(panel: Any, has_values: bool) -> None:
    panel.locator_params(axis="x", integer=True, nbins=_TICKS)
    if has_values:
        panel.set_yscale("log")
