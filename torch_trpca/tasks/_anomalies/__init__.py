"""Scoring rows, days, frames or pixels by how little they belong."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import upload
from ..._runtime.precision import full_precision
from ..._runtime.tracing import refuse_vmap
from ...solvers._engine.loop import Run
from ...solvers._shrinkage.fit import fit_by_shrinkage
from ...solvers._verdict.warnings import warn_of_gap_codes
from ...tensors._arrays import Array
from ...tensors._checks import check_integer
from ...tensors._labelled import axis_name, axis_of, fingerprints, labelled_like
from ...tensors._sampling import generator
from ...tensors._source import Source
from ...tensors._standard_form import slice_units
from .model import Coordinates, learn, scores
from .surroundings import remove_surroundings

_COPIES = 10
_MOST_LEARNED, _MOST_LEARNED_IF_WIDE = 4096, 512
_LEAST_LEARNED = 5
_FARTHEST = 1e4  # in a column's units


class Items(NamedTuple):
    """What is scored, as the rows of a table."""

    values: Tensor
    observed: Tensor
    grid: tuple[int, ...]  # the shape of the scored modes


@torch.no_grad()
def anomaly_scores(
    x: Array,
    mode: int | str | Sequence[int | str] = 0,
    *,
    mask: Array | None = None,
    reference: Array | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Any:
    """Score each row of a table, day of a series, frame or pixel by how strange it is.

    It is strange if it lies far from the others' subspace, or far out within it. With several
    modes, what it shares with its surroundings counts for less.

    Args:
        x: `(d_0, …, d_n)`: a tensor, a NumPy array, a DataFrame or a DataArray. NaN is missing.
            It is not modified, and no gradient flows to it.
        mode: the mode whose slices are scored, by number or name; or several, as `(0, 1)` for the
            pixels of a cube.
        mask: true where an entry of x was observed; broadcasts to x's shape.
        reference: normal data to learn from, in place of x. It has x's shape but along `mode`.
        seed: fixes the sample that is learned from, if there are many items, and the gaps' fills.
        device: where to compute and to leave the result, if not where x is.

    Returns:
        The scores, with the shape of the modes in `mode`: a tensor, or a `Series` or `DataArray`
        with x's labels. Higher is stranger. A usual item has about 0, and noise seldom gives over
        3. One with no observed entry has NaN.

    Raises:
        TypeError: x is not an array of real numbers.
        ValueError: `mode` or `reference` does not suit x, an observed entry is infinite, or there
            are under five items to learn from.
        MemoryError: x is too large to be held with its working copies.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tucker((200, 12), 2, outlier_rate=0, noise=0.01)
        >>> x[70, 3] += 0.1 * x.std()
        >>> int(trpca.anomaly_scores(x).argmax())
        70

    References:
        The manual's page on anomalies.
    """
    refuse_vmap(x)
    check_integer("seed", seed, 0)
    source = Source(x, mask, device=device)
    axes = _axes(x, mode, len(source.shape))
    parts = [_items(source, axes)]
    warn_of_gap_codes(source, seed)
    if reference is not None:
        parts.insert(0, _reference_items(reference, x, source, axes))
    with full_precision(source.device):
        found = _scored(parts, seed).to(source.dtype)
    return labelled_like(x, found.view(parts[-1].grid), axes)


def _axes(x: Any, mode: Any, order: int) -> list[int]:
    axes = [axis_of(x, own, order) for own in (mode if isinstance(mode, tuple | list) else [mode])]
    if not 0 < len(set(axes)) == len(axes) < order:
        raise ValueError(
            f"mode must name some of x's {order} modes, each once, and leave at least one to hold "
            f"each item's values; got {mode!r}"
        )
    return axes


def _items(source: Source, axes: Sequence[int]) -> Items:
    source.require_room(_COPIES)
    values, observed = source.whole()
    observed = ~values.isnan() if observed is None else observed & ~values.isnan()
    if values.isinf().any():
        raise ValueError("an observed entry is infinite; make it NaN, or mask it")
    first = tuple(range(len(axes)))
    values, observed = (part[0].movedim(tuple(axes), first) for part in (values, observed))
    grid = tuple(values.shape[: len(axes)])
    count = math.prod(grid)
    return Items(values.reshape(count, -1), observed.reshape(count, -1), grid)


def _reference_items(reference: Any, x: Any, source: Source, axes: Sequence[int]) -> Items:
    wanted = ["n" if axis in axes else size for axis, size in enumerate(source.shape)]
    shape = tuple(getattr(reference, "shape", source.shape))
    if len(shape) != len(wanted) or any(size not in ("n", own) for size, own in zip(wanted, shape)):
        raise ValueError(
            f"reference has shape {shape}, but x's items need ({', '.join(map(str, wanted))}); "
            "give it x's other modes, in x's order"
        )
    for axis, (ours, theirs) in enumerate(zip(fingerprints(x), fingerprints(reference))):
        if ours != theirs and axis not in axes:
            raise ValueError(
                f"reference and x have different labels along {axis_name(x, axis)}; reindex one to "
                "match the other, or pass reference.to_numpy() to go by position"
            )
    return _items(Source(reference, device=source.device), axes)


def _scored(parts: Sequence[Items], seed: int) -> Tensor:
    """Learn from the first, and score the last."""
    values, observed = (torch.cat(same) for same in zip(*(part[:2] for part in parts)))
    counts = [len(part.values) for part in parts]
    if not (known := observed[: counts[0]].any(0)).all():
        values, observed = values[:, known], observed[:, known]
    present = observed.any(1)
    learned = _learned(present[: counts[0]], values.shape[1], seed)
    offset, unit, _ = slice_units(
        *(own[learned].T.contiguous()[None] for own in (values, observed))
    )
    values = values.sub_(offset).div_(unit).clamp_(-_FARTHEST, _FARTHEST)
    if not observed.all():
        values = values.where(observed, 0)
        if not (seen := observed[present]).all():
            values[present] = _completed(values[present], seen, seed)

    usual = learn(values[learned])
    if not observed.all():  # a fill's own error would pass for distance
        usual = learn(usual.settle(values[learned], observed[learned]))
        usual.settle(values, observed)
    rows = usual.coordinates(values)
    shortfall = usual.shortfall(usual.distances(Coordinates(*(own[learned] for own in rows))))
    for part, along, own in zip(parts, rows.along.split(counts), present.split(counts)):
        remove_surroundings(along, own, part.grid)
    distances = usual.distances(rows)
    distances[learned] /= shortfall
    return scores(distances, distances[learned]).where(present, math.nan)[-counts[-1] :]


def _learned(present: Tensor, columns: int, seed: int) -> Tensor:
    """The places of the rows to learn from."""
    places = present.nonzero()[:, 0]
    if len(places) < _LEAST_LEARNED:
        raise ValueError(
            f"there are only {len(places)} items with a value to learn from, and it takes "
            f"{_LEAST_LEARNED} to say what is usual; check mode, or give more as reference"
        )
    most = _MOST_LEARNED_IF_WIDE if columns > _MOST_LEARNED_IF_WIDE else _MOST_LEARNED
    if len(places) <= most:
        return places
    chosen = generator(seed, "usual").choice(len(places), most, replace=False)
    return places[upload(chosen, places.device)]


def _completed(values: Tensor, observed: Tensor, seed: int) -> Tensor:
    source = Source(values, observed)
    fit = fit_by_shrinkage(source, Run(source, 1e-5, 200), seed).fit
    return values.where(observed, fit.low_rank.to_dense())
