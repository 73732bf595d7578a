"""The scale of residuals among which most may be outliers."""

import math

import torch
from torch import Tensor

from ._backends import fused
from ._statistics import order_statistic, sorted_values

SCALE_QUANTILE = 0.15  # of |residual|; it stays among the clean entries at up to 80% outliers
GAUSSIAN_QUANTILE = 0.189  # that quantile of |N(0, 1)|
# With these, `low_mean` is a `residual_scale` whose gradient does not all fall on one entry.
SMOOTH_SCALE = 2 * SCALE_QUANTILE, GAUSSIAN_QUANTILE
_FARTHEST = 1e20
_ROUNDING = 1e-9  # keeps a whole position from being rounded down


@fused
def residual_magnitudes(
    values: Tensor,
    design: Tensor,
    coefficients: Tensor,
    unit: Tensor | None = None,
    across: Tensor | None = None,
    /,
) -> Tensor:
    """Return |values − coefficientsᵀ design|, `(b, d, n)`, with the units that `Rows` has."""
    values = values if unit is None else values / unit.unsqueeze(2)
    values = values if across is None else values / across
    return torch.baddbmm(values, coefficients.mT, design, alpha=-1).abs().clamp_max(_FARTHEST)


def residual_scale(
    magnitudes: Tensor, valid: Tensor | None = None, interpolated: Tensor | float = 0.0
) -> Tensor:
    """Estimate the noise's deviation from |residuals|, along the last axis; 0 if none is valid.

    It is their low quantile, after the share that is `interpolated`: matched by any fit.
    """
    return low_quantile(magnitudes, valid, SCALE_QUANTILE, GAUSSIAN_QUANTILE, interpolated)


@fused
def low_quantile(
    values: Tensor, valid: Tensor | None, share: float, divisor: float, skipped: Tensor | float, /
) -> Tensor:
    """A quantile of what is left when the lowest share is `skipped`, over a divisor; or 0."""
    share_in_all = share + (1 - share) * (
        skipped.double() if isinstance(skipped, Tensor) else skipped
    )
    length = values.shape[-1]
    position: Tensor | int
    if valid is None and not isinstance(share_in_all, Tensor):
        position = min(int(share_in_all * length + _ROUNDING), length - 1)
    else:
        count = _count(values, valid)
        position = (share_in_all * count + _ROUNDING).minimum(count - 1).long().clamp_min(0)
    return order_statistic(values, valid, position).nan_to_num(posinf=0) / divisor


@fused
def low_mean(values: Tensor, valid: Tensor | None, share: float, divisor: float, /) -> Tensor:
    """The mean of the lowest share of the valid entries, over a divisor; or 0."""
    count = (share * _count(values, valid)).long().clamp_min(1).expand(values.shape[:-1])
    ordered = sorted_values(values if valid is None else values.where(valid, math.inf))
    totals = ordered.nan_to_num(posinf=0).cumsum(-1).gather(-1, count[..., None] - 1)
    return totals[..., 0] / count / divisor


def _count(values: Tensor, valid: Tensor | None) -> Tensor:
    if valid is None:
        return values.new_full((), values.shape[-1], dtype=torch.float64)
    return valid.sum(-1).double()
