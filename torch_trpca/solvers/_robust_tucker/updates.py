"""Weighted least squares for one factor, for the core, or roughly for everything at once."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ...kernels import fold, mode_product, multi_mode_product, unfold
from ...kernels._fibers import fiber_design
from ...kernels._linalg import conjugate_gradients, largest_entries, whitener
from ...kernels._products import contract_leading
from ...kernels._regression import Rows, regress_rows
from ...kernels._subspace import leading_vectors
from ...kernels._weights import biweight
from ...tensors._sampling import others
from .sample import ModeSample
from .state import State

LOW_RANK = 8  # beyond it, rows are solved by conjugate gradients
_GRADIENT_STEPS = 3
_DAMPING = 1e-5
_OVER_RELAXATION = 1.5  # reweighting for a convex loss takes steps that are too short


def refit_factor(
    state: State, sample: ModeSample, design: Tensor, rows: Rows, variance: Tensor
) -> tuple[State, Tensor, Tensor]:
    """Regress a mode's slices. Also return how far that moved L, and each slice at the most."""
    basis, dtype, fibers = state.bases[sample.mode], design.dtype, sample.across_fibers
    precise = design.double()
    transform = whitener(precise, dtype, communicator=fibers)
    design = torch.bmm(transform, precise).to(dtype)
    whitened = torch.linalg.solve_triangular(transform.mT, basis.double(), upper=True).to(dtype)
    if convex := rows.loss is not biweight:
        # Such a loss bounds a residual's influence but not a fiber's: one that had a component to
        # itself would be matched, outliers and all. So fibers count less the higher their leverage.
        trust = (1 - design.square().sum(1, keepdim=True)).clamp_min(1e-3)
        trust = (trust / trust.mean(2, keepdim=True)).expand_as(rows.values)
        rows = rows._replace(observed=trust if rows.observed is None else trust * rows.observed)
    # Each row's prior is the rows' own distribution, whose covariance is I / d.
    root = (transform * (variance * sample.size).sqrt().view(-1, 1, 1)).clamp(-1e6, 1e6).to(dtype)
    prior = torch.bmm(root, root.mT)
    identity = torch.eye(design.shape[1], dtype=dtype, device=design.device)
    penalty = torch.add(prior, identity, alpha=_DAMPING * sample.share)
    steps = None if design.shape[1] <= LOW_RANK else _GRADIENT_STEPS
    change = regress_rows(
        rows, design, whitened, penalty, -prior @ whitened, steps=steps, communicator=fibers
    )
    change = change * _OVER_RELAXATION if convex else change
    state = state.with_factor(sample, basis + torch.bmm(transform.mT, change.double()).to(dtype))
    with torch.no_grad():  # within the span, core and factors pull toward their samples for ever
        basis = state.bases[sample.mode]
        turn = change - sample.across_slices.sum(torch.bmm(change, basis.mT)) @ basis
        moved = turn.square().sum((1, 2)).div_(turn.shape[2] * sample.total_fibers).sqrt_()
    return state, moved, fibers.max(largest_entries(change, design))


def core_change(state: State, sample: ModeSample, weights: Tensor, influence: Tensor) -> Tensor:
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

    target, steps = total(collect(torch.bmm(basis, influence))), 2 + (transform is None)
    change = conjugate_gradients(times_gram, target, None, steps, (1, 2))
    return fold(change if transform is None else change @ transform, sample.mode, state.rank)


def _times(matrices: Sequence[Tensor], rows: Tensor) -> Tensor:
    """Multiply `(b, r, Π m_i)` by the Kronecker product of `(b, m_i, n_i)` matrices."""
    grid = rows.mT.reshape(len(rows), *[matrix.shape[1] for matrix in matrices], -1)
    return contract_leading(grid, matrices).flatten(2)


def projected(
    state: State, sample: ModeSample, design: Tensor, step: Tensor
) -> tuple[State, Tensor]:
    """Add a step to all of L, and cut it to its rank by higher-order orthogonal iteration."""
    moved = torch.baddbmm(step, state.bases[sample.mode].mT, design)
    core, bases = fold(moved, sample.mode, [b.shape[2] for b in state.bases]), list(state.bases)
    for mode, basis in enumerate(bases):
        if basis.shape[1] < basis.shape[2]:  # a square basis only rotates
            later = [
                b if k > mode and b.shape[1] < b.shape[2] else None for k, b in enumerate(bases)
            ]
            matrix = unfold(multi_mode_product(core, later, batch_dims=1), mode, batch_dims=1)
            bases[mode] = leading_vectors(matrix, basis.shape[1]).mT
        core = mode_product(core, bases[mode], mode, batch_dims=1)
    with torch.no_grad():
        turns = [new @ old.mT for new, old in zip(bases, state.bases)]
        change = core - multi_mode_product(state.core, turns, batch_dims=1)
    return state._replace(core=core, bases=tuple(bases)), change
