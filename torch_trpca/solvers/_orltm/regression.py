"""ORLTM's robust regressions of many rows on one design."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels._formulas import formula
from ...kernels._regression import regress_rows
from ...kernels._scales import residual_magnitudes, residual_scale
from ...kernels._statistics import subsample
from ...kernels._weighing import Rows
from ...kernels._weights import biweight

# A stream's state follows the noise by this quantile of |residual|, its spread.
SPREAD_QUANTILE, _GAUSSIAN_SPREAD = 0.3, 0.385
WIDTH_PER_SPREAD = 8.5  # 3.3 deviations of Gaussian noise

_SPREAD_SAMPLE = 256
_DAMPING = 1e-4
_HUBER_GAIN, _HUBER_WIDTH = 1.4, 1.5


def spread_of(residuals: Tensor, observed: Tensor | None, interpolated: float = 0.0) -> Tensor:
    """Return each row's spread, or 0 if nothing is observed: `(t,)`."""
    valid = None if observed is None else subsample(observed, 8 * _SPREAD_SAMPLE)
    magnitudes = subsample(residuals, _SPREAD_SAMPLE * (1 if valid is None else 8)).abs()
    return _GAUSSIAN_SPREAD * residual_scale(magnitudes, valid, interpolated)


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
    damping = _DAMPING * torch.eye(len(design), dtype=design.dtype, device=design.device)[None]
    count = _SPREAD_SAMPLE * (1 if observed is None else 8)
    few, their_design = (subsample(part, count)[None] for part in (values, design))
    valid = None if observed is None else subsample(observed, count)[None]
    design, values, coefficients = design[None], values[None].contiguous(), start.mT[None]
    observed, prior = (None if part is None else part[None] for part in (observed, prior))
    for k, multiple in enumerate(narrowing):
        scale = residual_scale(residual_magnitudes(few, their_design, coefficients), valid)
        width, stiffness = _width_and_stiffness(scale, multiple, k < len(narrowing) // 2)
        rows, held = Rows(values, observed, biweight, width), None if prior is None else stiffness
        coefficients = coefficients + regress_rows(
            rows, design, coefficients, damping, None, prior, held
        )
    return coefficients[0].mT, WIDTH_PER_SPREAD * _GAUSSIAN_SPREAD * scale[0]


@formula
def _width_and_stiffness(scale: Tensor, multiple: float, early: bool) -> tuple[Tensor, Tensor]:
    """While the width is large, a weak row of the design could latch on to outliers."""
    width = (multiple * _GAUSSIAN_SPREAD * scale).clamp_min(1)
    return width, width.square() if early else width.clamp_max(1)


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
