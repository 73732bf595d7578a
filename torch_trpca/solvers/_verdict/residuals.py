"""The residual X − L on freshly drawn fibers, and the size of L."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import _statistics
from ...kernels._backends import side_by_side
from ...kernels._fibers import Fibers
from ...kernels._formulas import formula
from ...kernels._statistics import largest_magnitude, quantile, typical_magnitude
from ...tensors._factorized import FactorizedTensor
from ...tensors._sampling import generator
from ...tensors._source import Source

EXACT = 1e-4  # of L's size: what a solver leaves on noiseless data
PEAKED = 0.12  # L's median distance from its median, over its deviation
ROUNDING = 32  # times the precision: the least error in L
FIBERS = 128  # of each mode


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


class Sizes(NamedTuple):
    """Of L, `(batch,)`, in the residuals' `unit`."""

    deviation: Tensor
    magnitude: Tensor  # its root mean square
    usual: Tensor  # the deviation, or less if a few slices have a far larger unit
    exact: Tensor  # a residual that counts as none
    rounding: Tensor  # the least that can be
    peaked: Tensor  # whether a few entries hold most of its variance
    unconfirmed: Tensor  # whether nine tenths of its energy lie where X is nothing like it
    unit: Tensor


def fresh_blocks(source: Source, seed: int, purpose: str, fibers: int = FIBERS) -> list[Block]:
    """Read about so many observed entries of every slice, or more if the slices are few."""
    counts = [fiber_count(source, mode, fibers) for mode in range(len(source.shape))]
    return read_blocks(source, generator(seed, purpose), counts)


def fiber_count(source: Source, mode: int, fibers: int) -> int:
    return math.ceil(fibers * max(1, 64 / source.shape[mode]) / source.observed_share)


def read_blocks(source: Source, rng: np.random.Generator, counts: Sequence[int]) -> list[Block]:
    """So many fibers of the first modes."""
    sets = [source.draw_fibers(rng, mode, count) for mode, count in enumerate(counts)]
    return [Block(chosen, *read) for chosen, read in zip(sets, source.fiber_sets(sets))]


def pooled(parts: Sequence[Tensor]) -> Tensor:
    """A few entries of each mode's block, `(batch, n)`."""
    return _statistics.pooled(parts, 1 << 11)


def residuals_on(
    blocks: Sequence[Block], low_rank: FactorizedTensor, share: float, exact: float = EXACT
) -> tuple[list[Residual], Sizes]:
    """The unit is L's peak, unless L is all but zero. `share` of the entries are observed."""
    fitted, values = low_rank._fiber_sets([b.fibers for b in blocks]), [b.values for b in blocks]
    info = torch.finfo(fitted[0].dtype)
    unit = _unit(largest_magnitude(fitted), typical_magnitude(values)[0], info.tiny)
    calls = [(block.values, block.observed, part, unit) for block, part in zip(blocks, fitted)]
    errors, scaled, squares, confirmed = zip(*side_by_side(_compared, calls))
    few, seen = pooled(scaled), pooled(values)
    deviation, mean = torch.std_mean(few, 1, correction=0)
    sizes = _sizes(
        deviation,
        mean,
        quantile((few - quantile(few, 0.5)[:, None]).abs(), 0.5),
        reduce(torch.minimum, side_by_side(quantile, [(own, 0.8) for own in squares])),
        (seen == quantile(seen, 0.5)[:, None]).mean(1, dtype=few.dtype),
        torch.stack(confirmed).amax(0),
        low_rank._mean_square(unit).to(unit) * share,
        unit,
        exact,
        info.eps,
        len(unit) / math.prod(low_rank.shape),
    )
    return list(map(Residual, blocks, errors, scaled)), sizes


@formula
def _unit(peak: Tensor, typical: Tensor, tiny: float) -> Tensor:
    return peak.where(peak.isfinite(), 0).maximum(1e-3 * typical).clamp_min(tiny)


@formula
def _compared(
    values: Tensor, observed: Tensor | None, fitted: Tensor, unit: Tensor
) -> tuple[Tensor, ...]:
    """X − L and L; each slice's mean of L²; and the mean of L² where X is like L."""
    error, fitted = (values - fitted) / unit[:, None, None], fitted / unit[:, None, None]
    error = error.clamp(-1e12, 1e12).where(error == error, 0)
    alike = error.abs() <= fitted.abs() / 2
    if observed is not None:
        error, alike = error * observed, alike & observed
    return error, fitted, fitted.square().mean(2), (fitted.square() * alike).mean((1, 2))


@formula
def _sizes(
    deviation: Tensor,
    mean: Tensor,
    median_distance: Tensor,
    large_square: Tensor,
    constant_share: Tensor,
    confirmed: Tensor,
    energy: Tensor,
    unit: Tensor,
    exact_share: float,
    eps: float,
    one_entry: float,
) -> Sizes:
    large, magnitude = large_square.sqrt(), (deviation.square() + mean.square()).sqrt()
    # On data that is mostly one value, L's variation is the solver's own error, not a size.
    rounding = (large * EXACT).where(constant_share > 0.9, large * ROUNDING * eps).clamp_min(eps**2)
    usual = deviation.minimum(large)
    exact = (exact_share * usual).maximum(rounding)
    peaked = (median_distance < PEAKED * deviation) & (deviation > exact)
    unconfirmed = (confirmed < 0.1 * energy) & (energy > one_entry)
    return Sizes(deviation, magnitude, usual, exact, rounding, peaked, unconfirmed, unit)
