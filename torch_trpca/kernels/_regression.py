"""The weighted regression of many rows on one design, and the scale of its residuals.

Values are `(b, d, n)`: d rows of n entries. A design is `(b, p, n)`, and coefficients `(b, p, d)`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS, Communicator
from .._runtime.devices import upload
from .._runtime.fusion import fusable, fused_spans
from ._linalg import conjugate_gradients, row_pairs, solve_positive
from ._products import minus_product
from ._statistics import kth_smallest, sorted_values

# From residuals in widths, which it may overwrite, and a mask: the weights and the influence.
Loss = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]

SCALE_QUANTILE = 0.15  # of |residual|; it stays among the clean entries at up to 80% outliers
GAUSSIAN_QUANTILE = 0.189  # that quantile of |N(0, 1)|
_FEW_UNKNOWNS = 4


class Rows(NamedTuple):
    """What is regressed, and how its residuals are weighted."""

    values: Tensor
    observed: Tensor | None  # 1 or 0, or any other factor for each entry's weight
    loss: Loss
    widths: Tensor  # `(b, d)`, in the unit of the fit
    # `(b, d)` and `(b, 1, n)`, which divide the values.
    units: tuple[Tensor, Tensor | None] | None = None

    def part(self, run: slice, columns: slice) -> "Rows":
        observed = None if self.observed is None else self.observed[:, run, columns]
        units = None
        if self.units is not None:
            own, across = self.units
            units = own[:, run], None if across is None else across[:, :, columns]
        return Rows(self.values[:, run, columns], observed, self.loss, self.widths[:, run], units)


def residual_scale(
    magnitudes: Tensor, valid: Tensor | None = None, interpolated: Tensor | float = 0.0
) -> Tensor:
    """Estimate the noise's deviation from |residuals|, along the last axis; 0 if none is valid.

    It is their low quantile, after the share that is `interpolated`: matched by any fit.
    """
    share, length = SCALE_QUANTILE + (1 - SCALE_QUANTILE) * interpolated, magnitudes.shape[-1]
    if valid is None:
        assert isinstance(share, float)
        return kth_smallest(magnitudes, min(int(share * length) + 1, length)) / GAUSSIAN_QUANTILE
    count = valid.sum(-1).expand(magnitudes.shape[:-1])
    position = (share * count).long().minimum(count - 1).clamp_min(0).unsqueeze(-1)
    found = sorted_values(magnitudes.where(valid, math.inf)).gather(-1, position).squeeze(-1)
    return found.nan_to_num(posinf=0) / GAUSSIAN_QUANTILE


def smooth_residual_scale(magnitudes: Tensor, valid: Tensor | None = None) -> Tensor:
    """`residual_scale` as the mean of the lowest ones, of which that quantile is the middle.

    A quantile's whole gradient falls on one entry, and rounding decides on which.
    """
    count = torch.full_like(magnitudes[..., :1], magnitudes.shape[-1])
    if valid is not None:
        magnitudes, count = magnitudes.where(valid, math.inf), valid.sum(-1, keepdim=True)
    count = (2 * SCALE_QUANTILE * count).long().clamp_min(1)
    total = sorted_values(magnitudes).nan_to_num(posinf=0).cumsum(-1).gather(-1, count - 1)
    return (total / count).squeeze(-1) / GAUSSIAN_QUANTILE


def weigh_rows(rows: Rows, design: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's weight, and its influence: that times its residual, in widths."""
    inverse = rows.widths.reciprocal().unsqueeze(2)
    factor = coefficients.mT * inverse
    if rows.units is not None:
        own, across = rows.units
        inverse = inverse / own.unsqueeze(2)
        inverse = inverse if across is None else inverse * across.reciprocal()
    scaled = minus_product(rows.values * inverse, factor, design, overwrite=True)
    return rows.loss(scaled, rows.observed)


def regress_rows(
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    penalty: Tensor,
    pull: Tensor | None = None,
    *,
    steps: int | None = None,
    communicator: Communicator = SINGLE_PROCESS,
) -> Tensor:
    """Take one step of reweighted least squares in every row, and return the coefficients' change.

    With B the design, W a row's weights and r its residuals, the change c solves
    `(B W Bᵀ + penalty) c = B W r + pull`. The penalty is `(b, p, p)`, or `(b, p, p, d)` for one per
    row. That costs p² an entry. Given `steps`, so many of conjugate gradients are taken instead, at
    p each, which suits an orthonormal design. A communicator's processes share out the columns.
    """
    if steps is not None:
        weights, influence = _weigh(rows, design, coefficients)
        target = communicator.sum(design @ influence.mT) * rows.widths.unsqueeze(1)
        target = target if pull is None else target + pull
        return _descend(design, weights, target, penalty, steps, communicator)
    batch, unknowns, count = design.shape
    sums: list[Tensor] = []
    for columns in fused_spans(count, batch * unknowns**2, design.device):  # the pairs are as large
        terms = _normal_equations(rows, design, coefficients, columns)
        sums = [total + term for total, term in zip(sums, terms)] if sums else terms
    gram = _unpacked(communicator.sum(sums[0]), unknowns)
    target = communicator.sum(sums[1]) * rows.widths.unsqueeze(1)
    target = target if pull is None else target + pull
    return solve_rows(gram, target.unsqueeze(2), penalty).squeeze(2)


def _normal_equations(
    rows: Rows, design: Tensor, coefficients: Tensor, columns: slice
) -> list[Tensor]:
    """Return what some columns add to each row's packed Gram matrix, and to its target."""
    design = design[:, :, columns]
    pairs, grams, targets = _distinct_pairs(design), [], []
    for run in fused_spans(coefficients.shape[2], design[:, 0].numel(), design.device):
        weights, influence = _weigh(rows.part(run, columns), design, coefficients[:, :, run])
        grams.append(torch.bmm(pairs, weights.mT))
        targets.append(torch.bmm(design, influence.mT))
    return [torch.cat(grams, 2), torch.cat(targets, 2)]


def weighted_grams(design: Tensor, weights: Tensor) -> Tensor:
    """Return B W Bᵀ for each row of the weights: `(b, p, p, d)`."""
    return _unpacked(torch.bmm(_distinct_pairs(design), weights.mT), design.shape[1])


def solve_rows(grams: Tensor, targets: Tensor, penalty: Tensor) -> Tensor:
    """Solve the rows' normal equations, `(b, p, p, d)` and `(b, p, k, d)`, or give 0."""
    system = grams + (penalty if penalty.ndim == 4 else penalty.unsqueeze(3))
    system.diagonal(dim1=1, dim2=2).mul_(1 + 64 * torch.finfo(grams.dtype).eps)
    return solve_positive(system, targets).nan_to_num(0.0, 0.0, 0.0)


_weigh = fusable(dynamic=True)(weigh_rows)


def _descend(
    design: Tensor,
    weights: Tensor,
    target: Tensor,
    penalty: Tensor,
    steps: int,
    communicator: Communicator,
) -> Tensor:
    def times_gram(change: Tensor) -> Tensor:
        image = communicator.sum(design @ (change.mT @ design).mul_(weights).mT)
        return torch.baddbmm(image, penalty, change)

    # This is the exact inverse where a row's weights are all equal to the mean.
    mean_weight = communicator.sum(weights.mean((1, 2), keepdim=True)) / communicator.size
    identity = torch.eye(design.shape[1], dtype=torch.float64, device=design.device)
    inverse = torch.linalg.inv_ex(penalty.double() + mean_weight * identity).inverse.to(
        design.dtype
    )
    return conjugate_gradients(times_gram, target, inverse.bmm, steps, (1,))


def _distinct_pairs(design: Tensor) -> Tensor:
    """Gram matrices are symmetric, so each row meets only those up to half way round from it."""
    size = design.shape[1]
    if size <= _FEW_UNKNOWNS:
        return row_pairs(design)
    shifted = torch.cat([design, design], 1).unfold(1, size, 1)[:, : size // 2 + 1].mT
    return (shifted * design.unsqueeze(1)).flatten(1, 2)


def _unpacked(grams: Tensor, size: int) -> Tensor:
    if size > _FEW_UNKNOWNS:
        grams = grams.index_select(1, upload(_pair_places(size), grams.device))
    return grams.unflatten(1, (size, size))


@functools.cache
def _pair_places(size: int) -> np.ndarray:
    """Where `_distinct_pairs` puts each entry of a flattened Gram matrix."""
    i, j = np.indices((size, size))
    ahead, behind = (j - i) % size, (i - j) % size
    return np.where(ahead <= behind, ahead * size + i, behind * size + j).flatten()
