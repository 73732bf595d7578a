"""The residual X − L on freshly drawn fibers, and the signs in it of a wrong L."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._statistics import max_abs, quantile, subsample, typical_magnitude
from ...tensors._factorized import FactorizedTensor
from ...tensors._sampling import generator, others
from ...tensors._source import Source

_FIBERS, _ENTRIES_PER_MODE = 128, 1 << 13
_PATTERN_SIDE = 512
_MOST_SLICE_SCALE = 100.0
_MOST_ALLOWANCE = 10  # times the common window, in a large slice
_FAINT_FIBER = 0.3  # of L's typical size: a wrong slice fits such fibers too
_CONFIRMED = 0.1  # the least share of L's energy
_SPACING_SAMPLE, _COARSEST_ROUNDING = 1 << 11, 0.13


class Residual(NamedTuple):
    """X − L and L on one mode's fibers, `(batch, d, fibers)`, in units of L's typical size."""

    error: Tensor
    fitted: Tensor
    observed: Tensor | None
    interpolated: int  # entries of a slice that even a wrong fit matches


def fresh_residuals(
    source: Source, low_rank: FactorizedTensor, seed: int
) -> tuple[list[Residual], Tensor, Tensor, Tensor]:
    """Return the residuals, some of X's values, the residuals' unit, and L's peak in that unit."""
    rng = generator(seed, "audit")
    samples = []
    for mode, size in enumerate(source.shape):
        count = math.ceil(max(_FIBERS, _ENTRIES_PER_MODE / size) / source.observed_share)
        fibers = source.draw_fibers(rng, mode, count)
        exhaustive = fibers.size == math.prod(others(source.shape, mode))
        interpolated = low_rank._slice_unknowns(mode) if exhaustive else 0
        samples.append((*source.fibers(fibers), low_rank._fibers(fibers), interpolated))
    data = torch.cat([subsample(sample[0], _ENTRIES_PER_MODE) for sample in samples], 1)
    fitted = torch.cat([subsample(sample[2], _ENTRIES_PER_MODE) for sample in samples], 1)
    # A fit that blew up must not set the standard by which it is judged.
    unit = torch.minimum(_size(fitted), 2 * _size(data) / source.observed_share**0.5)
    # Nor must a fit that is all but zero.
    unit = torch.maximum(unit, 1e-3 * typical_magnitude([data])[0])
    unit = unit.clamp_min(torch.finfo(source.dtype).tiny)
    divisor = unit.view(-1, 1, 1)
    residuals = [
        Residual((values - block).div_(divisor), block.div_(divisor), observed, interpolated)
        for values, observed, block, interpolated in samples
    ]
    return residuals, data, unit, max_abs(fitted) / unit


def value_spacing(data: Tensor, unit: Tensor) -> Tensor:
    """The least gap between X's distinct values, or 0 if it is too coarse to be rounding."""
    gaps = subsample(data, _SPACING_SAMPLE).sort().values.diff() / unit.unsqueeze(1)
    spacing = torch.where(gaps > 0, gaps, math.inf).amin(1)
    return torch.where(spacing < _COARSEST_ROUNDING, spacing, 0)


def _size(values: Tensor) -> Tensor:
    """Each member's root mean square, without overflow."""
    largest = max_abs(values).clamp_min(torch.finfo(values.dtype).tiny)
    return (values / largest.unsqueeze(1)).square_().mean(1).sqrt() * largest


def within(error: Tensor, window: Tensor, observed: Tensor | None) -> Tensor:
    inside = error.abs().le_(window)
    return inside if observed is None else inside.mul_(observed)


def slice_scales(residual: Residual) -> Tensor:
    """How many times noisier than most each slice is, beyond what chance explains: `(batch, d)`."""
    stride = max(1, residual.error.shape[2] // (2 * _FIBERS)) if residual.observed is None else 1
    spread = quantile(residual.error[:, :, ::stride].abs(), 0.35, residual.observed)
    typical = quantile(spread, 0.5).unsqueeze(1)
    return (spread / (1.4 * typical)).nan_to_num(1.0, 1.0).clamp(1, _MOST_SLICE_SCALE)


def has_unexplained_slice(
    residuals: list[Residual], window: Tensor, noisy: Tensor | None
) -> Tensor:
    """Whether some slice has far fewer inliers than the rest, `(batch,)`."""
    all_hits, all_trials = [], []
    for error, fitted, observed, interpolated in residuals:
        allowed, size = window.view(-1, 1, 1), fitted.abs()
        if noisy is not None:  # real noise is often larger in the larger slices
            relative = size.mean(2, True) * (noisy.view(-1, 1, 1) / 8)
            allowed = relative.clamp(allowed, _MOST_ALLOWANCE * allowed)
        telling = size.mean(1, True).ge_(0 if interpolated else _FAINT_FIBER).mT
        counted = telling.sum(1).expand(-1, error.shape[1]).unsqueeze(2)
        if observed is not None:
            counted = torch.bmm(observed.to(error.dtype), telling)
        all_hits.append(torch.bmm(within(error, allowed, observed), telling) - interpolated)
        all_trials.append(counted - interpolated)
    hits, trials = torch.cat(all_hits, 1).clamp_min(0), torch.cat(all_trials, 1).clamp_min(0)
    expected = (hits.sum(1, True) / trials.sum(1, True)).clamp(0.1, 0.99)
    rate = hits / trials
    # Chernoff's bound on seeing so few by chance, against the number of slices that had the chance.
    surprise = trials * (
        torch.xlogy(rate, rate / expected) + torch.xlogy(1 - rate, (1 - rate) / (1 - expected))
    )
    unlikely = (rate < expected / 4) & (surprise > math.log(hits.shape[1]) + 8)
    unconfirmed = (hits == 0) & (trials * expected > 3)
    return (unlikely | unconfirmed).flatten(1).any(1)


def is_mostly_unconfirmed(
    residuals: list[Residual], window: Tensor, low_rank: FactorizedTensor, unit: Tensor
) -> Tensor:
    """Whether nearly all of L's energy lies in entries that the data did not confirm."""
    energy = low_rank._mean_square(unit)
    confirmed = []
    for error, fitted, observed, _ in residuals:
        allowed = torch.maximum(window.view(-1, 1, 1), fitted.abs() / 2)
        total = within(error, allowed, observed).mul_(fitted.square()).sum((1, 2))
        confirmed.append(total / (error[0].numel() if observed is None else observed.sum((1, 2))))
    return (torch.stack(confirmed).amax(0) < _CONFIRMED * energy) & (energy > 1e-3)


def sign_pattern(residuals: list[Residual], least: Tensor, most: Tensor) -> Tensor:
    """Measure how far the signs of errors of these sizes follow a low-rank pattern, from 0 to 1.

    The product of the signs at a rectangle's corners averages 0 for independent noise of any
    distribution, 1 for a rank-1 residual, and about 0.4 / k for rank k. Five standard errors are
    deducted, so that a small sample cannot show a pattern by chance.
    """
    measures = []
    for error, _, observed, _ in residuals:
        strides = [-(-side // _PATTERN_SIDE) for side in error.shape[1:]]
        part = (slice(None), *(slice(None, None, stride) for stride in strides))
        error, observed = error[part], None if observed is None else observed[part]
        present = within(error, most.view(-1, 1, 1), observed)
        present = present.mul_(error.abs().gt_(least.view(-1, 1, 1)))
        signs = error.sign().nan_to_num() * present
        rectangles = _rectangle_sum(present, present).clamp_min(1)
        # Outliers may all have one sign; only the inliers must be balanced.
        lean = (signs.sum((1, 2)) / present.sum((1, 2)).clamp_min(1)) ** 4 * (least > 0)
        measures.append(_rectangle_sum(signs, present) / rectangles - lean - 10 / rectangles.sqrt())
    return torch.stack(measures).amax(0)


def _rectangle_sum(signs: Tensor, present: Tensor) -> Tensor:
    """Sum the products of four corners over all rectangles with distinct rows and columns."""
    gram = signs @ signs.mT if signs.shape[1] < signs.shape[2] else signs.mT @ signs
    rows, columns = present.sum(2).double(), present.sum(1).double()
    degenerate = rows.square().sum(1) + columns.square().sum(1) - rows.sum(1)
    return gram.double().square().sum((1, 2)) - degenerate
