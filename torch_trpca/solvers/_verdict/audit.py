"""Judging a fit by evidence that did not steer it: freshly drawn fibers, and other fits.

A solver's own stopping test proves nothing: with a threshold that tends to zero, any L explains
the data. So L's error is estimated afresh. For a right L the residual is outliers plus noise, and
the error is what the noise leaves after averaging. A wrong L leaves a pattern, or slices that
nothing fits, or another fit that is as good.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import may_be_any
from ...kernels._formulas import formula
from ...kernels._statistics import quantile, value_spacing
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .noise import Noise, measure_noise, slice_errors
from .patterns import Patterns, patterns_of
from .residuals import EXACT, Sizes, fresh_blocks, is_unconfirmed, pooled, residuals_on, sizes_of

# The manual defines `converged` by these shares of L's deviation and of the noise.
_ALLOWED, _ALLOWED_PATTERN = (0.01, 0.7), (0.001, 0.35)
MOST_ERROR = 0.1  # of L's deviation; for the noise that is left in a flat L, of L itself
LEAST_REAL_NOISE = 0.003  # of L's size; anything fainter is more likely an unfinished exact fit
_LEAST_REDUNDANCY = 1.1  # inliers per parameter
# What calls for another start: few inliers per parameter, a large error, or a median distance from
# L's median that is this small a share of its deviation.
_SCARCE, _LARGE_ERROR, _PEAKED = 10, 0.03, 0.12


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
    AMBIGUOUS = 9
    PATTERNED_OUTLIERS = 10
    DISCONNECTED = 11
    UNINFORMATIVE = 12


class Verdict(NamedTuple):
    """Per member. Saved results and pickles hold these fields; older ones lack `uncertainty`."""

    fault: Tensor
    noise_scale: Tensor  # in a slice of scale 1
    threshold: Tensor  # the size of the least outlier there
    slice_scales: Tensor  # `(batch, Σ d_i)`
    noisy: Tensor  # whether the residual is more than outliers and a negligible error
    inexact_model: Tensor  # whether that noise is like real data's: patterned or uneven
    uncertainty: Tensor | None = None
    # These are dropped when the run ends.
    doubtful: Tensor | None = None  # whether another start could be better
    fills_empty_slices: Tensor | None = None  # otherwise L means nothing in them

    @property
    def doubts(self) -> Tensor:
        faulty = self.fault != Fault.NONE
        return faulty if self.doubtful is None else faulty | self.doubtful

    def faulted(self, members: Tensor, fault: Fault) -> "Verdict":
        return self._replace(fault=self.fault.masked_fill(members, fault))


class Rivals(NamedTuple):
    """How far L lies from fits that had other starts: `(batch,)` in X's unit, or infinity."""

    nearest: Tensor
    tied: Tensor  # the nearest of those that explain the data as well

    @classmethod
    def absent(cls, like: Tensor) -> "Rivals":
        return cls(*[torch.full_like(like, math.inf)] * 2)


@torch.no_grad()
def audit(
    source: Source,
    low_rank: FactorizedTensor,
    redundancy: Tensor | float,
    seed: int,
    tol: float | None,
    rivals: Rivals | None = None,
    *,
    restarts: bool = False,
) -> Verdict:
    """Estimate the error of `low_rank`, decide whether to trust it, and measure the noise.

    `redundancy` is the factor by which the fit averages down the noise's variance. A solver that
    `restarts` has to confirm a fit whose outliers have any pattern.
    """
    if source.repeated and tol is None:  # no step depends on the verdict, and it has been given
        zero = torch.zeros(source.batch, dtype=source.dtype, device=source.device)
        return Verdict(zero.long(), zero, zero, zero[:, None], zero > 0, zero > 0, zero, zero > 0)
    residuals, unit = residuals_on(fresh_blocks(source, seed, "audit"), low_rank)
    size = sizes_of(residuals)
    exact = _exact(size, max(EXACT, 10 * (tol or 0)))
    noise = measure_noise(residuals, low_rank, source, exact)
    pattern = patterns_of(residuals, noise, size.usual)
    # Rounding a smooth signal to a grid of values leaves a pattern that no fit can remove.
    rounded = noise.noisy
    if may_be_any(rounded):
        values, magnitude = pooled([r.block.values for r in residuals]), size.root_mean_square
        rounded = rounded & (noise.scale < value_spacing(values, magnitude * unit) * magnitude / 2)
        in_all = pattern.in_all * ~(rounded & (pattern.in_all < 2 * noise.scale))
        pattern = pattern._replace(in_inliers=pattern.in_inliers * ~rounded, in_all=in_all)
    fitted = pooled([residual.fitted for residual in residuals])
    middle = quantile(_distances(fitted, quantile(fitted, 0.5)), 0.5)
    parameters, entries = low_rank._parameter_count(), source.observed_entries
    counted = parameters < entries or source.masked
    evidence = Evidence(
        exact,
        rounded,
        middle,
        *slice_errors(residuals, noise),
        redundancy,
        _LEAST_REDUNDANCY * parameters / entries if counted else 0.0,
        is_unconfirmed(residuals, low_rank, unit),
        unit,
    )
    fault, scale, threshold, *rest = _judged(size, noise, pattern, evidence, rivals, restarts)
    return Verdict(fault, scale, threshold, torch.cat(noise.slice_scales, 1), noise.noisy, *rest)


class Evidence(NamedTuple):
    """Per member, what the verdict rests on besides L's size, the noise and the patterns."""

    exact: Tensor  # a residual that counts as none
    rounded: Tensor  # whether the noise is the rounding of X's values
    middle: Tensor  # the median distance from L's median
    unexplained: Tensor  # see `slice_errors`
    spread: Tensor
    redundancy: Any
    least_inliers: float  # the share that the parameters need
    unconfirmed: Tensor
    unit: Tensor


@formula
def _distances(values: Tensor, centre: Tensor) -> Tensor:
    return (values - centre[:, None]).abs()


@formula
def _exact(size: Sizes, share: float) -> Tensor:
    return (share * size.usual).maximum(size.rounding)


@formula
def _judged(
    size: Sizes,
    noise: Noise,
    pattern: Patterns,
    evidence: Evidence,
    rivals: Rivals | None,
    restarts: bool,
) -> tuple[Tensor, ...]:
    """The verdict's fault, noise, threshold, `inexact_model`, uncertainty and `doubtful`.

    Errors are in the terms of a slice of scale 1, and `spread` times that in all.
    """
    exact, rounded, middle, unexplained, spread, redundancy, least_inliers, unconfirmed, unit = (
        evidence
    )
    deviation = size.deviation / spread
    averaged = noise.scale / (redundancy * noise.inliers**2 - 1).clamp_min(0.1).sqrt()

    # Where a few entries hold most of L, or few fix it, the residual may not show an error.
    peaked = (middle < _PEAKED * size.deviation) & (size.deviation > exact)
    scarce = redundancy * noise.inliers < _SCARCE
    blind = peaked | pattern.in_gaps | scarce
    irregular = noise.noisy & ~rounded & ((pattern.in_inliers > 0) | noise.uneven)
    inexact = irregular & (noise.scale > LEAST_REAL_NOISE * size.usual)

    # Among many outliers a wrong fit hides the better, and with no tail the noise is all outliers.
    excuse = noise.scale * noise.inliers**3 * (noise.has_tail | rounded)
    excuse = excuse * ~(peaked | (scarce & irregular)) if rivals is None else excuse
    flat = averaged.minimum(MOST_ERROR * size.root_mean_square / spread)
    most, usual = (MOST_ERROR * deviation).maximum(flat), deviation.minimum(size.usual)
    allowed, allowed_pattern = (
        (of_deviation * usual).maximum(of_noise * excuse).minimum(most).maximum(exact)
        for of_deviation, of_noise in (_ALLOWED, _ALLOWED_PATTERN)
    )

    doubtful = blind | irregular | (pattern.in_all > exact)
    doubtful = doubtful | (averaged > (_LARGE_ERROR * deviation).maximum(exact))
    patterned, ambiguity = pattern.in_all, 0 * unit
    if rivals is None and not restarts:  # many blocks of outliers, around a fit that hides nothing
        suspect = peaked | irregular | (patterned > deviation / 2) | (noise.inliers < 2 / 3)
        patterned = patterned.where(suspect, pattern.dominant)
    if rivals is not None:
        nearest, tied = (distance / unit / spread / 2**0.5 for distance in rivals)
        # Outliers may come in blocks. Independent fits that leave out the same ones confirm that.
        # But beside peaks, a block may be one more peak, which fits of this rank all have to miss.
        patterned = patterned.where((nearest > allowed) | peaked, pattern.dominant)
        ambiguity = nearest.where(blind, tied)
        ambiguity = ambiguity.where(ambiguity.isfinite(), 0)
        doubtful = tied > noise.scale.maximum(_ALLOWED[0] * size.usual).maximum(exact) / 3

    errors = {
        Fault.UNCERTAIN: (averaged, allowed),
        Fault.UNEXPLAINED_SLICES: (unexplained / spread, allowed),
        Fault.PATTERN: (pattern.in_inliers, allowed_pattern),
        Fault.PATTERNED_OUTLIERS: (patterned, allowed_pattern),
        Fault.AMBIGUOUS: (ambiguity, allowed),
    }
    fault = worst = largest = 0 * unit  # the fault is that of the worst error over its limit
    for kind, (error, limit) in errors.items():
        worse = (error > limit) & (error > worst)
        fault, worst = fault.where(~worse, int(kind)), error.where(worse, worst)
        largest = largest.maximum(error)
    for kind, found in (
        (Fault.UNEXPLAINED_SLICES, unconfirmed),
        (Fault.UNDERDETERMINED, noise.inliers < least_inliers),
        (Fault.DIVERGED, ~size.root_mean_square.isfinite()),
    ):
        fault = fault.where(~found, int(kind))
    uncertainty = largest / deviation.maximum(size.rounding / _ALLOWED[0] / spread)
    return fault.long(), noise.scale * unit, noise.threshold * unit, inexact, uncertainty, doubtful
