"""The noise in a residual: its size, its scale in each slice, and where outliers begin."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import may_be_any
from ...kernels._fibers import along_fibers
from ...kernels._regression import residual_scale
from ...kernels._statistics import beyond_chance, noise_width, quantile
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .residuals import Block, Residual, pooled

_OUTLIER_DEVIATIONS = 3.5
_WINDOW = 4.0  # in residual scales; a slice that is this much noisier than its size says is wrong
_GAUSSIAN_MEAN = math.sqrt(2 / math.pi)  # of |N(0, 1)|
_UNEVEN = 0.05  # the mean of the scales' |logarithm|
_TAIL_RATIO, _TAIL_STEPS, _TAIL_SHARE = 1.5, 8, 0.01


class Noise(NamedTuple):
    """Per member, in the residuals' unit."""

    scale: Tensor  # its deviation in a slice of scale 1
    threshold: Tensor  # the least outlier there
    slice_scales: list[Tensor]  # `(batch, d)` for each mode
    errors: list[Tensor]  # each mode's residuals, divided by all the scales
    inliers: Tensor  # their share of the entries
    noisy: Tensor
    uneven: Tensor
    has_tail: Tensor


def measure_noise(
    residuals: Sequence[Residual], low_rank: FactorizedTensor, source: Source, exact: Tensor
) -> Noise:
    """Model the noise as a product of one scale per slice. Under `exact` a residual is none."""
    scales = [torch.ones_like(residual.error[:, :, 0]) for residual in residuals]
    live, least = [_live(residual.block) for residual in residuals], exact / _OUTLIER_DEVIATIONS
    for mode in sorted(range(len(scales)), key=source.shape.__getitem__):
        error, fibers = residuals[mode].error, residuals[mode].block.fibers
        unknowns = low_rank._slice_unknowns(mode) * error[0].numel() / math.prod(source.shape)
        sizes = error.abs().div_(along_fibers(scales, fibers))
        scales[mode] = _slice_scales(sizes, live[mode], unknowns, least.unsqueeze(1))
    errors = [
        residual.error / (scale.unsqueeze(2) * along_fibers(scales, residual.block.fibers))
        for residual, scale in zip(residuals, scales)
    ]
    sizes, valid = pooled(errors).abs(), pooled(live)
    seen = min(0.9, low_rank._parameter_count() / source.observed_entries)
    noise = residual_scale(sizes, valid, seen)
    if may_be_any(noise > least):
        noise = noise.where(noise <= least, noise_width(sizes, valid, noise))
    noisy, count = noise > least, valid.sum(1).clamp_min(1)
    threshold = peak = (_OUTLIER_DEVIATIONS * noise).maximum(exact)
    if may_be_any(noisy):
        threshold = peak.where(~noisy, _beyond_tail(sizes * valid, count, peak))
    inside = (sizes <= threshold.unsqueeze(1)) & valid
    deviation = ((sizes * inside).square().sum(1) / inside.sum(1).clamp_min(1)).sqrt()
    tail = ((sizes > 2.5 * deviation.unsqueeze(1)) & valid).sum(1) / count  # 1.2% if Gaussian
    return Noise(
        scale=noise.where(threshold == peak, deviation),
        threshold=threshold,
        slice_scales=scales,
        errors=errors,
        inliers=inside.sum(1).to(noise.dtype) / count,
        noisy=noisy,
        uneven=torch.cat(scales, 1).log().abs().mean(1) > _UNEVEN,
        has_tail=tail > 0.004,
    )


def _live(block: Block) -> Tensor:
    """Fibers and slices that are all but wholly zero fit without noise, and say nothing of it."""
    nonzero = block.values != 0
    if not may_be_any(~nonzero):
        return nonzero
    observed = torch.ones_like(nonzero) if block.observed is None else block.observed
    usual = nonzero.sum((1, 2), True) / observed.sum((1, 2), True).clamp_min(1) / 2
    fibers, slices = (nonzero.sum(k, True) >= usual * observed.sum(k, True) for k in (1, 2))
    return fibers & slices & observed


def _slice_scales(sizes: Tensor, valid: Tensor, unknowns: float, least: Tensor) -> Tensor:
    """Each slice's noise over the usual. Any fit matches `unknowns` of its entries."""
    count = valid.sum(2)
    interpolated, live = unknowns / count.clamp_min(1), count > 0
    rough = residual_scale(sizes, valid, interpolated)
    if not may_be_any(rough > least / _WINDOW):
        return torch.ones_like(rough)

    def usual(values: Tensor) -> Tensor:
        return quantile(values, 0.5, live).nan_to_num(posinf=0).unsqueeze(1)

    # Where outliers abound, chance puts that quantile among them. A slice that has a fair share of
    # entries at the usual noise is not far noisier.
    common = usual(rough).maximum(least)
    rate = ((sizes <= 2 * common.unsqueeze(2)) & valid).sum(2) / count.clamp_min(1)
    rough = rough.where(
        _WINDOW * (rate - interpolated) < usual(rate), rough.minimum(_WINDOW * common)
    )
    inside = (sizes <= _WINDOW * rough.unsqueeze(2)) & valid
    own = (sizes * inside).sum(2) / (inside.sum(2) - unknowns).clamp_min(1) / _GAUSSIAN_MEAN
    # Exact slices differ only in their rounding, but noisy data may have quiet ones.
    floor = least.where((typical := usual(own)) <= least, typical * 1e-6)
    excess = (own.maximum(floor) / typical.maximum(floor)).log().where(live, 0)
    return beyond_chance(excess, count - unknowns).exp()


def _beyond_tail(sizes: Tensor, count: Tensor, threshold: Tensor) -> Tensor:
    """Raise a threshold for as long as the residuals thin out beyond it.

    Outliers lie evenly there. Real noise has a heavy tail instead, which is no part of S.
    """
    steps = _TAIL_RATIO ** torch.arange(_TAIL_STEPS, device=sizes.device, dtype=sizes.dtype)
    ratios = sizes.unsqueeze(1) / (threshold.unsqueeze(1) * steps).unsqueeze(2)
    beyond = [(ratios > edge).sum(2) for edge in (1, _TAIL_RATIO, 2 * _TAIL_RATIO - 1)]
    near, far = beyond[0] - beyond[1], beyond[1] - beyond[2]
    thins = (near - far > 3 * (near + far).sqrt()) & (near > _TAIL_SHARE * count.unsqueeze(1))
    return threshold * _TAIL_RATIO ** thins.cumprod(1).sum(1).to(sizes.dtype)


def slice_errors(residuals: Sequence[Residual], noise: Noise) -> tuple[Tensor, Tensor]:
    """Return L's error in slices that fit far worse than the rest, and the others' mean scale.

    A slice that is larger than most may be noisier in proportion, as if it had its own unit.
    """
    squares, spread = [torch.zeros_like(noise.scale)], torch.ones_like(noise.scale)
    for (_, error, fitted), scale in zip(residuals, noise.slice_scales):
        if may_be_any(scale != 1):
            size = torch.minimum(fitted.abs(), (fitted + error).abs()).mean(2)
            usual = quantile(size, 0.5).unsqueeze(1).clamp_min(torch.finfo(size.dtype).tiny)
            wrong = scale > _WINDOW * (size / usual).clamp_min(1)
            squares.append((scale * wrong).square().mean(1))
            spread = spread * scale.where(~wrong, 1).square().mean(1).sqrt()
    level = noise.scale.where(noise.noisy, noise.threshold / _OUTLIER_DEVIATIONS)
    return level * torch.stack(squares).amax(0).sqrt(), spread
