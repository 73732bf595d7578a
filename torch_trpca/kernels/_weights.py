"""Robust losses, as weights for least squares, and the choice of the biweight's width."""

import torch
from torch import Tensor

from .._runtime.tracing import can_write_in_place
from ._regression import SCALE_QUANTILE
from ._statistics import quantile

# A convex start's width begins at this quantile of |residual|, and falls to this share in a step.
CONVEX_CLIP, CONVEX_DECAY = 0.75, 0.75

_NARROWEST, _WIDTH_RATIO, _CANDIDATES = 2.27, 1.35, 8  # in residual scales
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


def square_root(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Like `huber`, for a loss of √|u| beyond the width, which is half way to the biweight."""
    scaled = scaled.clamp(-_FARTHEST, _FARTHEST)
    weights = scaled.abs().clamp_min(1).rsqrt() ** 3
    weights = weights if observed is None else weights * observed
    return weights, weights * scaled


def best_width(residuals: Tensor, valid: Tensor | None, tolerance: float) -> Tensor:
    """Choose a width for the valid magnitudes, in units of their scale: `(b, n)` → `(b,)`.

    The fit's variance at a width is E[ψ²] / E[ψ′]². Many outliers near zero call for a narrow
    width, but a wide one is less apt to lock out entries that the model has yet to learn. So this
    takes the widest whose variance is within about `tolerance` times the best, and interpolates.
    """
    widths = _NARROWEST * _WIDTH_RATIO ** torch.arange(_CANDIDATES, device=residuals.device)
    widths = widths.to(residuals.dtype)
    residuals = residuals.clamp_max(_FARTHEST)
    residuals = residuals if valid is None else residuals.where(valid, _FARTHEST)
    squares = (residuals.unsqueeze(1) / widths.unsqueeze(1)).square_().clamp_max_(1)
    root = 1 - squares
    weights = root.square()
    slope = torch.addcmul(weights, root, squares, value=-4).mean(2).clamp_min_(1e-4)
    variance = (weights.square_().mul_(squares).mean(2) + 1e-12) * (widths / slope).square()
    from_here_on = variance.flip(1).cummin(1).values
    excess = from_here_on / from_here_on[:, -1:] - 1
    steps = (1.5 - excess / (tolerance - 1)).clamp(0, 1).sum(1) - 1
    # One-sided outliers can shift the fit so that all clean residuals are equal. Their median is
    # then as small as their low quantile, and only a far narrower width draws the fit back.
    low, median = (quantile(residuals, share, valid) for share in (SCALE_QUANTILE, 0.5))
    ratio = (median / low).nan_to_num(10.0).clamp_max(10)
    return torch.minimum(_NARROWEST * _WIDTH_RATIO**steps, _SHIFTED_WIDTH * ratio**3)
