"""Reweighted least squares for many rows on one design, in the shapes of `_weighing.py`."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS, Communicator
from .._runtime.devices import constant, spans, upload
from ._backends import fused
from ._batches import per_member
from ._linalg import conjugate_gradients, row_pairs, solve_positive
from ._weighing import Rows, row_sums, weigh_rows

_FEW_UNKNOWNS = 4


@fused
def regress_rows(
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    penalty: Tensor,
    prior_term: Tensor | None = None,
    prior: Tensor | None = None,
    stiffness: Tensor | None = None,
    communicator: Communicator = SINGLE_PROCESS,
    /,
) -> Tensor:
    """Take one step of reweighted least squares in every row, and return the coefficients' change.

    With B the design, W a row's weights and r its residuals, the change c solves
    `(B W Bᵀ + penalty) c = B W r + prior_term`, at p² an entry. A prior draws the coefficients
    to 0, and each row's stiffness, `(b, d)`, multiplies it. Penalty and prior are `(b, p, p)`. A
    communicator's processes share out the columns.
    """
    gram, target = _normal_equations(rows, design, coefficients, communicator)
    if prior is not None and stiffness is not None:
        gram = gram + prior.unsqueeze(3) * stiffness[:, None, None]
        target = target - torch.bmm(prior, coefficients) * stiffness.unsqueeze(1)
    target = target if prior_term is None else target + prior_term
    return solve_rows(gram, target.unsqueeze(2), penalty).squeeze(2)


def regress_nonnegative_rows(
    rows: Rows, design: Tensor, coefficients: Tensor, penalty: Tensor
) -> Tensor:
    """Likewise, by a projected Newton step, which keeps the coefficients at 0 or above."""
    gram, target = _normal_equations(rows, design, coefficients)
    free = (coefficients > 0) | (target > 0)
    gram = gram * (free[:, None] & free[:, :, None])
    return solve_rows(gram, (target * free).unsqueeze(2), penalty).squeeze(2).maximum(-coefficients)


def _normal_equations(
    rows: Rows, design: Tensor, coefficients: Tensor, communicator: Communicator = SINGLE_PROCESS
) -> tuple[Tensor, Tensor]:
    """B W Bᵀ, `(b, p, p, d)`, and B W r, `(b, p, d)`."""
    _, unknowns, count = design.shape
    sums: list[Tensor] = []
    for columns in spans(count, unknowns**2, design.device):  # the pairs are as large
        part, own = (
            (rows, design)
            if columns == slice(0, count)
            else (rows.part(slice(None), columns), design[:, :, columns])
        )
        terms = row_sums(part, own, coefficients, _distinct_pairs(own), own)[:2]
        sums = [total + term for total, term in zip(sums, terms)] if sums else list(terms)
    return _unpacked(communicator.sum(sums[0]), unknowns), communicator.sum(sums[1])


def weighted_grams(design: Tensor, weights: Tensor) -> Tensor:
    """Return B W Bᵀ for each row of the weights: `(b, p, p, d)`."""
    return _unpacked(torch.bmm(_distinct_pairs(design), weights.mT), design.shape[1])


def solve_rows(grams: Tensor, targets: Tensor, penalty: Tensor) -> Tensor:
    """Solve the rows' normal equations, `(b, p, p, d)` and `(b, p, k, d)`, or give 0."""
    system = grams + (penalty if penalty.ndim == 4 else penalty.unsqueeze(3))
    system.diagonal(dim1=1, dim2=2).mul_(1 + 64 * torch.finfo(grams.dtype).eps)
    return solve_positive(system, targets).nan_to_num(0.0, 0.0, 0.0)


def descend_rows(
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    penalty: Tensor,
    prior_term: Tensor,
    steps: int,
    communicator: Communicator,
) -> Tensor:
    """`regress_rows` by conjugate gradients, at p an entry and step, for an orthonormal design."""
    weights, influence = weigh_rows(rows, design, coefficients)
    target = communicator.sum(design @ influence.mT) * rows.widths.unsqueeze(1) + prior_term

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


def best_subset_fits(
    errors: Tensor, observed: Tensor | None, design: Tensor, keys: Tensor, noise: Tensor
) -> Tensor:
    """Fit each row exactly through subsets of its entries, and return the best fit's coefficients.

    The design is orthonormal. A row of positive `keys`, `(subsets, n)`, picks the p observed
    entries at which it is largest. The loss is log(|residual| + noise), and 0 competes too.
    """
    (batch, size, _), unknowns, found = errors.shape, design.shape[1], []
    ridge = 1e-7 * constant(torch.eye, unknowns, like=errors)[None]
    present = torch.ones_like(errors) if observed is None else observed.to(errors.dtype)
    for run in spans(size, batch * keys.numel(), errors.device):
        seen, error = present[:, run, None], errors[:, run, None].clamp(-1e12, 1e12)
        chosen = torch.zeros_like(draw := keys * seen).scatter_(3, draw.topk(unknowns).indices, 1)
        chosen[:, :, 0] = 0
        grams = weighted_grams(design, chosen.flatten(1, 2))
        targets = design @ (chosen * error).flatten(1, 2).mT
        fits = solve_rows(grams, targets.unsqueeze(2), ridge)[:, :, 0]
        left = (error - (fits.mT @ design).view_as(chosen)).abs_()
        losses = left.add_(per_member(noise, left) + 1e-30).log_().mul_(seen).sum(3)
        best = losses.argmin(2)[:, None, :, None].expand(-1, unknowns, -1, 1)
        found.append(fits.unflatten(2, (-1, len(keys))).gather(3, best).squeeze(3))
    return torch.cat(found, 2)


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
