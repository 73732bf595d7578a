"""Hiding observed entries in the shapes of the real gaps, to see how well those can be filled."""

import math

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import empty, spans, upload
from ..kernels._statistics import count_nonzero

_COPIED, _SCATTERED, _SCATTERED_ALONE = 0.2, 0.04, 0.12  # of the observed entries
_CLUMPED = 1.2  # the gaps' runs, over those of chance
_LEAST_SCATTERED, _MOST_SCATTERED = 20, 1 << 16
_ARENA, _PLACEMENTS = 1 / 3, 24
_BLOCK, _LEAST_BLOCKS = 4, 3  # a block's side, in gaps; blocks in the arena


def distances(marked: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """To the nearest marked entry before each entry, and after it; over the size if none."""
    size = marked.shape[axis]
    places = torch.arange(size, dtype=torch.int32, device=marked.device)

    def behind(flags: Tensor) -> Tensor:
        return places - places.where(flags, -size - 1).cummax(-1).values

    marked = marked.movedim(axis, -1)
    fibers = marked.reshape(-1, size)
    before, after = empty((2, *fibers.shape), torch.int32, marked.device)
    for span in spans(len(fibers), size, marked.device):
        before[span], after[span] = behind(fibers[span]), behind(fibers[span].flip(1)).flip(1)
    return before.view(marked.shape).movedim(-1, axis), after.view(marked.shape).movedim(-1, axis)


def hidden_like(
    gaps: Tensor, observed: Tensor, axes: list[int], rng: np.random.Generator
) -> Tensor:
    """Observed entries under copies of the gaps, moved along the `axes`, and some scattered ones.

    Where gaps abound, the copies are harder to fill than the real ones, and the scattered easier.
    Gaps that are themselves scattered need no copies.
    """
    seen, missing = count_nonzero(observed), count_nonzero(gaps)
    hidden, scattered = torch.zeros_like(observed), _SCATTERED_ALONE
    runs = _mean_runs(gaps, missing)
    chance = (_chance_run(missing / gaps.numel(), size) for size in gaps.shape)
    if missing and any(run > _CLUMPED * usual for run, usual in zip(runs, chance)):
        share, scattered = min(_ARENA, _COPIED * observed.numel() / missing), _SCATTERED
        arena = observed & _arena(gaps, runs, share, rng)
        for _ in range(_PLACEMENTS):
            hidden |= gaps.roll([int(rng.integers(gaps.shape[a])) for a in axes], axes) & arena
            if count_nonzero(hidden) > _COPIED * seen / 2:
                break
    count = min(max(scattered * seen, _LEAST_SCATTERED), seen / 4, _MOST_SCATTERED)
    draw = rng.random(observed.shape, "float32") < count / seen
    return hidden | (upload(draw, observed.device) & observed)


def _mean_runs(gaps: Tensor, missing: int) -> list[float]:
    """Along each axis, the length of a gap's run, of which on average half lies before it."""
    return [
        2 * float(distances(~gaps, axis)[0].minimum(_counting(gaps, axis)).sum()) / max(missing, 1)
        - 1
        for axis in range(gaps.ndim)
    ]


def _counting(like: Tensor, axis: int) -> Tensor:
    """1, 2, 3 and so on along the axis."""
    places = torch.arange(1, like.shape[axis] + 1, dtype=torch.int32, device=like.device)
    return places.view(-1, *[1] * (like.ndim - 1 - axis))


def _chance_run(share: float, size: int) -> float:
    """The same if each entry is missing by itself."""
    lags = np.arange(1, min(size, 1 << 12))
    return 1 + 2 * float((1 - lags / size) @ share**lags)


def _arena(gaps: Tensor, runs: list[float], share: float, rng: np.random.Generator) -> Tensor:
    """That share of the tensor, in a few blocks that can hold a gap. The rest is learned from."""
    counts = [max(1, round(size / (_BLOCK * run))) for size, run in zip(gaps.shape, runs)]
    while math.prod(counts) < min(_LEAST_BLOCKS / share, gaps.numel()):  # cut where gaps are short
        roomy = [
            (size / count / run) * (count < size)
            for size, count, run in zip(gaps.shape, counts, runs)
        ]
        counts[roomy.index(max(roomy))] += 1
    order = rng.permutation(math.prod(counts)).reshape(counts)
    chosen = upload(order < share * order.size, gaps.device)
    for axis, (size, count) in enumerate(zip(gaps.shape, counts)):
        chosen = chosen.index_select(axis, torch.arange(size, device=gaps.device) * count // size)
    return chosen
