"""The noise in a residual: its size, its scale in each slice, and where outliers begin."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ..._runtime.tracing import may_be_any
from ...kernels._backends import side_by_side
from ...kernels._fibers import along_fibers
from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
from ...kernels._statistics import beyond_chance, geometric_series, greatest, noise_width, quantile
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .residuals import Block, Residual, pooled

OUTLIER_DEVIATIONS = 3.5
WINDOW = 4.0  # in residual scales; a slice that is this much noisier than its size says is wrong
GAUSSIAN_MEAN = math.sqrt(2 / math.pi)  # of |N(0, 1)|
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
    even: bool  # whether all slice scales are known to be 1


def measure_noise(
    residuals: Sequence[Residual], low_rank: FactorizedTensor, source: Source, exact: Tensor
) -> Noise:
    """Model the noise as a product of one scale per slice. Under `exact` a residual is none."""
    one = constant(torch.ones, (), like=exact)
    scales, even = [one.expand_as(residual.means) for residual in residuals], True
    live, least = _live([residual.block for residual in residuals]), exact / OUTLIER_DEVIATIONS
    for mode in sorted(range(len(scales)), key=source.shape.__getitem__):
        error, fibers = residuals[mode].error, residuals[mode].block.fibers
        unknowns = (
            low_rank._slice_unknowns(mode) * math.prod(error.shape[1:]) / math.prod(source.shape)
        )
        sizes = error.abs() if even else _sizes(error, along_fibers(scales, fibers))
        if (found := _slice_scales(sizes, live[mode], unknowns, least[:, None])) is not None:
            scales[mode], even = found, False
    errors = [r.error for r in residuals]
    if not even:
        across = [along_fibers(scales, r.block.fibers) for r in residuals]
        errors = side_by_side(_divided, zip(errors, scales, across))
    sizes, always = pooled(errors).abs(), exact.new_ones((), dtype=torch.bool)
    valid = always.expand_as(sizes)
    if any(flags is not None for flags in live):
        valid = pooled([always.expand_as(e) if f is None else f for e, f in zip(errors, live)])
    seen = min(0.9, low_rank._parameter_count() / source.observed_entries)
    noise = residual_scale(sizes, valid, seen)
    if may_be_any(noise > least):
        noise = noise.where(noise <= least, noise_width(sizes, valid, noise))
    noisy, peak = _peak(noise, exact)
    threshold = peak
    if may_be_any(noisy):
        threshold = peak.where(~noisy, _beyond_tail(sizes * valid, valid.sum(1).clamp_min(1), peak))
    count, inside, squares = _inliers(sizes, valid, threshold)
    tail = _tail(sizes, valid, inside, squares)
    scale, inliers, has_tail = _summary(noise, threshold, peak, count, inside, squares, tail)
    uneven = torch.zeros_like(noisy) if even else _unevenness(torch.cat(scales, 1)) > _UNEVEN
    return Noise(scale, threshold, scales, errors, inliers, noisy, uneven, has_tail, even)


@formula
def _unevenness(scales: Tensor) -> Tensor:
    return scales.log().abs().mean(1)


@formula
def _sizes(error: Tensor, across: Tensor) -> Tensor:
    return error.abs() / across


@formula
def _divided(error: Tensor, own: Tensor, across: Tensor) -> Tensor:
    return error / (own[:, :, None] * across)


@formula
def _peak(noise: Tensor, exact: Tensor) -> tuple[Tensor, Tensor]:
    """Whether there is noise, and where its Gaussian peak ends."""
    return noise > exact / OUTLIER_DEVIATIONS, (OUTLIER_DEVIATIONS * noise).maximum(exact)


@formula
def _inliers(sizes: Tensor, valid: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count of all entries, that of the inliers, and their sum of squares."""
    inside = (sizes <= threshold[:, None]) & valid
    return valid.to(sizes).sum(1), inside.to(sizes).sum(1), (sizes * inside).square().sum(1)


@formula
def _tail(sizes: Tensor, valid: Tensor, inside: Tensor, squares: Tensor) -> Tensor:
    """The entries beyond 2.5 of the inliers' deviations, which are 1.2% if they are Gaussian."""
    deviation = (squares[:, None] / inside[:, None].clamp_min(1)).sqrt()
    return ((sizes > 2.5 * deviation) & valid).to(sizes).sum(1)


@formula
def _summary(
    noise: Tensor,
    threshold: Tensor,
    peak: Tensor,
    count: Tensor,
    inside: Tensor,
    squares: Tensor,
    tail: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    deviation, count = (squares / inside.clamp_min(1)).sqrt(), count.clamp_min(1)
    return noise.where(threshold == peak, deviation), inside / count, tail / count > 0.004


def _live(blocks: Sequence[Block]) -> list[Tensor | None]:
    """The entries that tell of the noise, unless all do. Lines that are all but wholly 0 do not."""
    zeros = side_by_side(_has_zero, [(block.values,) for block in blocks])
    return [_in_live_lines(b) if may_be_any(found) else None for b, found in zip(blocks, zeros)]


def _in_live_lines(block: Block) -> Tensor:
    nonzero = block.values != 0
    observed = torch.ones_like(nonzero) if block.observed is None else block.observed
    usual = nonzero.sum((1, 2), True) / observed.sum((1, 2), True).clamp_min(1) / 2
    fibers, slices = (nonzero.sum(k, True) >= usual * observed.sum(k, True) for k in (1, 2))
    return fibers & slices & observed


@formula
def _has_zero(values: Tensor) -> Tensor:
    return (values == 0).to(values).amax((1, 2))


def _slice_scales(
    sizes: Tensor, valid: Tensor | None, unknowns: float, least: Tensor
) -> Tensor | None:
    """Each slice's noise over the usual, or None if all fit. Any fit matches `unknowns` entries."""
    count = constant(torch.full, (1, 1), sizes.shape[2], like=sizes)
    interpolated: Tensor | float = unknowns / sizes.shape[2]
    live = None
    if valid is not None:
        count = valid.sum(2).to(sizes.dtype)
        interpolated, live = unknowns / count.clamp_min(1), count > 0
    rough = residual_scale(sizes, valid, interpolated)
    if not may_be_any(_has_misfit(rough, least)):
        return None

    def median(values: Tensor) -> Tensor:
        return quantile(values, 0.5, live).unsqueeze(1)

    common = median(rough)
    rate = _rate(sizes, valid, count, common, least)
    bound = _bound(rough, common, least, rate, median(rate), interpolated)
    own, _ = inlier_deviation(sizes, valid, bound, unknowns)
    return _relative(own, median(own), least, count, unknowns)


def inlier_deviation(
    sizes: Tensor, valid: Tensor | None, bound: Tensor, unknowns: float
) -> tuple[Tensor, Tensor]:
    """The noise in each slice's valid entries within a bound, and how many those are."""
    count, total = _count(sizes, valid, bound)
    return _deviation(count, total, unknowns), count


def _or_zero(median: Tensor) -> Tensor:
    """That of no slices at all is infinite."""
    return median.where(median < math.inf, 0)


@formula
def _has_misfit(rough: Tensor, least: Tensor) -> Tensor:
    return (rough > least / WINDOW).to(rough).amax(1)


@formula
def _rate(
    sizes: Tensor, valid: Tensor | None, count: Tensor, common: Tensor, least: Tensor
) -> Tensor:
    """The share of a slice's entries that are at the usual noise."""
    inside = sizes <= 2 * _or_zero(common[:, None]).maximum(least[:, None])
    inside = inside if valid is None else inside & valid
    return (inside.to(sizes) / count[:, :, None].clamp_min(1)).sum(2)


@formula
def _bound(
    rough: Tensor,
    common: Tensor,
    least: Tensor,
    rate: Tensor,
    usual_rate: Tensor,
    interpolated: Tensor | float,
) -> Tensor:
    """Where a slice's noise ends.

    Where outliers abound, chance puts the rough scale among them. A slice that has a fair share of
    entries at the usual noise is not far noisier.
    """
    held = rough.minimum(WINDOW * _or_zero(common).maximum(least))
    return WINDOW * rough.where(WINDOW * (rate - interpolated) < _or_zero(usual_rate), held)


@formula
def _count(sizes: Tensor, valid: Tensor | None, bound: Tensor) -> tuple[Tensor, Tensor]:
    """How many of a slice's valid sizes are within a bound, and their sum."""
    inside = sizes <= bound[:, :, None]
    inside = inside if valid is None else inside & valid
    return inside.to(sizes).sum(2), (sizes * inside).sum(2)


@formula
def _deviation(count: Tensor, total: Tensor, unknowns: float) -> Tensor:
    return total / (count - unknowns).clamp_min(1) / GAUSSIAN_MEAN


@formula
def _relative(
    own: Tensor, typical: Tensor, least: Tensor, count: Tensor, unknowns: float
) -> Tensor:
    # Exact slices differ only in their rounding, but noisy data may have quiet ones.
    typical = _or_zero(typical)
    floor = least.where(typical <= least, typical * 1e-6)
    excess = (own.maximum(floor) / typical.maximum(floor)).log().where(count > 0, 0)
    return beyond_chance(excess, count - unknowns).exp()


def _beyond_tail(sizes: Tensor, count: Tensor, threshold: Tensor) -> Tensor:
    """Raise a threshold for as long as the residuals thin out beyond it.

    Outliers lie evenly there. Real noise has a heavy tail instead, which is no part of S.
    """
    edges = threshold.unsqueeze(1) * geometric_series(1, _TAIL_RATIO, _TAIL_STEPS, sizes)
    thins = _thins(*_in_bands(sizes, edges), count)
    return threshold * _TAIL_RATIO ** thins.cumprod(1).sum(1).to(sizes.dtype)


@formula
def _in_bands(sizes: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The entries in two equally wide bands beyond each edge."""
    first, second, third = (
        (sizes[:, None] > edges[:, :, None] * ratio).to(sizes)
        for ratio in (1, _TAIL_RATIO, 2 * _TAIL_RATIO - 1)
    )
    return (first - second).sum(2), (second - third).sum(2)


@formula
def _thins(near: Tensor, far: Tensor, count: Tensor) -> Tensor:
    return (near - far > 3 * (near + far).sqrt()) & (near > _TAIL_SHARE * count[:, None])


def slice_errors(residuals: Sequence[Residual], noise: Noise) -> tuple[Tensor, Tensor]:
    """Return L's error in slices that fit far worse than the rest, and the others' mean scale.

    A slice that is larger than most may be noisier in proportion, as if it had its own unit.
    """
    if noise.even:
        return torch.zeros_like(noise.scale), torch.ones_like(noise.scale)
    sizes = side_by_side(_size_borne_out, [(r.fitted, r.error) for r in residuals])
    usual = side_by_side(quantile, [(size, 0.5) for size in sizes])
    tiny = [torch.finfo(noise.scale.dtype).tiny] * len(sizes)
    wrong, right = zip(*side_by_side(_mean_squares, zip(noise.slice_scales, sizes, usual, tiny)))
    return _over_modes(noise, greatest(*wrong), *right)


@formula
def _mean_squares(scale: Tensor, size: Tensor, usual: Tensor, tiny: float) -> tuple[Tensor, Tensor]:
    """Of the scales of the slices that fit far worse, and of the others'."""
    wrong = scale > WINDOW * (size / usual[:, None].clamp_min(tiny)).clamp_min(1)
    return (scale * wrong).square().mean(1), scale.where(~wrong, 1).square().mean(1)


@formula
def _over_modes(noise: Noise, wrong: Tensor, *right: Tensor) -> tuple[Tensor, Tensor]:
    level = noise.scale.where(noise.noisy, noise.threshold / OUTLIER_DEVIATIONS)
    return level * wrong.sqrt(), reduce(operator.mul, [square.sqrt() for square in right])


@formula
def _size_borne_out(fitted: Tensor, error: Tensor) -> Tensor:
    return fitted.abs().minimum((fitted + error).abs()).mean(2)
