"""Robust regression of each slice on a fixed design. No slice has a say in another's fit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS
from ..._runtime.devices import upload
from ..._runtime.tracing import is_any
from ...kernels._fibers import take_columns
from ...kernels._formulas import formula
from ...kernels._regression import best_subset_fits, descend_rows, regress_rows
from ...kernels._scales import residual_magnitudes, residual_scale
from ...kernels._statistics import pooling_stride, quantile
from ...kernels._weighing import Loss, Rows
from ...kernels._weights import EFFICIENT_WIDTH, L1_CLIP, NARROWEST, biweight, huber

_FEW_UNKNOWNS, _GRADIENT_STEPS = 16, 4  # beyond so many, conjugate gradients are the cheaper
_L1_STEPS, _MOST_STEPS = 3, 60
_PROBE, _PROBE_PER_UNKNOWN = 128, 8  # the entries on which a slice's residuals are measured
_SUBSETS = 256
_DECAYS = 0.01, 0.7  # the fastest and the slowest fall of a width, in a step
_NOISE_TOLERANCE = 0.1  # of the error that the noise causes


class Regression(NamedTuple):
    """In the shapes of `kernels/_weighing.py`."""

    values: Tensor
    observed: Tensor | None
    design: Tensor  # orthonormal
    penalty: Tensor  # `(b, p, p)`: the noise's variance over the coefficients' covariance
    noise: Tensor  # `(b, 1)`: the least deviation that a slice is taken to have


class Solution(NamedTuple):
    coefficients: Tensor
    widths: Tensor  # `(b, d)`
    moving: Tensor  # `(b, d)`: whether the slice takes another step
    history: list[Tensor]  # each step's largest move of a slice, `(b,)`


def regress(problem: Regression, rng: np.random.Generator) -> Solution:
    """Lead least absolute deviations over to the biweight, and restart what stays in doubt."""
    fitter, (batch, size, _) = _Fitter(problem), problem.values.shape
    coefficients = problem.design.new_zeros((batch, problem.design.shape[1], size))
    history = []
    for _ in range(_L1_STEPS):
        change = fitter.step(coefficients, huber, fitter.spread(coefficients, 0.5))
        coefficients = coefficients + change
        history.append(fitter.moves(change).amax(1))
    widths = NARROWEST * fitter.spread(coefficients, L1_CLIP)
    widths = widths.maximum(fitter.peak * fitter.moves(change))
    found = fitter.polish(Solution(coefficients, widths, widths > 0, history))
    doubtful = fitter.is_outvoted(found.coefficients)
    if problem.design.shape[1] > _FEW_UNKNOWNS or not is_any(doubtful):
        return found
    return _restarted(problem, found, doubtful, rng)


def _restarted(
    problem: Regression, found: Solution, doubtful: Tensor, rng: np.random.Generator
) -> Solution:
    chosen = doubtful.any(0).nonzero()[:, 0]
    observed = None if problem.observed is None else problem.observed[:, chosen]
    fitter = _Fitter(problem._replace(values=problem.values[:, chosen], observed=observed))
    start, widths = found.coefficients[..., chosen], found.widths[:, chosen]
    change = fitter.best_subsets(start, rng) * doubtful[:, None, chosen]
    start, moving = start + change, (change != 0).any(1)
    widths = widths.where(~moving, EFFICIENT_WIDTH * problem.noise)
    again = fitter.polish(Solution(start, widths, moving, found.history))
    parts = (old.index_copy(-1, chosen, new) for old, new in zip(found[:3], again[:3]))
    return Solution._make((*parts, again.history))


class _Fitter:
    def __init__(self, problem: Regression) -> None:
        self._problem, (_, self._unknowns, length) = problem, problem.design.shape
        self._probe = problem
        stride = pooling_stride(length, _PROBE + _PROBE_PER_UNKNOWN * self._unknowns)
        if stride > 1:
            columns = torch.arange(0, length, stride, device=problem.values.device)
            parts = (None if x is None else take_columns(x, columns) for x in problem[:3])
            self._probe = Regression._make((*parts, *problem[3:]))
        counts = observed_counts(problem.values, problem.observed)
        self._interpolated = (self._unknowns / counts.clamp_min(1)).clamp_max(1)
        # A slice's largest change is at most this times its root mean square.
        self.peak = (problem.design.detach().square().sum(1).amax(1, True) * length).sqrt()
        # Directions that a slice's entries leave open stay where they are.
        damping = 64 * torch.finfo(problem.design.dtype).eps
        identity = torch.eye(self._unknowns, dtype=counts.dtype, device=counts.device)
        self._damped = problem.penalty + damping * identity

    def _magnitudes(self, coefficients: Tensor) -> Tensor:
        probe = self._probe
        return residual_magnitudes(
            probe.values.detach(), probe.design.detach(), coefficients.detach()
        )

    def spread(self, coefficients: Tensor, share: float) -> Tensor:
        """A quantile of each slice's |residuals|."""
        found = quantile(self._magnitudes(coefficients), share, self._probe.observed)
        return found.nan_to_num(posinf=0).maximum(self._problem.noise)

    def step(self, coefficients: Tensor, loss: Loss, widths: Tensor) -> Tensor:
        values, observed, design, penalty, _ = self._problem
        rows, prior_term = Rows(values, observed, loss, widths), -torch.bmm(penalty, coefficients)
        if self._unknowns <= _FEW_UNKNOWNS:
            return regress_rows(rows, design, coefficients, self._damped, prior_term)
        steps = _GRADIENT_STEPS
        return descend_rows(
            rows, design, coefficients, self._damped, prior_term, steps, SINGLE_PROCESS
        )

    def moves(self, change: Tensor) -> Tensor:
        """The root mean square of each slice's change."""
        return change.detach().square().sum(1).sqrt() / self._problem.design.shape[2] ** 0.5

    def polish(self, start: Solution) -> Solution:
        """Narrow each slice's biweight as fast as the slice settles, down to its noise."""
        coefficients, widths, moving, history = start
        for _ in range(_MOST_STEPS):
            change = self.step(coefficients, biweight, widths) * moving.unsqueeze(1)
            coefficients, moves = coefficients + change, self.moves(change)
            magnitudes = self._magnitudes(coefficients)
            scales = residual_scale(magnitudes, self._probe.observed, self._interpolated)
            widths, moving = _narrowed(
                widths, moving, moves, self.peak, scales, self._problem.noise, self._interpolated
            )
            history = [*history, moves.amax(1)]
            if not is_any(moving):
                break
        return Solution(coefficients, widths, moving, history)

    def is_outvoted(self, coefficients: Tensor) -> Tensor:
        """Whether another fit could have more inliers: any fit keeps as many as it has unknowns."""
        inside = self._magnitudes(coefficients) <= EFFICIENT_WIDTH * self._problem.noise[..., None]
        observed = self._probe.observed
        counts = observed_counts(self._probe.values, observed)
        inliers = (inside if observed is None else inside & observed).sum(2)
        return (inliers < counts) & (inliers - self._unknowns <= counts - inliers)

    @torch.no_grad()
    def best_subsets(self, coefficients: Tensor, rng: np.random.Generator) -> Tensor:
        values, observed, design, _, noise = self._probe
        keys = upload(rng.random((_SUBSETS, design.shape[2])), design.device, design.dtype)
        errors = values - coefficients.mT @ design
        return best_subset_fits(errors, observed, design, keys, noise[:, 0])


def observed_counts(values: Tensor, observed: Tensor | None) -> Tensor:
    if observed is None:
        return values.new_full(values.shape[:2], values.shape[2])
    return observed.sum(2, dtype=values.dtype)


@formula
def _narrowed(
    widths: Tensor,
    moving: Tensor,
    moves: Tensor,
    peak: Tensor,
    scales: Tensor,
    noise: Tensor,
    interpolated: Tensor,
) -> tuple[Tensor, Tensor]:
    """A width under the slice's error would reject what is still being learned."""
    natural = (EFFICIENT_WIDTH * noise).maximum(NARROWEST * scales)
    lowered = (peak * moves).clamp(_DECAYS[0] * widths, _DECAYS[1] * widths)
    new = natural.maximum(lowered).minimum(widths.maximum(EFFICIENT_WIDTH * noise))
    error = natural / EFFICIENT_WIDTH * interpolated.sqrt()
    unsettled = (moves > _NOISE_TOLERANCE * error) | (new < _DECAYS[1] ** 0.5 * widths)
    return new.where(moving, widths), moving & unsettled
