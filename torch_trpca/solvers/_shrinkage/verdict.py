"""Judging ShrinkageTucker's fit by the errors that it made on hidden entries."""

import math

import torch
from torch import Tensor

from ...kernels._scales import residual_scale
from ...kernels._shrinkage import inlier_weight
from ...kernels._statistics import count_nonzero, quantile
from ...tensors._entries import Entries
from ...tensors._sampling import generator
from ...tensors._tucker import TuckerTensor
from .._verdict.audit import Fault, Verdict
from .._verdict.checks import LEAST_REAL_NOISE
from .._verdict.noise import OUTLIER_DEVIATIONS
from .hidden import GAUSSIAN_MEDIAN, Hidden, HiddenErrors

_SURVEYED = 1 << 17
_LEAST_GAIN = 0.02  # of a typical error
_MOST_ERROR, _MOST_LOST = 0.5, 0.02  # of L's deviation
_MANY = 0.1  # outliers, of the entries
_GATHERED = 1.25  # the outliers' share of L's energy, over their share of the entries
_EXACT = 10  # precisions; a smaller error is none


@torch.no_grad()
def judge(hidden: Hidden, noise: HiddenErrors, fitted: Tensor, fades: Tensor) -> Verdict:
    """`noise` is from before the hidden entries were given back, and `fitted` from after."""
    form = hidden.form
    # Far more entries, and the same for every seed, set the bar for outliers.
    survey = Entries(form.telling, _SURVEYED, generator(0, "survey"))
    values, estimates = survey.of(form.values), survey.of(fitted)
    sizes = (values - estimates).abs().maximum(hidden.least_errors(survey)).log()
    logs = survey.rescaled(torch.zeros_like(noise.logs), sizes, 1.0)
    logs = survey.rescaled(logs, sizes - survey.of_slices(logs).sum(1), 1.0)
    sizes = sizes - survey.of_slices(logs).sum(1)
    seen = survey.median(sizes).exp().nan_to_num(posinf=hidden.precision) / GAUSSIAN_MEDIAN
    unseen = noise.scale * hidden.entries.of_slices(noise.logs - logs).sum(1).mean(1).exp()
    # A fit lowers the errors that it has seen by as much as it raises the others.
    scale = seen.sqrt() * unseen.maximum(seen).sqrt()
    rejected = (sizes.exp() > OUTLIER_DEVIATIONS * scale.unsqueeze(1)) & survey.valid

    offsets, units = form.units_at(survey)
    centred = (estimates - survey.median(estimates).nan_to_num(posinf=0).unsqueeze(1)) * units
    lost = _lost_peaks(centred, (values - estimates) * units, rejected, survey.valid)
    error, deviation = _error(hidden, noise, fitted), (estimates * units + offsets).std(1, False)
    uncertainty = (error.maximum(lost) / deviation).nan_to_num().clamp_max(1).to(scale)

    noisy = noise.variance > (_EXACT * hidden.precision) ** 2
    inexact = noisy & fades & (noise.variance > LEAST_REAL_NOISE**2 * estimates.var(1, False))
    many = rejected.sum(1) > _MANY * survey.valid.sum(1)
    unit, slice_scales = form.restored_scales(logs)
    fault, scale = torch.zeros_like(scale, dtype=torch.int64), scale * unit
    return (
        Verdict(fault, scale, OUTLIER_DEVIATIONS * scale, slice_scales, noisy, inexact, uncertainty)
        .faulted(many & (uncertainty > _MOST_ERROR), Fault.UNCERTAIN)
        .faulted(lost > (3 * error).maximum(_MOST_LOST * deviation), Fault.PATTERNED_OUTLIERS)
        .faulted(noisy & ~_beats_medians(hidden, noise, survey, values), Fault.UNINFORMATIVE)
    )


def _error(hidden: Hidden, noise: HiddenErrors, fitted: Tensor) -> Tensor:
    """L's, in X's unit. A hidden error is that plus the noise, and seeing the entry removes it."""
    entries = hidden.entries
    removed = noise.errors - (hidden.values - entries.of(fitted))
    widths = OUTLIER_DEVIATIONS * noise.scale[:, None] * noise.own.exp()
    weights = inlier_weight(noise.errors, widths) * entries.valid
    squares = noise.errors * removed * weights * hidden.form.units_at(entries)[1] ** 2
    return (squares.sum(1) / weights.sum(1).clamp_min(1)).clamp_min(0).sqrt()


def _lost_peaks(centred: Tensor, errors: Tensor, rejected: Tensor, valid: Tensor) -> Tensor:
    """L's error if outliers that gather where it is large are in truth its peaks."""
    energy, count = centred.square() * valid, valid.sum(1).clamp_min(1)
    excess = 1 - _GATHERED * rejected.sum(1) / count * energy.sum(1) / (energy * rejected).sum(1)
    squares = (errors.square().minimum(energy) * rejected).sum(1) / count
    return (squares * excess.nan_to_num().clamp_min(0)).sqrt()


def _beats_medians(hidden: Hidden, noise: HiddenErrors, survey: Entries, values: Tensor) -> Tensor:
    """Whether the hidden errors are clearly smaller than any one mode's slice medians'."""
    entries, valid = hidden.entries, hidden.entries.valid.unsqueeze(1)
    medians = survey.slice_medians(values, survey.of(hidden.others)).nan_to_num(posinf=0)
    theirs = (hidden.values.unsqueeze(1) - entries.of_slices(medians)).abs()
    least = _LEAST_GAIN * quantile(theirs, 0.5, valid.expand_as(theirs)).nan_to_num(posinf=0)
    gains = (theirs - noise.errors.abs().unsqueeze(1) - least.unsqueeze(2)) * valid
    return (gains.sum(2) > 0).all(1)


@torch.no_grad()
def lead(hidden: Hidden, noise: HiddenErrors, rival: TuckerTensor, on_inliers: bool) -> float:
    """By how many standard errors the hidden errors beat another fit's, had it not seen them."""
    form, entries = hidden.form, hidden.entries
    sizes = (hidden.values - form.values_at(rival, entries)).abs()
    used = rival._parameter_count() / max(count_nonzero(form.telling), 1)
    if used > 0.5:  # it can match most entries, whatever they are
        return math.inf
    bar = OUTLIER_DEVIATIONS / GAUSSIAN_MEDIAN * entries.median(sizes)
    sizes, own = sizes + sizes.minimum(bar) * used / (1 - used), noise.errors.abs()
    scale = residual_scale(sizes, entries.valid, used).minimum(residual_scale(own, entries.valid))
    width = (0.7 * scale).clamp_min(hidden.precision).unsqueeze(1)
    gains = (sizes.hypot(width) / own.hypot(width)).log()  # the contest's loss
    gains = gains * (entries.valid & ((sizes <= bar) | (not on_inliers)))
    return float(gains.sum() / gains.norm().clamp_min(hidden.precision))
