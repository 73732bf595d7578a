"""Judging a fit on freshly drawn fibers.

A solver's own stopping test proves nothing: with a threshold that tends to zero, any L explains
the data. So `converged` rests on the residual X − L of other entries. For a right L that residual
is outliers plus noise. A wrong L leaves slices that nothing fits, a pattern, or so wide a spread
that no fit could be told from it.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._statistics import noise_bound, noise_width, subsample
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .residuals import (
    fresh_residuals,
    has_unexplained_slice,
    is_mostly_unconfirmed,
    sign_pattern,
    slice_scales,
    value_spacing,
    within,
)

_NOISE_SAMPLE = 1 << 11
_OUTLIER_DEVIATIONS = 3.5

# Sizes below are shares of L's root mean square.
_NEGLIGIBLE = 1e-3  # an error that is not worth a warning
_CERTAIN = 5e-3  # a statistical error that needs no further evidence
DOUBTFUL = 0.09  # a statistical error that no evidence excuses
CLEAR_NOISE, _CLEAR_SHARE = 0.13, 0.65  # noise that outliers could not have faked
_CLEAR_ENTRIES = 10  # inliers per parameter; with fewer, a fit can hide its error
_PATTERN_LIMIT = 0.01  # see sign_pattern
_NEAR, _SHOULDER_SHARE = 0.1, 0.12  # so many "outliers" this near to zero are suspect
_UNEVEN, _INEXACT_SHARE = 0.03, 0.5


class Fault(IntEnum):
    NONE = 0
    UNFINISHED = 1
    UNEXPLAINED_SLICES = 2
    PATTERN = 3
    UNCERTAIN = 4
    UNOBSERVED = 5
    EMPTY_SLICES = 6
    UNDERDETERMINED = 7
    DIVERGED = 8


class Verdict(NamedTuple):
    """Per member: the fault found, the noise's deviation, and the size of the least outlier."""

    fault: Tensor
    noise_scale: Tensor
    threshold: Tensor
    slice_scales: Tensor  # `(batch, Σ d_i)`: the threshold's multiple in each unusually noisy slice
    noisy: Tensor  # whether the residual is more than outliers and a negligible error
    inexact_model: Tensor  # whether it is like real data's: patterned or uneven, yet small

    def faulted(self, members: Tensor, fault: Fault) -> "Verdict":
        return self._replace(fault=self.fault.masked_fill(members, fault))


@torch.no_grad()
def audit(
    source: Source,
    low_rank: FactorizedTensor,
    redundancy: Tensor | float,
    seed: int,
    tol: float | None,
) -> Verdict:
    """Decide whether `low_rank` explains the data, and measure the noise around it.

    `redundancy` is the factor by which the fit averages down the noise's variance.
    """
    residuals, data, unit, largest = fresh_residuals(source, low_rank, seed)
    magnitudes = torch.cat([subsample(r.error, _NOISE_SAMPLE) for r in residuals], 1).abs()
    masks = [subsample(r.observed, _NOISE_SAMPLE) for r in residuals if r.observed is not None]
    valid = torch.cat(masks, 1) if masks else None
    negligible = max(_NEGLIGIBLE, 10 * (tol or 0))
    noise = noise_bound(magnitudes, valid)
    noisy = ~(noise <= negligible / 10)
    any_noisy = not source.concrete or bool(noisy.any())
    if any_noisy:
        noise = torch.where(noisy, noise_width(magnitudes, valid, noise), noise)

    window = (3 * noise).clamp_min(negligible)
    count = magnitudes.shape[1] if valid is None else valid.sum(1)
    share = within(magnitudes, window.unsqueeze(1), valid).sum(1) / count
    unexplained = has_unexplained_slice(residuals, window, noisy if any_noisy else None)
    unexplained = unexplained | is_mostly_unconfirmed(residuals, window, low_rank, unit)
    fault = unexplained * Fault.UNEXPLAINED_SLICES
    scales, inexact = noise.new_ones((source.batch, sum(source.shape))), torch.zeros_like(noisy)
    if any_noisy:
        scales = torch.cat([slice_scales(r) for r in residuals], 1).where(noisy.unsqueeze(1), 1)
        ample = share * source.observed_entries > _CLEAR_ENTRIES * low_rank._parameter_count()
        clear = (noise < CLEAR_NOISE) & (share > _CLEAR_SHARE) & ample
        error = noise / (redundancy * share**2).sqrt()
        certain = error < max(_CERTAIN, negligible)
        pattern = sign_pattern(residuals, -torch.ones_like(window), window)
        # Rounding a smooth signal to a grid of values leaves a pattern that no fit can remove.
        patterned = (pattern > _PATTERN_LIMIT) & (noise > value_spacing(data, unit) / 2)
        # From a sample this small, the "noise" may be mostly L's own error.
        doubtful = (error > DOUBTFUL) | ((error > DOUBTFUL / 3) & (pattern > _PATTERN_LIMIT / 3))
        clear = clear & ~doubtful
        uneven = scales.log().mean(1) > _UNEVEN
        inexact = noisy & (share > _INEXACT_SHARE) & (uneven | patterned)
        fault = fault.masked_fill(noisy & ~(clear | certain), Fault.UNCERTAIN)
        fault = fault.masked_fill(noisy & patterned, Fault.PATTERN)

    # A fit can be exact on some entries and slightly wrong on the rest, which pass for outliers.
    near = within(magnitudes, torch.full_like(window, _NEAR).unsqueeze(1), valid).sum(1)
    shoulder = (near / count - share > _SHOULDER_SHARE) & (noise < _NEAR / 10)
    if not source.concrete or shoulder.any():
        pattern = sign_pattern(residuals, window, torch.full_like(window, _NEAR))
        fault = fault.masked_fill(shoulder & (pattern > 3 * _PATTERN_LIMIT), Fault.PATTERN)

    # What a solver leaves on noiseless data is heavy-tailed, so it needs a wider margin than noise.
    margin = (100 * noise).clamp_min(10 * (tol or 0)).clamp_max(_NEGLIGIBLE)
    rounding = 32 * torch.finfo(source.dtype).eps * largest
    threshold = torch.maximum(torch.maximum(_OUTLIER_DEVIATIONS * noise, margin), rounding)
    return Verdict(fault, noise * unit, threshold * unit, scales, noisy, inexact)
