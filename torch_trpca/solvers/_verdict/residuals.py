"""The residual X − L on freshly drawn fibers, and the size of L."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import _statistics
from ...kernels._backends import side_by_side
from ...kernels._fibers import Fibers
from ...kernels._formulas import formula
from ...kernels._statistics import greatest, largest_magnitude, quantile, typical_magnitude
from ...tensors._factorized import FactorizedTensor
from ...tensors._sampling import generator
from ...tensors._source import Source

_FIBERS, _ENTRIES_PER_MODE, _POOLED_PER_MODE = 128, 1 << 13, 1 << 11
EXACT = 1e-4  # of L's size: what a solver leaves on noiseless data
_CONFIRMED = 0.1  # the least share of L's energy
_LARGE_SLICE = 0.8  # the quantile of the slices' sizes that stands for L's
_FARTHEST = 1e12


class Block(NamedTuple):
    """Some fibers of one mode, `(batch, d, fibers)`, with 0 where an entry is missing."""

    fibers: Fibers
    values: Tensor
    observed: Tensor | None


class Residual(NamedTuple):
    """X − L and L on a block, in a common unit."""

    block: Block
    error: Tensor
    fitted: Tensor
    # For each slice, `(batch, d)`: the means of L and of L², and the sum of L² where X is like L.
    means: Tensor
    squares: Tensor
    confirmed: Tensor


def fresh_blocks(source: Source, seed: int, purpose: str, fibers: int = _FIBERS) -> list[Block]:
    """Read about so many observed entries of every slice."""
    rng, sets = generator(seed, purpose), []
    for mode, size in enumerate(source.shape):
        count = fibers * max(1, _ENTRIES_PER_MODE / _FIBERS / size) / source.observed_share
        sets.append(source.draw_fibers(rng, mode, math.ceil(count)))
    return [Block(chosen, *read) for chosen, read in zip(sets, source.fiber_sets(sets))]


def residuals_on(
    blocks: Sequence[Block], low_rank: FactorizedTensor
) -> tuple[list[Residual], Tensor]:
    """Return the residuals, and their unit: L's peak, unless L is all but zero."""
    fitted = [low_rank._fibers(block.fibers) for block in blocks]
    peak = largest_magnitude(fitted)
    typical = typical_magnitude([block.values for block in blocks])[0]
    unit = _unit(peak, typical, torch.finfo(peak.dtype).tiny)
    calls = [(block.values, block.observed, part, unit) for block, part in zip(blocks, fitted)]
    return [Residual(b, *found) for b, found in zip(blocks, side_by_side(_compared, calls))], unit


@formula
def _unit(peak: Tensor, typical: Tensor, tiny: float) -> Tensor:
    return peak.where(peak.isfinite(), 0).maximum(1e-3 * typical).clamp_min(tiny)


@formula
def _compared(
    values: Tensor, observed: Tensor | None, fitted: Tensor, unit: Tensor
) -> tuple[Tensor, ...]:
    error, fitted = (values - fitted) / unit[:, None, None], fitted / unit[:, None, None]
    error = error.clamp(-_FARTHEST, _FARTHEST).where(error == error, 0)
    alike = error.abs() <= fitted.abs() / 2
    if observed is not None:
        error, alike = error * observed, alike & observed
    return error, fitted, fitted.mean(2), fitted.square().mean(2), (fitted.square() * alike).sum(2)


class Sizes(NamedTuple):
    """Of L, `(batch,)`."""

    deviation: Tensor
    root_mean_square: Tensor
    usual: Tensor  # the deviation, or less if a few slices have a far larger unit
    rounding: Tensor


def sizes_of(residuals: Sequence[Residual]) -> Sizes:
    counts = [math.prod(r.fitted.shape[1:]) for r in residuals]
    shares = [count / sum(counts) for count in counts]
    mean = _total(*side_by_side(_part_of_mean, zip([r.means for r in residuals], shares)))
    parts = [(r.fitted, mean, share) for r, share in zip(residuals, shares)]
    variance = _total(*side_by_side(_part_of_variance, parts))
    large = side_by_side(quantile, [(r.squares, _LARGE_SLICE) for r in residuals])
    values = pooled([r.block.values for r in residuals])
    constant = _share_equal(values, quantile(values, 0.5))
    return _sizes(mean, variance, constant, torch.finfo(mean.dtype).eps, *large)


@formula
def _total(*parts: Tensor) -> Tensor:
    return reduce(operator.add, parts)


@formula
def _part_of_mean(means: Tensor, share: float) -> Tensor:
    return (means * share).mean(1)


@formula
def _part_of_variance(fitted: Tensor, mean: Tensor, share: float) -> Tensor:
    return ((fitted - mean[:, None, None]).square() * share).mean((1, 2))


@formula
def _share_equal(values: Tensor, value: Tensor) -> Tensor:
    return (values == value[:, None]).to(values).mean(1)


@formula
def _sizes(
    mean: Tensor, variance: Tensor, constant: Tensor, eps: float, *large_squares: Tensor
) -> Sizes:
    deviation, large = variance.sqrt(), reduce(lambda a, b: a.minimum(b), large_squares).sqrt()
    # On data that is mostly one value, L's variation is the solver's own error, not a size.
    rounding = (large * EXACT).where(constant > 0.9, large * 32 * eps).clamp_min(eps**2)
    return Sizes(deviation, (variance + mean.square()).sqrt(), deviation.minimum(large), rounding)


def is_unconfirmed(
    residuals: Sequence[Residual], low_rank: FactorizedTensor, unit: Tensor
) -> Tensor:
    """Whether nearly all of L's energy lies in entries where the data is nothing like it."""
    seen = [
        math.prod(r.fitted.shape[1:])
        if r.block.observed is None
        else r.block.observed.sum((1, 2))[:, None]
        for r in residuals
    ]
    confirmed = greatest(*side_by_side(_per_entry, zip([r.confirmed for r in residuals], seen)))
    peak = largest_magnitude([r.fitted for r in residuals])
    entries = math.prod(low_rank.shape) // len(unit)
    return _unconfirmed(confirmed, low_rank._mean_square(unit), peak, entries)


@formula
def _per_entry(sums: Tensor, entries: Tensor | int) -> Tensor:
    return (sums / entries).sum(1)


@formula
def _unconfirmed(confirmed: Tensor, energy: Tensor, peak: Tensor, entries: int) -> Tensor:
    negligible = (peak < 1) & (
        energy * entries < 1
    )  # so no entry that was not read reaches 1 either
    return (confirmed < _CONFIRMED * energy) & ~negligible


def pooled(parts: Sequence[Tensor]) -> Tensor:
    """A few entries of each mode's block, `(batch, n)`."""
    return _statistics.pooled(parts, _POOLED_PER_MODE)
