"""Correntropy's Gaussian weights, and the choice of their width."""

import math

import torch
from torch import Tensor

from .._runtime.tracing import can_write_in_place
from ._backends import fused
from ._formulas import formula
from ._statistics import geometric_series

# A weight stops falling at exp(−30), since subnormal numbers would slow every product down.
_FARTHEST = 5.5
_NARROWEST, _WIDTH_RATIO, _CANDIDATES = 4.0, 1.3, 9  # in median residuals
_OUTLIER_SLOPE = 1.5


def gaussian_weights(scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Return each residual u's weight exp(−u²), and influence, weight times u. Overwrites u."""
    zero = scaled.new_zeros(())
    if can_write_in_place(scaled):
        scaled.clamp_(-_FARTHEST, _FARTHEST)
        weights = torch.addcmul(zero, scaled, scaled, value=-1).exp_()
        return weights, scaled.mul_(weights)
    scaled = scaled.clamp(-_FARTHEST, _FARTHEST)
    weights = torch.addcmul(zero, scaled, scaled, value=-1).exp()
    return weights, weights * scaled


def correntropy(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """`gaussian_weights` as a regression's loss."""
    weights, influence = gaussian_weights(scaled)
    return (weights, influence) if observed is None else (weights * observed, influence * observed)


def choose_sigma(magnitudes: Tensor, median: Tensor, widest: Tensor) -> Tensor:
    """Choose σ for |residuals|, `(b, n)` → `(b,)`: the widest that still keeps outliers out.

    Four medians suit Gaussian noise but would lock out a picture's edges. So σ rises from there,
    to `widest` at most, until the weighted variance grows as it does when outliers make up half
    of it: they add in proportion to σ³, while noise levels off.
    """
    multiples = geometric_series(_NARROWEST * _WIDTH_RATIO, _WIDTH_RATIO, _CANDIDATES - 1, median)
    passed = excluding_widths(magnitudes, median, multiples, _OUTLIER_SLOPE, _FARTHEST)
    return _widened(passed, median, widest)


@fused
def excluding_widths(
    magnitudes: Tensor, median: Tensor, multiples: Tensor, slope: float, farthest: float, /
) -> Tensor:
    """Count the rising widths before the first that lets outliers in, `(b,)`."""
    moments = _variance_moments(magnitudes, median, multiples, farthest)
    return _passes(*moments, slope).cummin(1).values.sum(1)


@formula
def _variance_moments(
    magnitudes: Tensor, median: Tensor, multiples: Tensor, farthest: float
) -> tuple[Tensor, Tensor]:
    widths = median[:, None, None] * multiples[:, None]
    squares = (magnitudes[:, None] / widths).clamp_max(farthest).square()
    variance = (-squares).exp() * squares
    return variance.sum(2), (variance * squares).sum(2)


@formula
def _passes(variance: Tensor, growth: Tensor, slope: float) -> Tensor:
    """Whether a width keeps outliers out. Interpolating keeps σ continuous in the data."""
    return (2 * (slope - 2 * growth / variance.clamp_min(1e-6)) + 0.5).clamp(0, 1)


@formula
def _widened(passed: Tensor, median: Tensor, widest: Tensor) -> Tensor:
    narrowest = _NARROWEST * median
    return narrowest.maximum((narrowest * (passed * math.log(_WIDTH_RATIO)).exp()).minimum(widest))


def gaussian(scaled: Tensor) -> tuple[Tensor, Tensor]:
    """A residual's bounded square and its weight, for use in a formula."""
    square = scaled.clamp(-_FARTHEST, _FARTHEST).square()
    return square, (-square).exp()
