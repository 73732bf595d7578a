"""The CP factors of a small Tucker tensor, by Levenberg-Marquardt on its core from several starts.

Alternating least squares crawls where components are alike. This does not, and reads no data.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels._cp import gauss_newton, khatri_rao
from ...kernels._linalg import cholesky
from ...tensors._sampling import draw_normal, others
from ...tensors._tucker import TuckerTensor

MOST_UNKNOWNS, _MOST_ENTRIES = 768, 1 << 16  # of a core's factors, and of the core
_STARTS, _MOST_STEPS, _LEAST_GAIN = 4, 60, 1e-3
_FIRST_DAMPING, _EASING, _STIFFENING = 0.3, 0.25, 8.0
_RIDGE = 0.02  # times the misfit; it keeps spare components from growing as they cancel
_EXACT = 1e-5  # of the core


def has_small_core(tucker_rank: Sequence[int], rank: int) -> bool:
    side, modes = max(tucker_rank), len(tucker_rank)
    return modes * rank * side <= MOST_UNKNOWNS and side**modes <= _MOST_ENTRIES


def cp_of_tucker(
    tucker: TuckerTensor, rank: int, unit: Tensor, rng: np.random.Generator
) -> list[Tensor]:
    """For one tensor. Components that an exact fit does not need are 0."""
    core, factors = tucker._flat_parts()
    core, bases = core.double() / unit, []
    for factor in factors:
        basis, triangle = torch.linalg.qr(factor.double())
        core = torch.tensordot(core, triangle[0], ([1], [1]))
        bases.append(basis)
    size = core.norm().clamp_min(1e-100)
    side = max(core.shape)
    core = pad(core / size, [n for d in reversed(core.shape[1:]) for n in (0, side - d)])
    with torch.no_grad():
        needed = _components(core, rank)
        stacked = _best_fit(core, needed, rng)
    if core.requires_grad:  # at the optimum, one more step has its derivative
        stacked = stacked + _step(core, stacked, _misfit(core, stacked), core.new_full((1,), 1e-9))
    stacked = pad(stacked, (0, 0, 0, rank - needed)) * size ** (1 / len(bases))
    return [
        (rows[..., : basis.shape[2]] @ basis.mT).to(unit.dtype)
        for rows, basis in zip(stacked.unbind(1), bases)
    ]


def _components(core: Tensor, rank: int) -> int:
    """No tensor needs more than the product of all its multilinear ranks but the highest."""
    unfoldings = torch.cat([core.movedim(k, 1).flatten(2) for k in range(1, core.ndim)])
    ranks = (torch.linalg.svdvals(unfoldings) > _EXACT).sum(1).sort().values
    return max(1, min(rank, int(ranks[:-1].prod())))


def _best_fit(core: Tensor, rank: int, rng: np.random.Generator) -> Tensor:
    modes, side = core.ndim - 1, core.shape[1]
    stacked = (
        draw_normal(rng, (_STARTS, modes, rank, side), core)
        / (2 * side * rank ** (1 / modes)) ** 0.5
    )
    misfit = _misfit(core, stacked)
    damping = torch.full_like(misfit, _FIRST_DAMPING)
    for _ in range(_MOST_STEPS):
        moved = stacked + _step(core, stacked, misfit, damping)
        new = _misfit(core, moved)
        penalties = [_RIDGE * misfit * own.square().sum((1, 2, 3)) for own in (stacked, moved)]
        gain = 1 - (new + penalties[1]) / (misfit + penalties[0])
        better = gain > 0
        stacked, misfit = moved.where(better.view(-1, 1, 1, 1), stacked), new.where(better, misfit)
        damping = damping * torch.where(better, _EASING, _STIFFENING)
        settled = (gain.abs() < _LEAST_GAIN) & (damping < misfit)
        is_confirmed = (settled & (misfit < 1.01 * misfit.min())).sum() > 1
        if is_confirmed or settled.all() or misfit.min() < _EXACT**2:
            break
    return stacked[misfit.argmin()].unsqueeze(0)


def _errors(core: Tensor, stacked: Tensor) -> Tensor:
    return core - khatri_rao(stacked.unbind(1)).sum(1).view(-1, *core.shape[1:])


def _misfit(core: Tensor, stacked: Tensor) -> Tensor:
    return _errors(core, stacked).detach().flatten(1).square().sum(1)


def _step(core: Tensor, stacked: Tensor, misfit: Tensor, damping: Tensor) -> Tensor:
    errors, rows, ridge = _errors(core, stacked), stacked.unbind(1), _RIDGE * misfit
    slopes = [
        khatri_rao(others(rows, mode)) @ errors.movedim(1 + mode, 1).flatten(2).mT
        for mode in range(len(rows))
    ]
    slope = torch.stack(slopes, 1) - ridge.view(-1, 1, 1, 1) * stacked
    matrix = gauss_newton(stacked)
    matrix.diagonal(dim1=1, dim2=2).add_((damping + ridge).unsqueeze(1))
    return torch.cholesky_solve(slope.flatten(1).unsqueeze(2), cholesky(matrix)).view_as(stacked)
