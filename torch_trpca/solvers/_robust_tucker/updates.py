"""Weighted least squares for one factor, and for the core."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels import fold
from ...kernels._fibers import fiber_design
from ...kernels._formulas import formula
from ...kernels._linalg import conjugate_gradients, row_pairs, whitener
from ...kernels._products import contract_leading
from ...kernels._statistics import square_sum
from ...kernels._tucker import refit_basis, regress_core
from ...kernels._weighing import Rows, column_sums, weigh_rows
from ...kernels._weights import biweight
from ...tensors._sampling import others
from .sample import ModeSample
from .state import State

LOW_RANK = 8  # beyond it, rows are solved by conjugate gradients
_GRADIENT_STEPS = 3
_DAMPING = 1e-5
_OVER_RELAXATION = 1.5  # reweighting for the L1 loss takes steps that are too short


def refit_factor(
    state: State, sample: ModeSample, design: Tensor, rows: Rows, variance: Tensor
) -> tuple[State, Tensor, Tensor]:
    """Regress a mode's slices. Also return the norm of L's move, and each slice's largest.

    Each row's prior is the rows' own distribution, whose covariance is I / d, so `variance` is d
    times the noise's. The L1 loss bounds a residual's influence but not a fiber's: one that had a
    component to itself would be matched, outliers and all. Moves within the basis do not count,
    since core and factors drift toward their samples for ever.
    """
    is_l1, basis = rows.loss is not biweight, state.bases[sample.mode]
    basis, turn, moved, largest = refit_basis(
        rows,
        design,
        basis,
        variance,
        _DAMPING * sample.share,
        _OVER_RELAXATION if is_l1 else 1.0,
        is_l1,
        None if design.shape[1] <= LOW_RANK else _GRADIENT_STEPS,
        sample.across_fibers,
        sample.across_slices,
    )
    return state.with_basis(sample.mode, basis, turn), moved, sample.across_fibers.max(largest)


def core_step(
    state: State, sample: ModeSample, design: Tensor, rows: Rows
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums of the weights and of ψ², and the core's change. A low rank forms no weights."""
    basis, rest = state.bases[sample.mode], others(state.rank, sample.mode)
    if basis.shape[1] > LOW_RANK or math.prod(rest) > LOW_RANK**2:
        weights, influence = weigh_rows(rows, design, basis)
        psi = influence * rows.widths.unsqueeze(2)
        return weights.sum((1, 2)), square_sum(psi), _core_change(state, sample, weights, psi)
    pairs = pad(row_pairs(basis), (0, 0, 1, 0), value=1 / basis.shape[2])
    moments, psi, squares = column_sums(rows, design, basis, pairs, basis)
    mean, design = moments[:, :1], fiber_design(state.bases, sample.fibers)
    change = regress_core(design, psi, moments[:, 1:], mean, _DAMPING, 2, sample.communicator)
    return *_totals(mean, basis.shape[2], squares), fold(change, sample.mode, state.rank)


@formula
def _totals(mean_weights: Tensor, length: int, squares: Tensor) -> tuple[Tensor, Tensor]:
    return (mean_weights * length).sum((1, 2)), squares.sum((1, 2))


def _core_change(state: State, sample: ModeSample, weights: Tensor, psi: Tensor) -> Tensor:
    """Take a few steps of conjugate gradients in the core's unfolding."""
    basis, rest = state.bases[sample.mode], others(state.bases, sample.mode)
    total, transform = sample.communicator.sum, None
    if sample.fibers.grid and math.prod(b.shape[1] for b in rest) > LOW_RANK**2:
        # On all fibers the design is orthonormal as it is, and need not be formed.
        spread, collect = partial(_times, rest), partial(_times, [b.mT for b in rest])
    else:
        design = fiber_design(state.bases, sample.fibers)
        weighted = (design * (weights.mean(1, keepdim=True) + 1e-9).sqrt()).double()
        transform = whitener(weighted, basis.dtype, 1e-6, sample.communicator).to(basis.dtype)
        design = torch.bmm(transform, design)
        spread, collect = partial(torch.bmm, mat2=design), partial(torch.bmm, mat2=design.mT)

    def times_gram(unknowns: Tensor) -> Tensor:
        fitted = torch.bmm(basis.mT, spread(unknowns)).mul_(weights)
        return total(collect(torch.bmm(basis, fitted))).add(unknowns, alpha=_DAMPING)

    target, steps = total(collect(torch.bmm(basis, psi))), 2 + (transform is None)
    change = conjugate_gradients(times_gram, target, None, steps, (1, 2))
    return fold(change if transform is None else change @ transform, sample.mode, state.rank)


def _times(matrices: Sequence[Tensor], rows: Tensor) -> Tensor:
    """Multiply `(b, r, Π m_i)` by the Kronecker product of `(b, m_i, n_i)` matrices."""
    grid = rows.mT.reshape(len(rows), *[matrix.shape[1] for matrix in matrices], -1)
    return contract_leading(grid, matrices).flatten(2)
