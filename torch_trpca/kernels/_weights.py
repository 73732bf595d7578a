"""Tukey's biweight, and the choice of its width."""

import torch
from torch import Tensor

from .._runtime.tracing import can_write_in_place
from ._statistics import quantile

LOW_QUANTILE = 0.15  # stays among the clean entries at up to about 80% outliers
GAUSSIAN_LOW_QUANTILE = 0.189  # that quantile of |N(0, 1)|
FIRST_WIDTH = 100.0  # in typical magnitudes of the data

_NARROWEST, _WIDTH_RATIO = 12.0, 1.35
_SHIFTED_WIDTH = 3.5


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


def best_width(residuals: Tensor, tolerance: float, candidates: int) -> Tensor:
    """Choose a width for magnitudes in units of their low quantile: `(b, n)` → `(b,)`.

    The fit's variance at a width is E[ψ²] / E[ψ′]². Many outliers near zero call for a narrow
    width, but a wide one is less apt to lock out entries that the model has yet to learn. So this
    takes the widest whose variance is within about `tolerance` times the best, and interpolates.
    """
    widths = _NARROWEST * _WIDTH_RATIO ** torch.arange(candidates, device=residuals.device)
    widths = widths.to(residuals.dtype)
    squares = (residuals.unsqueeze(1) / widths.unsqueeze(1)).square_().clamp_max_(1)
    root = 1 - squares
    weights = root.square()
    slope = torch.addcmul(weights, root, squares, value=-4).mean(2).clamp_min_(1e-3)
    variance = (weights.square_().mul_(squares).mean(2) + 1e-12) * (widths / slope).square()
    from_here_on = variance.flip(1).cummin(1).values
    excess = from_here_on / from_here_on[:, -1:] - 1
    steps = (1.5 - excess / (tolerance - 1)).clamp(0, 1).sum(1) - 1
    # One-sided outliers can shift the fit so that all clean residuals are equal. Their median is
    # then as small as their low quantile, and only a far narrower width influence the fit back.
    ratio = quantile(residuals, 0.5) / quantile(residuals, LOW_QUANTILE)
    shifted = _SHIFTED_WIDTH * ratio.nan_to_num(10.0).clamp_max(10) ** 3
    return torch.minimum(_NARROWEST * _WIDTH_RATIO**steps, shifted)
