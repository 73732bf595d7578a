"""Robust losses, as weights for least squares, and the choice of the biweight's width."""

import math

import torch
from torch import Tensor

from .._runtime.tracing import can_write_in_place
from ._backends import fused
from ._formulas import formula
from ._scales import SCALE_QUANTILE
from ._statistics import geometric_series, quantiles

# An L1 start's width begins at this quantile of |residual|, and falls to this share in a step.
L1_CLIP, L1_DECAY = 0.75, 0.75
EFFICIENT_WIDTH = 4.685  # of the biweight, in deviations of the noise

NARROWEST, _WIDTH_RATIO, _CANDIDATES = 2.27, 1.35, 8  # in residual scales
_WIDEST = NARROWEST * _WIDTH_RATIO ** (_CANDIDATES - 1)
_SHIFTED_WIDTH = 0.66
_FARTHEST = 1e12  # in widths


def biweight(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return each residual u's weight (1 − u²)₊², and influence, weight times u. Overwrites u."""
    one = scaled.new_ones(())
    if can_write_in_place(scaled):
        weights = torch.addcmul(one, scaled.clamp_(-1, 1), scaled, value=-1).square_()
        return weights if observed is None else weights.mul_(observed), scaled.mul_(weights)
    scaled = scaled.clamp(-1, 1)
    weights = torch.addcmul(one, scaled, scaled, value=-1).square()
    weights = weights if observed is None else weights * observed
    return weights, weights * scaled


def huber(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Like `biweight`, for 1 / max(|u|, 1): the loss is |u| beyond the width, and so is convex."""
    scaled = scaled.clamp(-_FARTHEST, _FARTHEST)
    weights = scaled.abs().clamp_min(1).reciprocal()
    weights = weights if observed is None else weights * observed
    return weights, weights * scaled


def cutoff(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Like `biweight`, for a weight of 1 within the width and 0 beyond: a hard threshold."""
    weights = scaled.detach().abs().lt_(1)
    weights = weights if observed is None else weights * observed
    return weights, weights * scaled.clamp(-1, 1)


def smooth_cutoff(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """`cutoff` with a round edge, 1 / (1 + u⁸), which gives the width a gradient."""
    scaled = scaled.clamp(-16, 16)
    weights = (1 + scaled.square().square().square()).reciprocal()
    weights = weights if observed is None else weights * observed
    return weights, weights * scaled


def best_width(residuals: Tensor, valid: Tensor | None, tolerance: float) -> Tensor:
    """Choose a width for the valid magnitudes, in units of their scale: `(b, n)` → `(b,)`.

    The fit's variance at a width is E[ψ²] / E[ψ′]². Many outliers near zero call for a narrow
    width, but a wide one is less apt to lock out entries that the model has yet to learn. So this
    takes the widest whose variance is within about `tolerance` times the best, and interpolates.
    """
    widths = geometric_series(_WIDEST, 1 / _WIDTH_RATIO, _CANDIDATES, residuals)
    low, median = quantiles(residuals, (SCALE_QUANTILE, 0.5), valid)
    return _narrower(efficient_widths(residuals, valid, widths, tolerance), low, median)


@fused
def efficient_widths(
    residuals: Tensor, valid: Tensor | None, widths: Tensor, tolerance: float, /
) -> Tensor:
    """Count the falling widths from the first that is within the tolerance, `(b,)`."""
    variance = _variance(*_biweight_moments(residuals, valid, widths), widths)
    from_here_on = variance.cummin(1).values
    return _steps_within(from_here_on, from_here_on[:, -1:], tolerance)


@formula
def _biweight_moments(
    residuals: Tensor, valid: Tensor | None, widths: Tensor
) -> tuple[Tensor, Tensor]:
    """E[ψ′] and E[ψ²] at each width, with ψ in widths."""
    squares = (residuals[:, None].clamp_max(_FARTHEST) / widths[:, None]).square().clamp_max(1)
    squares = squares if valid is None else squares.where(valid[:, None], 1)
    root = 1 - squares
    return (root * (root - 4 * squares)).mean(2), (root**4 * squares).mean(2)


@formula
def _variance(slope: Tensor, square: Tensor, widths: Tensor) -> Tensor:
    return (square + 1e-12) * (widths / slope.clamp_min(1e-4)).square()


@formula
def _steps_within(from_here_on: Tensor, best: Tensor, tolerance: float) -> Tensor:
    return (1.5 - (from_here_on / best - 1) / (tolerance - 1)).clamp(0, 1).sum(1)


@formula
def _narrower(steps: Tensor, low: Tensor, median: Tensor) -> Tensor:
    """One-sided outliers can shift the fit so that all clean residuals are equal.

    Their median is then as small as their low quantile, and only a far narrower width draws the
    fit back.
    """
    ratio = median.clamp_max(_FARTHEST) / low.clamp_max(_FARTHEST)
    ratio = ratio.where((ratio < 10) & (low < math.inf), 10)
    widest = NARROWEST * ((steps - 1) * math.log(_WIDTH_RATIO)).exp()
    return widest.minimum(_SHIFTED_WIDTH * ratio**3)
