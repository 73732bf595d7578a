"""Correntropy's Gaussian weights, and the choice of their width."""

import torch
from torch import Tensor

from .._runtime.tracing import can_write_in_place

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
    if torch.compiler.is_compiling() and scaled.dtype == torch.float32:
        scaled = torch.where(scaled.abs() < _FARTHEST, scaled, _FARTHEST)  # cheaper than a clamp
        weights = _quick_exp(-scaled * scaled)
        return weights, weights * scaled
    scaled = scaled.clamp(-_FARTHEST, _FARTHEST)
    weights = torch.addcmul(zero, scaled, scaled, value=-1).exp()
    return weights, weights * scaled


def correntropy(scaled: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """`gaussian_weights` as a regression's loss."""
    weights, influence = gaussian_weights(scaled)
    return (weights, influence) if observed is None else (weights * observed, influence * observed)


def _quick_exp(x: Tensor) -> Tensor:
    """exp on [−31, 0], to 2e-6, in a dozen multiplications: a fused kernel's own takes far more."""
    part = x * (1 / 16)
    value = part * (1 / 720) + 1 / 120
    for coefficient in (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        value = value * part + coefficient
    return value.square().square().square().square()


def choose_sigma(magnitudes: Tensor, median: Tensor, widest: Tensor) -> Tensor:
    """Choose σ for |residuals|, `(b, n)` → `(b,)`: the widest that still keeps outliers out.

    Four medians suit Gaussian noise but would lock out a picture's edges. So σ rises from there,
    to `widest` at most, until the weighted variance grows as it does when outliers make up half
    of it: they add in proportion to σ³, while noise levels off.
    """
    steps = torch.arange(_CANDIDATES, device=median.device, dtype=median.dtype)
    widths = median.unsqueeze(1) * (_NARROWEST * _WIDTH_RATIO**steps)
    squares = (magnitudes.unsqueeze(1) / widths.unsqueeze(2)).clamp_max_(_FARTHEST).square_()
    variance = squares.neg().exp_() * squares
    slope = 2 * (variance * squares).sum(2) / variance.sum(2).clamp_min_(1e-6)
    # Interpolating keeps the width continuous in the data.
    passed = (2 * (_OUTLIER_SLOPE - slope[:, 1:]) + 0.5).clamp_(0, 1).cummin(1).values.sum(1)
    narrowest = widths[:, 0]
    return torch.maximum(narrowest, torch.minimum(narrowest * _WIDTH_RATIO**passed, widest))
