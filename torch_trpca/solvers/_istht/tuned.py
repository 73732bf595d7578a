"""ISTHT's tuned iteration, on the transformed slices. `paper.py` has the plain one.

X is held as `left @ right` in each slice, where `left` has orthonormal columns. One subspace
iteration from the last step's vectors stands in for the SVD, so only the gradient is ever dense.
The factors are small, and held in double precision: their rounding would pile up in a hole.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import upload
from ...kernels._batches import per_member
from ...kernels._linalg import orthonormal_rows
from ...kernels._subspace import eigenvectors
from ...kernels._tubes import DenseSlices, from_factors, slice_weights, to_slices
from ...tensors._sampling import generator
from .objectives import Completion, Objective, Settings

_FIRST_ITERATIONS = 2
_STEP_WITH_MOMENTUM = 0.7  # of the line search's step; the whole of it would oscillate
_ALWAYS_SEARCHED = 3  # steps; after them, every other one keeps the last length
# A component comes in once X changes by less than a share of it, and brings its near equals.
_SETTLED, _NEAR_EQUAL = 0.1, 0.75
_FAINT_SLICE = 0.2  # of its component: such a slice may have a lower rank than the rest
_NOISE_SHARE = 0.01  # a change this small beside the misfit is not worth another step
_LEVELLED = 5e-4  # the misfit's relative change
_ROUNDING = 30  # epsilons: a change this small that has stopped falling is as small as it gets
_STALLED_STEPS, _STALLED_PASSES, _PROGRESS = 5, 2, 0.9
_LEAST_STEP_FRACTION = 0.1
_SMOOTHING, _RELIABLE_BATCH = 0.1, 100


class Factors(NamedTuple):
    left: Tensor  # `(b, slices, m, r)`
    right: Tensor  # `(b, slices, r, n)`


class State(NamedTuple):
    """Scalars are `(b,)`."""

    x: Factors
    previous: Factors
    rows: Tensor  # orthonormal rows that span `x.right`, `(b, slices, r, n)`
    admitted: Tensor  # `(b, slices, r)`: 1 for the components in use
    nesterov: Tensor  # the paper's λ
    step: Tensor
    step_fraction: Tensor  # the share of the line search's step that is taken
    change: Tensor  # of X, relatively
    misfit: Tensor  # the error left in the data, relatively
    least: Tensor  # the lowest residual so far
    stalled_steps: Tensor  # steps since it last fell
    residual: Tensor
    slack: Tensor


class Iteration:
    """In completion, components are admitted gradually: strongest first, as the others settle."""

    def __init__(self, objective: Objective, shape: tuple[int, ...], settings: Settings) -> None:
        rank, accelerated, batch_size, step_size, transform, seed = settings
        self._shape, gradual = shape, isinstance(objective, Completion) and batch_size is None
        self._objective, self._length, self._transform = objective, shape[2], transform
        self._batch_size = batch_size if batch_size and batch_size < objective.terms else None
        self._accelerated = accelerated and batch_size is None
        self._step_size, self._gradual, self._seed = step_size, gradual, seed
        unit, self._dtype = objective.unit, objective.unit.dtype
        self._rounding = _ROUNDING * torch.finfo(self._dtype).eps
        self._weights = slice_weights(self._length, transform, unit.double())
        draw = generator(seed, "subspace").standard_normal((rank, shape[1])) / math.sqrt(shape[1])
        dtype = torch.complex128 if transform == "fft" else torch.float64
        self._random_rows = upload(draw, unit.device, dtype)

    def _first_factors(self, x0: Tensor | None) -> Factors:
        objective, (m, n, length) = self._objective, self._shape
        if x0 is not None:
            slices = to_slices(x0, self._transform)
            identity = torch.eye(m, dtype=slices.dtype, device=slices.device)
            return Factors(identity.expand(*slices.shape[:2], -1, -1), slices)
        tube = objective.unit.new_zeros(len(objective.unit), length)
        if isinstance(objective, Completion):  # from zero, a hole in a picture would stay black
            tube = objective.slice_means()
        values = to_slices(tube[:, None, None], self._transform)
        return Factors(torch.ones_like(values).expand(-1, -1, m, 1), values.expand(-1, -1, 1, n))

    def start(self, x0: Tensor | None) -> State:
        """x0 may have any rank."""
        one = torch.ones_like(self._objective.unit, dtype=torch.float64)
        x = Factors(*(factor.to(self._random_rows.dtype) for factor in self._first_factors(x0)))
        rows = self._random_rows.expand(*x.left.shape[:2], -1, -1)
        admitted = one.new_full(rows.shape[:3], float(not self._gradual))
        zero = torch.zeros_like(one)
        step = one * (self._step_size * self._objective.gain**2 if self._step_size else 1e-3)
        return State(
            x=x,
            previous=x,
            rows=rows,
            admitted=admitted,
            nesterov=one,
            step=step,
            step_fraction=one,
            change=one,
            misfit=zero,
            least=one * math.inf,
            stalled_steps=zero,
            residual=one.to(self._dtype),
            slack=zero,
        )

    def step(self, state: State, k: int, step_scale: Tensor | None) -> State:
        """`step_scale` multiplies the step's length."""
        objective = self._objective
        if self._batch_size:
            objective = objective.sample(generator(self._seed, "terms", k), self._batch_size)
        nesterov = (1 + (1 + 4 * state.nesterov.square()).sqrt()) / 2
        y = state.x
        if self._accelerated and k > 1:
            momentum = per_member((state.nesterov - 1) / nesterov, y.left)
            y = Factors(
                torch.cat([y.left, state.previous.left], 3),
                torch.cat([y.right * (1 + momentum), state.previous.right * -momentum], 2),
            )
        error, misfit = objective.negative_gradient(self._dense(y))
        negative_gradient = DenseSlices(error, self._transform)

        left, rows = state.x.left, state.rows
        for _ in range(_FIRST_ITERATIONS if k == 0 else 0):
            left = _orthonormal_columns(negative_gradient.right_multiply(rows.mH))
            rows = self._basis(negative_gradient.left_multiply(left.mH))
        gradient_v = negative_gradient.right_multiply(rows.mH)  # −∇F V
        step = state.step
        if self._step_size is None and (k < _ALWAYS_SEARCHED or k % 2 == 0 or self._batch_size):
            step = self._line_search(objective, negative_gradient, gradient_v, left, rows, step)
            # Near the end it is a ratio of rounding errors, and has no bearing on the result.
            step = step.where(state.change > self._rounding, step.detach())
        fraction = state.step_fraction if step_scale is None else state.step_fraction * step_scale
        length = per_member(step * fraction, gradient_v)
        rows = rows if k else state.rows  # the gradient's rows may miss the start's
        for _ in range(1 if k else 1 + _FIRST_ITERATIONS):
            gradient_v = gradient_v if k else negative_gradient.right_multiply(rows.mH)
            left = _orthonormal_columns(y.left @ (y.right @ rows.mH) + length * gradient_v)
            right = (left.mH @ y.left) @ y.right + length * negative_gradient.left_multiply(left.mH)
            if self._gradual:
                left, right = _strongest_first(left, right)
            rows = self._basis(right)

        admitted, waiting = self._admit(state, right.detach(), k)
        x = Factors(left, right * admitted.unsqueeze(3))
        change, uphill = self._movement(x, state.x, y, rows)
        restart = uphill | (admitted != state.admitted).flatten(1).any(1)
        state = state._replace(
            x=x,
            previous=state.x if k else x,
            rows=rows,
            admitted=admitted,
            nesterov=nesterov.masked_fill(restart, 1),
            step=step,
        )
        return self._with_stopping_test(state, change, waiting, misfit)

    def factors(self, state: State) -> Factors:
        return self._in_data_precision(state.x)

    def _in_data_precision(self, x: Factors) -> Factors:
        dtype = self._dtype.to_complex() if x.left.is_complex() else self._dtype
        return Factors(x.left.to(dtype), x.right.to(dtype))

    def _dense(self, x: Factors) -> Tensor:
        return from_factors(*self._in_data_precision(x), self._length, self._transform)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b.conj()).real.flatten(2).sum(2) @ self._weights

    def _basis(self, right: Tensor) -> Tensor:
        rows = orthonormal_rows(right)
        # A direction that faded out for lack of signal must be able to come back.
        faded = 1 - (rows * rows.conj()).real.detach().sum(3, keepdim=True)
        return rows + self._random_rows * (faded > 0.5)

    def _line_search(
        self,
        objective: Objective,
        negative_gradient: DenseSlices,
        gradient_v: Tensor,
        left: Tensor,
        rows: Tensor,
        last: Tensor,
    ) -> Tensor:
        """The best step along the part of the gradient that keeps the rank."""
        in_span = negative_gradient.left_multiply(left.mH)
        complement = gradient_v - left @ (left.mH @ gradient_v)
        tangent = Factors(torch.cat([left, complement], 3), torch.cat([in_span, rows], 2))
        slope = self._inner(in_span, in_span) + self._inner(complement, complement)
        curvature = objective.curvature(self._dense(tangent), last.to(self._dtype))
        usable = (slope / curvature > 0) & (slope / curvature).isfinite()
        step = (
            slope / curvature.where(usable, 1) * (_STEP_WITH_MOMENTUM if self._accelerated else 1)
        )
        return step.where(usable, last)

    def _admit(self, state: State, right: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the components in use, and the strongest other one's share of X.

        One that came in while the rest was still wrong would fit that error, such as a hole's
        outline, and keep it.
        """
        if not self._gradual:
            return state.admitted, torch.zeros_like(state.change)
        energies = (right * right.conj()).real.sum(3)
        energies = energies / (self._weights @ energies).sum(1).clamp_min(1e-30).view(-1, 1, 1)
        # Both are shares of X: a component's over all slices, and as if all were like one slice.
        overall = (self._weights @ energies).sqrt().unsqueeze(1)
        in_slice = (energies * self._weights.sum()).sqrt()
        change = state.change.view(-1, 1, 1)
        begun = state.admitted.amax(1, keepdim=True)
        strongest = (overall * (1 - begun)).amax(2, keepdim=True)
        ready = _SETTLED * strongest >= (change if k else 0)
        begun = begun.masked_fill(ready & (overall >= _NEAR_EQUAL * strongest), 1)
        present = (in_slice >= _FAINT_SLICE * overall) | (_SETTLED * in_slice >= change)
        admitted = torch.maximum(state.admitted, begun * present)
        return admitted, (self._weights @ (energies * (1 - admitted))).amax(1).sqrt()

    @torch.no_grad()
    def _movement(
        self, new: Factors, old: Factors, y: Factors, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return X's relative change, and whether the momentum pointed uphill.

        Differences are taken in the new tangent space, where they are small matrices.
        """

        def coordinates(x: Factors) -> Tensor:
            overlap = new.left.mH @ x.left
            complement = (x.left - new.left @ overlap) @ (x.right @ rows.mH)
            return torch.cat([overlap @ x.right, complement.mT], 3)

        here = coordinates(new)
        moved = here - coordinates(old)
        change = (self._inner(moved, moved) / self._inner(here, here).clamp_min(1e-30)).sqrt()
        if y is old:
            return change, torch.zeros_like(change, dtype=torch.bool)
        return change, self._inner(coordinates(y) - here, moved) > 0

    def _with_stopping_test(
        self, state: State, change: Tensor, waiting: Tensor, misfit: Tensor
    ) -> State:
        """Set the residual, and the slack that ends a run which cannot reach `tol`."""
        if self._batch_size:  # one step says little, so estimate the change over a whole pass
            per_pass = self._objective.terms / self._batch_size
            weight = min(1, max(_SMOOTHING, 1 / per_pass, self._batch_size / _RELIABLE_BATCH))
            change = torch.lerp(state.change.square(), per_pass * change.square(), weight).sqrt()
        residual = torch.maximum(change, waiting)
        fell = residual < _PROGRESS * state.least
        least, stalled_steps = residual.where(fell, state.least), (state.stalled_steps + 1) * ~fell
        step_fraction = state.step_fraction
        if self._batch_size:
            # With noise the terms disagree, and only shorter steps average them.
            stuck = stalled_steps > _STALLED_PASSES * per_pass + 2 / _SMOOTHING
            step_fraction = step_fraction.where(~stuck, step_fraction / 2)
            stalled_steps = stalled_steps * ~stuck
            slack = residual * (step_fraction < _LEAST_STEP_FRACTION)
        else:
            rounding = torch.where(stalled_steps >= _STALLED_STEPS, _ROUNDING, 0.5)
            levelled = (misfit - state.misfit).abs() < _LEVELLED * misfit  # so it is noise
            slack = rounding * torch.finfo(self._dtype).eps + _NOISE_SHARE * misfit * levelled
        return state._replace(
            step_fraction=step_fraction,
            change=change,
            misfit=misfit,
            least=least,
            stalled_steps=stalled_steps,
            residual=residual.to(self._dtype),
            slack=slack,
        )


def _strongest_first(left: Tensor, right: Tensor) -> Factors:
    """Rotate both factors onto the singular vectors of their product."""
    gram = right @ right.mH
    gram = gram.where(gram.isfinite(), 0)  # eigh would raise on NaN
    rotation = eigenvectors(gram).flip(3)
    return Factors(left @ rotation, rotation.mH @ right)


def _orthonormal_columns(columns: Tensor) -> Tensor:
    return orthonormal_rows(columns.mT).mT
