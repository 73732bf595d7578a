"""The residual X − L on freshly drawn fibers, and the size of L."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._fibers import Fibers
from ...kernels._statistics import max_abs, quantile, subsample, typical_magnitude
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


def fresh_blocks(source: Source, seed: int, purpose: str, fibers: int = _FIBERS) -> list[Block]:
    """Read about so many observed entries of every slice."""
    rng, blocks = generator(seed, purpose), []
    for mode, size in enumerate(source.shape):
        count = fibers * max(1, _ENTRIES_PER_MODE / _FIBERS / size) / source.observed_share
        chosen = source.draw_fibers(rng, mode, math.ceil(count))
        blocks.append(Block(chosen, *source.fibers(chosen)))
    return blocks


def residuals_on(
    blocks: Sequence[Block], low_rank: FactorizedTensor
) -> tuple[list[Residual], Tensor]:
    """Return the residuals, and their unit: L's peak, unless L is all but zero."""
    fitted = [low_rank._fibers(block.fibers) for block in blocks]
    least = 1e-3 * typical_magnitude([block.values for block in blocks])[0]
    unit = torch.stack([max_abs(part) for part in fitted]).amax(0).nan_to_num(0, 0).maximum(least)
    unit = unit.clamp_min(torch.finfo(unit.dtype).tiny)
    residuals, divisor = [], unit.view(-1, 1, 1)
    for block, part in zip(blocks, fitted):
        error = (block.values - part).div_(divisor).nan_to_num_().clamp_(-_FARTHEST, _FARTHEST)
        error = error if block.observed is None else error.mul_(block.observed)
        residuals.append(Residual(block, error, part / divisor))
    return residuals, unit


class Sizes(NamedTuple):
    """Of L, `(batch,)`."""

    deviation: Tensor
    root_mean_square: Tensor
    usual: Tensor  # the deviation, or less if a few slices have a far larger unit
    rounding: Tensor


def sizes_of(residuals: Sequence[Residual]) -> Sizes:
    fitted = torch.cat([r.fitted.flatten(1) for r in residuals], 1)
    mean = fitted.mean(1)
    deviation = (fitted - mean.unsqueeze(1)).square_().mean(1).sqrt()
    slices = [r.fitted.square().mean(2).sqrt() for r in residuals]
    large = torch.stack([quantile(sizes, _LARGE_SLICE) for sizes in slices]).amin(0)
    # On data that is mostly one value, L's variation is the solver's own error, not a size.
    values = pooled([r.block.values for r in residuals])
    constant = (values == quantile(values, 0.5).unsqueeze(1)).to(mean.dtype).mean(1) > 0.9
    eps = torch.finfo(mean.dtype).eps
    rounding = (large * torch.full_like(mean, 32 * eps).masked_fill(constant, EXACT)).clamp_min(
        eps**2
    )
    return Sizes(deviation, deviation.hypot(mean), deviation.minimum(large), rounding)


def is_unconfirmed(
    residuals: Sequence[Residual], low_rank: FactorizedTensor, unit: Tensor
) -> Tensor:
    """Whether nearly all of L's energy lies in entries where the data is nothing like it."""
    energy, confirmed = low_rank._mean_square(unit), []
    for block, error, fitted in residuals:
        squares = fitted.square().mul_(error.abs() <= fitted.abs() / 2)
        seen = fitted[0].numel() if block.observed is None else block.observed.sum((1, 2))
        confirmed.append(
            (squares if block.observed is None else squares * block.observed).sum((1, 2)) / seen
        )
    negligible = torch.stack([max_abs(r.fitted) for r in residuals]).amax(0) < 1
    return (torch.stack(confirmed).amax(0) < _CONFIRMED * energy) & ~(negligible & (energy < 1e-3))


def pooled(parts: Sequence[Tensor]) -> Tensor:
    """A few entries of each mode's block, `(batch, n)`."""
    return torch.cat([subsample(part, _POOLED_PER_MODE) for part in parts], 1)
