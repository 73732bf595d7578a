"""Many small robust regressions on one design."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._linalg import row_pairs, solve_positive
from ._statistics import quantile, subsample
from ._weights import biweight

SPREAD_QUANTILE = 0.3  # of |residual|; it stays among the clean entries at 60% outliers
WIDTH_PER_SPREAD = 8.5  # 3.3 deviations of Gaussian noise

_SPREAD_SAMPLE = 256
_MOST_PAIRS = 1 << 22
_MANY_SYSTEMS = 512
_HUBER_GAIN, _HUBER_WIDTH = 1.4, 1.5


def spread_of(residuals: Tensor, observed: Tensor | None) -> Tensor:
    """Return a low quantile of each row's magnitudes, or 0 if none is observed: `(t,)`."""
    valid = None if observed is None else subsample(observed, 8 * _SPREAD_SAMPLE)
    magnitudes = subsample(residuals, _SPREAD_SAMPLE * (1 if valid is None else 8)).abs()
    return quantile(magnitudes, SPREAD_QUANTILE, valid).nan_to_num(posinf=0)


def biweight_regression(
    design: Tensor,
    values: Tensor,
    observed: Tensor | None,
    start: Tensor,
    narrowing: Sequence[float],
    prior: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Fit each row of `values`, `(t, m)`, by the rows of `design`, `(p, m)`, from `start`.

    Both are in units of the least width. Each round weights a row's residuals at its `narrowing`
    times their spread, and adds `prior`, `(p, p)`, to the normal equations. Returns the
    coefficients `(t, p)`, and the width that each row's last residuals call for.
    """
    grams = _weighted_grams(design)
    identity = torch.eye(len(design), dtype=design.dtype, device=design.device)
    coefficients = start
    for k, multiple in enumerate(narrowing):
        residuals = torch.addmm(values, coefficients, design, alpha=-1)
        spread = spread_of(residuals, observed).unsqueeze(1)
        width = (multiple * spread).clamp_min(1)
        weights, influence = biweight(residuals / width, observed)
        # Solving for the change lets later rounds undo the damping and the rounding.
        gram = torch.addcmul(1e-4 * identity, grams(weights), 1 + 1e-5 * identity)
        negative_gradient = influence @ design.mT * width
        if prior is not None:
            # While the width is large, a weak row of the design could latch on to outliers.
            stiffness = width.square() if k < len(narrowing) // 2 else torch.ones_like(width)
            gram = torch.addcmul(gram, stiffness.unsqueeze(2), prior)
            negative_gradient = torch.addcmul(
                negative_gradient, stiffness, coefficients @ prior, value=-1
            )
        coefficients = coefficients + _solve(gram, negative_gradient)
    return coefficients, WIDTH_PER_SPREAD * spread.squeeze(1)


def _weighted_grams(design: Tensor) -> Callable[[Tensor], Tensor]:
    size = len(design)
    if size * design.numel() > _MOST_PAIRS:
        return lambda weights: (weights.unsqueeze(1) * design) @ design.mT
    pairs = row_pairs(design).mT
    return lambda weights: (weights @ pairs).view(-1, size, size)


def _solve(grams: Tensor, targets: Tensor) -> Tensor:
    if len(grams) > _MANY_SYSTEMS:
        found = solve_positive(grams.movedim(0, 2)[None], targets.mT[None, :, None])[0, :, 0].mT
    else:
        found = torch.linalg.solve_ex(grams, targets.unsqueeze(2)).result.squeeze(2)
    return found.nan_to_num(0.0, 0.0, 0.0)


def huber_regression(
    curves: Tensor, values: Tensor, observed: Tensor | None, limit: float, steps: int
) -> Tensor:
    """Fit each column of `values`, `(t, n)`, by orthogonal `curves` of mean square 1, `(p, t)`.

    Residuals are clipped at a width that starts at `limit` and follows each column's own. A step
    is two products and solves no system, so this suits millions of columns. Returns `(p, n)`.
    """
    size, length = curves.shape
    count = values.new_full((), length) if observed is None else observed.sum(0).to(values.dtype)
    # A column with few entries would overshoot.
    rate = count.clamp_min(min(2 * size - 1, length)).reciprocal()
    found = curves @ values.clamp(-limit, limit) * rate
    width = values.new_full((), limit)
    for step in range(steps):
        clipped = torch.addmm(values, curves.mT, found, alpha=-1).clamp_(-width, width)
        clipped = clipped if observed is None else clipped.mul_(observed)
        found.addcmul_(curves @ clipped, rate, value=_HUBER_GAIN if step else 1)
        width = clipped.abs_().sum(0).mul_(_HUBER_WIDTH / count.clamp_min(1))
    return found
