"""Judging a fit on freshly drawn fibers.

A solver's own stopping test proves nothing: with a threshold that tends to zero, any L explains
the data. So `converged` rests on the residual X − L of other entries. For a right L that residual
is outliers plus noise. A wrong L leaves slices that nothing fits, a pattern, or so wide a spread
that no fit could be told from it.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels._statistics import noise_bound, noise_width, peak, quantile, thin
from ..tensors._sampling import draw_fibers, generator, others
from ..tensors._source import Source
from ..tensors._tucker import TuckerTensor

_FIBERS = 128
_ENTRIES_PER_MODE = 1 << 14
_NOISE_SAMPLE = 1 << 11
_PATTERN_SIDE = 512
_OUTLIER_DEVIATIONS = 3.5
_MOST_SLICE_SCALE = 100.0

# Sizes below are shares of L's root mean square.
_NEGLIGIBLE = 1e-3  # an error that is not worth a warning
_CERTAIN = 5e-3  # a statistical error that needs no further evidence
_CLEAR_NOISE, _CLEAR_SHARE = 0.13, 0.65  # noise that outliers could not have faked
_FAINT_FIBER = 0.3  # a wrong slice fits such fibers too
_PATTERN_LIMIT = 0.01
_UNEVEN, _INEXACT_SHARE = 0.03, 0.5


class Fault(IntEnum):
    NONE = 0
    UNFINISHED = 1
    UNEXPLAINED_SLICES = 2
    PATTERN = 3
    UNCERTAIN = 4
    UNOBSERVED = 5
    EMPTY_SLICES = 6


class Verdict(NamedTuple):
    """Per member: the fault found, the noise's deviation, and the size of the least outlier."""

    fault: Tensor
    noise_scale: Tensor
    threshold: Tensor
    slice_scales: Tensor  # `(batch, Σ d_i)`: the threshold's multiple in each unusually noisy slice
    noisy: Tensor  # whether the residual is more than outliers and a negligible error
    inexact_model: (
        Tensor  # whether it looks like real data's: patterned or uneven, yet mostly small
    )


class _Residual(NamedTuple):
    """X − L and L on one mode's fibers, `(batch, d, fibers)`, in units of L's typical size."""

    error: Tensor
    fitted: Tensor
    observed: Tensor | None
    interpolated: int  # entries of a slice that even a wrong fit matches


@torch.no_grad()
def audit(
    source: Source, low_rank: TuckerTensor, redundancy: Tensor | float, seed: int, tol: float | None
) -> Verdict:
    """Decide whether `low_rank` explains the data, and measure the noise around it.

    `redundancy` is the factor by which the fit averages down the noise's variance.
    """
    residuals, data, unit, largest = _fresh_residuals(source, low_rank, seed)
    magnitudes = torch.cat([thin(r.error, _NOISE_SAMPLE) for r in residuals], 1).abs()
    masks = [thin(r.observed, _NOISE_SAMPLE) for r in residuals if r.observed is not None]
    valid = torch.cat(masks, 1) if masks else None
    negligible = max(_NEGLIGIBLE, 10 * (tol or 0))
    noise = noise_bound(magnitudes, valid)
    noisy = ~(noise <= negligible / 10)
    any_noisy = not source.concrete or bool(noisy.any())
    if any_noisy:
        noise = torch.where(noisy, noise_width(magnitudes, valid, noise), noise)

    window = (3 * noise).clamp_min(negligible)
    unexplained = _has_unexplained_slice(residuals, window, noisy if any_noisy else None)
    fault = unexplained * Fault.UNEXPLAINED_SLICES
    scales, inexact = noise.new_ones((source.batch, sum(source.shape))), torch.zeros_like(noisy)
    if any_noisy:
        scales = torch.cat([_slice_scales(r) for r in residuals], 1).where(noisy.unsqueeze(1), 1)
        inside = _within(magnitudes, window.unsqueeze(1), valid).sum(1)
        share = inside / (magnitudes.shape[1] if valid is None else valid.sum(1))
        clear = (noise < _CLEAR_NOISE) & (share > _CLEAR_SHARE)
        certain = noise / (redundancy * share**2).sqrt() < max(_CERTAIN, negligible)
        pattern = torch.stack([_pattern(r, window) for r in residuals]).amax(0)
        # Rounding a smooth signal to a grid of values leaves a pattern that no fit can remove.
        patterned = (pattern > _PATTERN_LIMIT) & (noise > _value_spacing(data, unit) / 2)
        uneven = scales.log().mean(1) > _UNEVEN
        inexact = noisy & (share > _INEXACT_SHARE) & (uneven | patterned)
        fault = fault.masked_fill(noisy & ~(clear | certain), Fault.UNCERTAIN)
        fault = fault.masked_fill(noisy & patterned, Fault.PATTERN)

    # What a solver leaves on noiseless data is heavy-tailed, so it needs a wider margin than noise.
    margin = (100 * noise).clamp_max(_NEGLIGIBLE)
    rounding = 32 * torch.finfo(source.dtype).eps * largest
    threshold = torch.maximum(torch.maximum(_OUTLIER_DEVIATIONS * noise, margin), rounding)
    return Verdict(fault, noise * unit, threshold * unit, scales, noisy, inexact)


def _fresh_residuals(
    source: Source, low_rank: TuckerTensor, seed: int
) -> tuple[list[_Residual], Tensor, Tensor, Tensor]:
    """Return the residuals, some of X's values, the residuals' unit, and L's peak in that unit."""
    rng = generator(seed, "audit")
    samples = []
    for mode, size in enumerate(source.shape):
        count = math.ceil(max(_FIBERS, _ENTRIES_PER_MODE / size) / source.observed_share)
        fibers = draw_fibers(rng, source.shape, mode, count, source.device)
        exhaustive = fibers.size == math.prod(others(source.shape, mode))
        interpolated = low_rank.rank[mode] if exhaustive else 0
        samples.append((*source.fibers(fibers), low_rank._fibers(fibers), interpolated))
    data = torch.cat([thin(sample[0], _ENTRIES_PER_MODE) for sample in samples], 1)
    fitted = torch.cat([thin(sample[2], _ENTRIES_PER_MODE) for sample in samples], 1)
    # A fit that blew up must not set the standard by which it is judged.
    unit = torch.minimum(_size(fitted), 2 * _size(data) / source.observed_share**0.5)
    unit = unit.clamp_min(torch.finfo(source.dtype).tiny)
    divisor = unit.view(-1, 1, 1)
    residuals = [
        _Residual((values - block).div_(divisor), block.div_(divisor), observed, interpolated)
        for values, observed, block, interpolated in samples
    ]
    return residuals, data, unit, peak(fitted) / unit


def _value_spacing(data: Tensor, unit: Tensor) -> Tensor:
    """The least gap between X's distinct values, or 0 if it is too coarse to be rounding."""
    gaps = thin(data, _NOISE_SAMPLE).sort().values.diff() / unit.unsqueeze(1)
    spacing = torch.where(gaps > 0, gaps, math.inf).amin(1)
    return torch.where(spacing < _CLEAR_NOISE, spacing, 0)


def _size(values: Tensor) -> Tensor:
    """Each member's root mean square, without overflow."""
    largest = peak(values).clamp_min(torch.finfo(values.dtype).tiny)
    return (values / largest.unsqueeze(1)).square_().mean(1).sqrt() * largest


def _within(error: Tensor, window: Tensor, observed: Tensor | None) -> Tensor:
    inside = error.abs().le_(window)
    return inside if observed is None else inside.mul_(observed)


def _slice_scales(residual: _Residual) -> Tensor:
    """How many times noisier than most each slice is, beyond what chance explains: `(batch, d)`."""
    stride = max(1, residual.error.shape[2] // (2 * _FIBERS)) if residual.observed is None else 1
    spread = quantile(residual.error[:, :, ::stride].abs(), 0.35, residual.observed)
    typical = quantile(spread, 0.5).unsqueeze(1)
    return (spread / (1.4 * typical)).nan_to_num(1.0, 1.0).clamp(1, _MOST_SLICE_SCALE)


def _has_unexplained_slice(
    residuals: list[_Residual], window: Tensor, noisy: Tensor | None
) -> Tensor:
    """Whether some slice has far fewer inliers than the rest, `(batch,)`."""
    all_hits, all_trials = [], []
    for error, fitted, observed, interpolated in residuals:
        allowed, size = window.view(-1, 1, 1), fitted.abs()
        if noisy is not None:  # real noise is often larger in the larger slices
            allowed = torch.maximum(allowed, size.mean(2, True) * (noisy.view(-1, 1, 1) / 8))
        telling = size.mean(1, True).ge_(0 if interpolated else _FAINT_FIBER).mT
        counted = telling.sum(1).expand(-1, error.shape[1]).unsqueeze(2)
        if observed is not None:
            counted = torch.bmm(observed.to(error.dtype), telling)
        all_hits.append(torch.bmm(_within(error, allowed, observed), telling) - interpolated)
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


def _pattern(residual: _Residual, window: Tensor) -> Tensor:
    """Measure how far the inliers' signs follow a low-rank pattern, from 0 to 1, `(batch,)`.

    The product of the signs at a rectangle's corners averages 0 for independent noise of any
    distribution, 1 for a rank-1 residual, and about 0.4 / k for rank k. Five standard errors are
    deducted, so that a small sample cannot show a pattern by chance.
    """
    strides = [-(-side // _PATTERN_SIDE) for side in residual.error.shape[1:]]
    part = (slice(None), *(slice(None, None, stride) for stride in strides))
    error, observed = residual.error[part], residual.observed
    present = _within(error, window.view(-1, 1, 1), None if observed is None else observed[part])
    rectangles = _rectangle_sum(present, present).clamp_min(1)
    agreement = _rectangle_sum(error.sign().nan_to_num() * present, present) / rectangles
    return agreement - 5 * 2 / rectangles.sqrt()


def _rectangle_sum(signs: Tensor, present: Tensor) -> Tensor:
    """Sum the products of four corners over all rectangles with distinct rows and columns."""
    gram = signs @ signs.mT if signs.shape[1] < signs.shape[2] else signs.mT @ signs
    rows, columns = present.sum(2).double(), present.sum(1).double()
    degenerate = rows.square().sum(1) + columns.square().sum(1) - rows.sum(1)
    return gram.double().square().sum((1, 2)) - degenerate
