"""The checks behind `converged`. Each gives an error of L's that it can see, and its limit.

They run together as one formula. Errors are in the terms of a slice of scale 1.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from ...kernels._formulas import formula
from .residuals import Sizes

MOST_ERROR = 0.1  # of L's deviation; for the noise that is left in a flat L, of L itself
LEAST_REAL_NOISE = 0.003  # of L's size; anything fainter is more likely an unfinished exact fit


class Fault(IntEnum):
    """Listed from the least severe to the most. Saved results hold the numbers."""

    NONE = 0
    EMPTY_SLICES = 6
    UNCERTAIN = 4
    VAGUE_COMPONENTS = 14
    AMBIGUOUS = 9
    PATTERNED_OUTLIERS = 10
    PATTERN = 3
    UNEXPLAINED_SLICES = 2
    DENSE_OUTLIERS = 13
    UNINFORMATIVE = 12
    UNFINISHED = 1
    CANCELLING_COMPONENTS = 15
    UNOBSERVED = 5
    UNDERDETERMINED = 7
    DISCONNECTED = 11
    DIVERGED = 8

    @property
    def severity(self) -> int:
        return list(Fault).index(self)


class Evidence(NamedTuple):
    """Per member, what the residuals show. See `Noise`, `slice_errors` and `Patterns`."""

    noise: Tensor
    threshold: Tensor
    inliers: Tensor
    noisy: Tensor
    has_tail: Tensor
    in_slices: Tensor
    spread: Tensor
    unevenness: Tensor
    in_inliers: Tensor
    in_all: Tensor
    dominant: Tensor
    in_gaps: Tensor
    rounded: Tensor  # whether the noise is the rounding of X's values
    nearest: Tensor  # see `Rivals`; infinite if there are none
    tied: Tensor
    redundancy: Any  # the factor by which the fit averages down the noise's variance
    used: float  # the share of the entries that the parameters take up
    overfit: float  # the pattern that fitting short slices leaves in noise of size 1


def averaged_noise(e: Any) -> Tensor:
    return e.noise / (e.redundancy * e.inliers**2 - 1).clamp_min(0.1).sqrt()


def _nearest(size: Sizes, e: Evidence) -> Tensor:
    return e.nearest / size.unit / e.spread / 2**0.5


def _pattern_in_noise(e: Evidence) -> Tensor:
    """Rounding a smooth signal to a grid of values leaves one that no fit can remove."""
    excess = (e.in_inliers**4 - (e.overfit * e.noise) ** 4).clamp_min(0)
    return excess.sqrt().sqrt() * (e.noisy & ~e.rounded)


def _is_irregular(e: Evidence) -> Tensor:
    return e.noisy & ~e.rounded & ((_pattern_in_noise(e) > 0) | (e.unevenness > 0.05))


def is_scarce(e: Any) -> Tensor:
    return e.redundancy * e.inliers < 10


def _limit(size: Sizes, e: Evidence, of_deviation: float = 0.01, of_noise: float = 0.7) -> Tensor:
    """The noise excuses less among many outliers, and nothing where one start could go astray."""
    astray = (size.peaked | (is_scarce(e) & _is_irregular(e))) & ~e.nearest.isfinite()
    excuse = e.noise * e.inliers**2 * ((e.has_tail | e.rounded) & ~astray)
    deviation = size.deviation / e.spread
    flat = averaged_noise(e).minimum(MOST_ERROR * size.magnitude / e.spread)
    limit = (of_deviation * deviation.minimum(size.usual)).maximum(of_noise * excuse)
    return limit.minimum((MOST_ERROR * deviation).maximum(flat)).maximum(size.exact)


def noise_left(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """What the noise leaves in L after averaging."""
    return averaged_noise(e), _limit(size, e)


def dense_outliers(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """The same, if the noise has no tail. It is then outliers, which average out less well."""
    return averaged_noise(e) * (e.noisy & ~e.has_tail & ~e.rounded), _limit(size, e) / 3


def patterned_noise(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """What L lacks, if that is smaller than the noise."""
    return _pattern_in_noise(e), _limit(size, e, 0.001, 0.35)


def unexplained_slices(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """Slices that do not follow L; or all of L, if X is nothing like it."""
    error = e.in_slices.maximum(size.magnitude * size.unconfirmed) / e.spread
    return error, _limit(size, e, 0.003)


def patterned_outliers(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """What L lacks, if that is larger. Many blocks of outliers pass, but they could be peaks."""
    limit = _limit(size, e, 0.001, 0.35)
    trouble = _is_irregular(e) | (e.in_all > size.deviation / e.spread / 2) | (e.inliers < 2 / 3)
    confirmed = _nearest(size, e) <= _limit(size, e)
    suspect = size.peaked | ((trouble | e.nearest.isfinite()) & ~confirmed)
    error = e.in_all.where(suspect, e.dominant)
    return error * ~(e.rounded & (error < 2 * e.noise)), limit


def other_fits(size: Sizes, e: Evidence) -> tuple[Tensor, Tensor]:
    """The distance to the nearest other fit, if one is as good or the score could miss an error."""
    counts = (e.tied > 0) | size.peaked | (e.in_gaps > 0)
    return _nearest(size, e).where(counts & e.nearest.isfinite(), 0), _limit(size, e)


_CHECKS = {  # in the order of their severity
    Fault.UNCERTAIN: noise_left,
    Fault.AMBIGUOUS: other_fits,
    Fault.PATTERNED_OUTLIERS: patterned_outliers,
    Fault.PATTERN: patterned_noise,
    Fault.UNEXPLAINED_SLICES: unexplained_slices,
    Fault.DENSE_OUTLIERS: dense_outliers,
}


@formula
def judged(size: Sizes, e: Evidence) -> tuple[Tensor, ...]:
    """The verdict's fault, noise, threshold, `inexact_model`, uncertainty and `doubtful`."""
    fault = largest = 0 * size.unit
    for kind, check in _CHECKS.items():
        error, limit = check(size, e)
        fault, largest = fault.where(~(error > limit), int(kind)), largest.maximum(error)
    fault = fault.where(~(e.inliers < 1.1 * e.used), int(Fault.UNDERDETERMINED))
    fault = fault.where(size.magnitude.isfinite(), int(Fault.DIVERGED))
    uncertainty = largest * e.spread / size.deviation.maximum(100 * size.rounding)
    inexact = _is_irregular(e) & (e.noise > LEAST_REAL_NOISE * size.usual)
    # Where a few entries hold most of L, or few fix it, the residual may not show an error.
    doubtful = size.peaked | is_scarce(e) | (e.in_gaps > 0) | (e.in_all > size.exact)
    near = _nearest(size, e) <= e.noise.maximum(0.01 * size.usual).maximum(size.exact) / 3
    doubtful = (doubtful | _is_irregular(e) | e.nearest.isfinite()) & ~near
    noise, threshold = e.noise * size.unit, e.threshold * size.unit
    return fault.long(), noise, threshold, inexact, uncertainty, doubtful
