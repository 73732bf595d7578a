"""The noise in a residual: its size, its scale in each slice, and where outliers begin."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ..._runtime.tracing import may_be_any
from ...kernels._fibers import along_fibers
from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
from ...kernels._statistics import beyond_chance, geometric_series, noise_width, quantile
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .residuals import Block, Residual, pooled

OUTLIER_DEVIATIONS = 3.5
WINDOW = 4.0  # in residual scales; a slice that is this much noisier than its size says is wrong
GAUSSIAN_MEAN = math.sqrt(2 / math.pi)  # of |N(0, 1)|


class Noise(NamedTuple):
    """Per member, in the residuals' unit. It is a product of one scale for each slice."""

    scale: Tensor  # its deviation in a slice of scale 1
    threshold: Tensor  # the least outlier there
    inliers: Tensor  # their share of the entries
    noisy: Tensor
    has_tail: Tensor  # as noise has, and evenly spread outliers have not
    slice_scales: list[Tensor]  # `(batch, d)` for each mode
    errors: list[Tensor]  # each mode's residuals, divided by all the scales
    even: bool  # whether all slice scales are known to be 1


def measure_noise(
    residuals: Sequence[Residual], low_rank: FactorizedTensor, source: Source, exact: Tensor
) -> Noise:
    """Under `exact` a residual is none."""
    blocks, errors = [r.block for r in residuals], [r.error for r in residuals]
    scales, even = [constant(torch.ones, (), like=exact).expand(e.shape[:2]) for e in errors], True
    has_zeros = source.masked or may_be_any(pooled([block.values for block in blocks]) == 0)
    live = [_in_live_lines(block) if has_zeros else None for block in blocks]
    least = (exact / OUTLIER_DEVIATIONS).unsqueeze(1)
    for mode in sorted(range(len(blocks)), key=source.shape.__getitem__):
        sizes = errors[mode].abs()
        sizes = sizes if even else sizes / along_fibers(scales, blocks[mode].fibers)
        unknowns = low_rank._slice_unknowns(mode) * sizes[0].numel() / math.prod(source.shape)
        if (found := _slice_scales(sizes, live[mode], unknowns, least)) is not None:
            scales[mode], even = found, False
    for mode, block in enumerate([] if even else blocks):
        errors[mode] = errors[mode] / scales[mode].unsqueeze(2) / along_fibers(scales, block.fibers)

    sizes = pooled(errors).abs()
    flags = [own for own in live if own is not None]
    valid = pooled(flags) if flags else torch.ones_like(sizes, dtype=torch.bool)
    seen = min(0.9, low_rank._parameter_count() / source.observed_entries)
    scale, count, threshold = residual_scale(sizes, valid, seen), valid.sum(1).clamp_min(1), exact
    noisy = has_tail = scale > least[:, 0]
    if may_be_any(noisy):
        scale = noise_width(sizes, valid, scale).where(noisy, scale)
        noisy, peak = scale > least[:, 0], (OUTLIER_DEVIATIONS * scale).maximum(exact)
        threshold = _beyond_tail(sizes * valid, count, peak).where(noisy, peak)
        inside = valid & (sizes <= threshold[:, None])
        deviation = ((sizes * inside).square().sum(1) / inside.sum(1).clamp_min(1)).sqrt()
        raw = pooled([r.error for r in residuals]).abs()
        # The ratio is 1.95 for a Gaussian, and under 1.5 for evenly spread outliers.
        has_tail = quantile(raw, 0.975, valid) > 1.6 * quantile(raw, 0.75, valid)
        scale = scale.where(threshold == peak, deviation)
    inliers = (valid & (sizes <= threshold[:, None])).sum(1).to(scale) / count
    return Noise(scale, threshold, inliers, noisy, has_tail, scales, errors, even)


def _in_live_lines(block: Block) -> Tensor:
    """The entries that tell of the noise. Those of lines that are all but wholly 0 do not."""
    nonzero = block.values != 0
    observed = torch.ones_like(nonzero) if block.observed is None else block.observed
    usual = nonzero.sum((1, 2), True) / observed.sum((1, 2), True).clamp_min(1) / 2
    fibers, slices = (nonzero.sum(k, True) >= usual * observed.sum(k, True) for k in (1, 2))
    return fibers & slices & observed


def _slice_scales(
    sizes: Tensor, valid: Tensor | None, unknowns: float, least: Tensor
) -> Tensor | None:
    """Each slice's noise over the usual, or None if all fit. Any fit matches `unknowns` entries."""
    count = constant(torch.full, (1, 1), sizes.shape[2], like=sizes)
    count = count if valid is None else valid.sum(2).to(sizes)
    entries = sizes.shape[2] if valid is None else count.clamp_min(1)
    rough = residual_scale(sizes, valid, unknowns / entries)
    if not may_be_any(rough > least):
        return None

    live = None if valid is None else count > 0

    def usual(values: Tensor) -> Tensor:
        return quantile(values, 0.5, live).nan_to_num(posinf=0)[:, None]

    common = usual(rough).maximum(least)
    rate = _within(sizes, valid, 2 * common)[0] / entries
    bound = _bound(rough, common, rate - unknowns / entries, usual(rate))
    own, _ = inlier_deviation(sizes, valid, bound, unknowns)
    return _relative(own, usual(own), least, count, unknowns)


@formula
def _bound(rough: Tensor, common: Tensor, rate: Tensor, usual_rate: Tensor) -> Tensor:
    """Where a slice's noise ends. Many outliers sway the rough scale, but not the rate near 0."""
    return WINDOW * rough.where(WINDOW * rate < usual_rate, rough.minimum(WINDOW * common))


@formula
def _relative(own: Tensor, usual: Tensor, least: Tensor, count: Tensor, unknowns: float) -> Tensor:
    """Exact slices differ only in their rounding, but noisy data may have quiet ones."""
    floor = least.where(usual <= least, usual * 1e-6)
    excess = (own.maximum(floor) / usual.maximum(floor)).log().where(count > 0, 0)
    return beyond_chance(excess, count - unknowns).exp()


def inlier_deviation(
    sizes: Tensor, valid: Tensor | None, bound: Tensor, unknowns: float
) -> tuple[Tensor, Tensor]:
    """The noise in each slice's valid entries within a bound, and how many those are."""
    count, total = _within(sizes, valid, bound)
    return total / (count - unknowns).clamp_min(1) / GAUSSIAN_MEAN, count


@formula
def _within(sizes: Tensor, valid: Tensor | None, bound: Tensor) -> tuple[Tensor, Tensor]:
    """How many of a slice's valid sizes are within a bound, and their sum."""
    inside = sizes <= bound[:, :, None]
    inside = inside if valid is None else inside & valid
    return inside.to(sizes).sum(2), (sizes * inside).sum(2)


def _beyond_tail(sizes: Tensor, count: Tensor, threshold: Tensor) -> Tensor:
    """Raise a threshold by half for as long as the residuals thin out beyond it.

    Outliers lie evenly there. Real noise has a heavy tail instead, which is no part of S.
    """
    edges = threshold.unsqueeze(1) * geometric_series(1, 1.5, 8, sizes)
    first, second, third = (_within(sizes[:, None], None, k * edges)[0] for k in (1, 1.5, 2))
    near, far = second - first, third - second
    thins = (near - far > 3 * (near + far).sqrt()) & (near > 0.01 * count[:, None])
    return threshold * 1.5 ** thins.cumprod(1).sum(1).to(sizes)


def slice_errors(residuals: Sequence[Residual], noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
    """L's error in slices that fit far worse than the rest, the others' mean scale, and its spread.

    A slice that is larger than most may be noisier in proportion, as if it had its own unit.
    """
    wrong, usual = torch.zeros_like(noise.scale), torch.ones_like(noise.scale)
    scales = None if noise.even else torch.cat(noise.slice_scales, 1)
    if scales is None or not may_be_any(noise.noisy[:, None] | (scales > WINDOW)):
        return wrong, usual, wrong
    for residual, scale in zip(residuals, noise.slice_scales):
        size = residual.fitted.abs().minimum((residual.fitted + residual.error).abs()).mean(2)
        misfit = scale > WINDOW * (size / quantile(size, 0.5)[:, None]).nan_to_num().clamp_min(1)
        wrong = wrong.maximum((scale * misfit).square().mean(1).sqrt())
        usual = usual * scale.masked_fill(misfit, 1).square().mean(1).sqrt()
    level = noise.scale.where(noise.noisy, noise.threshold / OUTLIER_DEVIATIONS)
    return level * wrong, usual, scales.log().abs().mean(1)
