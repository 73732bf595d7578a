"""Algorithms 2 to 5 of Grotheer, Li, Ma, Needell and Qin: basic, accelerated and stochastic.

The objective F is (17) for measurements, (18) for completion, or the user's own. The paper takes a
constant step γ, or one from a line search. X starts at 0, from where a large hole may stay empty.

Erratum that is corrected here:
- The loop ends once X changes little in one step, but one stochastic step may draw only terms
  that already fit. So the change is remembered for about one pass through the terms.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._batches import per_member
from ...kernels._linalg import orthonormal_rows
from ...kernels._spectral import truncate_spectrum
from ...kernels._statistics import square_sum
from ...kernels._tubes import from_slices, to_slices
from ...tensors._sampling import draw_normal, generator
from .objectives import Objective, Settings

STEPS = 500  # Section 5.1
_ROUNDING = 30  # epsilons: a full SVD moves X by nearly so much, even at the answer


class State(NamedTuple):
    """Tensors are `(b, m, n, tube)` in the objective's unit, and scalars are `(b,)`."""

    x: Tensor
    y: Tensor  # where the next gradient is taken: X, or X with momentum
    nesterov: Tensor  # λ
    step_size: Tensor  # the last γ
    residual: Tensor
    slack: Tensor


class Iteration(NamedTuple):
    objective: Objective
    shape: tuple[int, ...]
    settings: Settings

    def start(self, x0: Tensor | None) -> State:
        unit = self.objective.unit
        x = unit.new_zeros(len(unit), *self.shape) if x0 is None else x0
        one = x.new_ones(len(x))
        return State(x, x, one, 1e-3 * one, one, _ROUNDING * torch.finfo(x.dtype).eps * one)

    def step(self, state: State, k: int, step_scale: Tensor | None) -> State:
        rank, accelerated, batch_size, step_size, transform, seed = self.settings
        F = self.objective
        share = min(1, (batch_size or F.terms) / F.terms)
        if batch_size and share < 1:  # Algorithms 4 and 5: some terms stand in for F (13)
            F = F.sample(generator(seed, "terms", k), batch_size)

        G, _ = F.negative_gradient(state.y.clone())
        if step_size is None:  # the exact line search, which for completion gives γ = 1
            curvature = F.curvature(G.clone(), state.step_size)
            usable = curvature > torch.finfo(G.dtype).tiny ** 0.5
            gamma = (square_sum(G) / curvature.where(usable, 1)).where(usable, state.step_size)
        else:
            gamma = torch.full_like(state.step_size, step_size) * F.gain**2
        Z = state.y + per_member(gamma if step_scale is None else gamma * step_scale, G) * G
        bounded = square_sum(Z.detach()).isfinite()  # an SVD would raise once X has diverged
        Z = Z.where(per_member(bounded, Z), state.x)

        # Algorithm 2: X = H_r(Z) keeps the r largest singular tubes (6) of the t-SVD, Algorithm 1
        X = from_slices(truncate_spectrum(to_slices(Z, transform), rank), Z.shape[-1], transform)

        Y, nesterov = X, (1 + (1 + 4 * state.nesterov.square()).sqrt()) / 2
        if accelerated and batch_size is None:  # Algorithm 3
            Y = X + per_member((state.nesterov - 1) / nesterov, X) * (X - state.x)

        with torch.no_grad():
            change = (square_sum(X - state.x) / square_sum(X).clamp_min(1e-30)).sqrt()
            change = torch.maximum(change.where(bounded, torch.nan), (1 - share) * state.residual)
        return State(X, Y, nesterov, gamma, change, state.slack)

    def factors(self, state: State) -> tuple[Tensor, Tensor]:
        """X's slices as products. Unlike an SVD, subspace iteration always has a gradient."""
        slices = to_slices(state.x, self.settings.transform)
        rows = draw_normal(generator(0, "factors"), (self.settings.rank, self.shape[1]), slices)
        for _ in range(2):
            rows = orthonormal_rows(orthonormal_rows(rows @ slices.mH) @ slices)
        return slices @ rows.mH, rows
