"""What ISTHT minimises: F, a mean of terms, over tensors `(b, m, n, tube)`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import upload
from ..._runtime.tracing import can_write_in_place
from ...kernels._batches import per_member
from ...kernels._statistics import max_abs, square_sum
from ...tensors._sampling import draw_normal, generator
from ...tensors._source import Source
from .._operators import DenseOperator, MemberwiseOperator

Term = Callable[[Tensor], Tensor]


class Settings(NamedTuple):
    """The solver's options, as both iterations take them."""

    rank: int
    accelerated: bool
    batch_size: int | None
    step_size: float | None
    transform: str
    seed: int


def _unit(values: Tensor) -> Tensor:
    largest = max_abs(values.detach())
    return largest.where(largest > 0, 1)


class Objective(ABC):
    terms: int
    unit: Tensor  # `(b,)`: X is held divided by it, so that squares stay in range
    gain: Tensor | float = 1.0  # and F by the square of this

    @abstractmethod
    def negative_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return −∇F, and the residual relative to the data, or 0 if there is none.

        x may be overwritten.
        """

    @abstractmethod
    def curvature(self, direction: Tensor, trial_step: Tensor) -> Tensor:
        """F's second derivative along a direction, where `negative_gradient` was last called."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> "Objective":
        """An unbiased estimate of F from `count` random terms."""


def _draw(rng: np.random.Generator, terms: int, count: int, device: torch.device) -> Tensor:
    return upload(rng.choice(terms, count, replace=False, shuffle=False), device)


def _masked_error(values: Tensor, weights: Tensor | None, x: Tensor) -> tuple[Tensor, Tensor]:
    out = x if can_write_in_place(x, values) else None
    if weights is None:
        error = torch.sub(values, x, out=out)
    else:
        error = torch.addcmul(values, weights, x, value=-1, out=out)
    return error, square_sum(error.detach())


def _weighted_squares(direction: Tensor, weights: Tensor) -> Tensor:
    return square_sum(
        direction.mul_(weights) if can_write_in_place(direction) else direction * weights
    )


class Completion(Objective):
    """½‖P ∘ (X − Y)‖², with one term per entry."""

    def __init__(self, source: Source) -> None:
        values, observed = source.whole(copies=4)
        self.terms, self.unit = values[0].numel(), _unit(values)
        self._values = values / per_member(self.unit, values)
        self._weights = None if observed is None else observed.to(values.dtype)
        self._boost = 1.0  # the weight of an observed entry
        self._energy = square_sum(self._values.detach()).clamp_min(1e-30)

    def slice_means(self) -> Tensor:
        """The mean of each frontal slice's observed entries, `(b, tube)`."""
        if self._weights is None:
            return self._values.flatten(1, 2).mean(1)
        return self._values.flatten(1, 2).sum(1) / self._weights.flatten(1, 2).sum(1).clamp_min(1)

    def negative_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        error, squares = _masked_error(self._values, self._weights, x)
        return error, (squares / self._energy).sqrt()

    def curvature(self, direction: Tensor, trial_step: Tensor) -> Tensor:
        if self._weights is None:
            return square_sum(direction)
        return _weighted_squares(direction, self._weights) / self._boost

    def sample(self, rng: np.random.Generator, count: int) -> Self:
        sampled = copy.copy(self)
        sampled._boost = self.terms / count
        chosen = _draw(rng, self.terms, count, self._values.device)
        boosts = self._values.new_zeros(self.terms).index_fill_(0, chosen, sampled._boost)
        boosts = boosts.view(self._values.shape[1:])
        sampled._values = self._values * boosts
        sampled._weights = boosts if self._weights is None else self._weights * boosts
        sampled._energy = self._energy * sampled._boost
        return sampled


class Measurements(Objective):
    """½‖θ(X) − y‖² for y `(b, measurements)`, with one term per measurement."""

    def __init__(self, y: Tensor, operator: DenseOperator | MemberwiseOperator) -> None:
        self.terms, self._operator = y.shape[1], operator
        probe = draw_normal(generator(0, "gain"), (1, *operator.shape), y)
        self.gain = _unit(operator(probe))
        self._y = y / _unit(y).unsqueeze(1)
        self.unit = _unit(y) / self.gain
        self._energy = square_sum(self._y.detach()).clamp_min(1e-30)
        self._weights = y.new_ones(())

    def typical_size(self) -> Tensor:
        """The measurements' root mean square."""
        return (self._energy / self.terms).sqrt() * self.unit * self.gain

    def negative_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        error = self._y - self._operator(x) / self.gain
        weighted = error * self._weights
        misfit = ((error * weighted).detach().sum(1) / self._energy).sqrt()
        return self._operator.adjoint(weighted / self.gain), misfit

    def curvature(self, direction: Tensor, trial_step: Tensor) -> Tensor:
        return ((self._operator(direction) / self.gain).square() * self._weights).sum(1)

    def sample(self, rng: np.random.Generator, count: int) -> Self:
        sampled, boost = copy.copy(self), self.terms / count
        chosen = _draw(rng, self.terms, count, self._y.device)
        if isinstance(self._operator, DenseOperator):
            sampled._operator = DenseOperator(self._operator.matrix[chosen], self._operator.shape)
            sampled._y, sampled._weights = self._y[:, chosen], self._weights * boost
        else:
            sampled._weights = self._y.new_zeros(self.terms).index_fill_(0, chosen, boost)
        return sampled


class Differentiable(Objective):
    """The mean of a user's functions of one tensor."""

    def __init__(
        self, functions: Sequence[Term], probabilities: np.ndarray | None, like: Tensor
    ) -> None:
        self.terms, self.unit = len(functions), like.new_ones(1)
        self._probabilities = probabilities
        self._weighted = [(function, 1 / self.terms) for function in functions]

    def _gradient(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            point = x[0].detach().requires_grad_()
            values = [function(point) for function, _ in self._weighted]
            if not all(
                isinstance(v, Tensor) and v.numel() == 1 and v.requires_grad for v in values
            ):
                raise TypeError(
                    "the objective must return a one-element tensor that torch can differentiate "
                    "in its argument; use torch operations, and neither detach nor item"
                )
            total = torch.stack([v.reshape(()) * w for v, (_, w) in zip(values, self._weighted)])
            return torch.autograd.grad(total.sum(), point)[0].unsqueeze(0)

    def negative_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._point, self._slope = x, self._gradient(x)
        return -self._slope, torch.zeros_like(self.unit)

    def curvature(self, direction: Tensor, trial_step: Tensor) -> Tensor:
        ahead = self._gradient(self._point + trial_step * direction)
        secant = ((ahead - self._slope) * direction).sum() / trial_step
        # F need not be quadratic, so trust the secant only a little beyond where it was measured.
        least = square_sum(direction) / (4 * trial_step)
        return torch.maximum(secant, least).where(secant.isfinite(), 400 * least)

    def sample(self, rng: np.random.Generator, count: int) -> Self:
        sampled, chances = copy.copy(self), self._probabilities
        chosen = rng.choice(self.terms, count, replace=chances is not None, p=chances)
        sampled._weighted = [
            (
                self._weighted[k][0],
                1 / (count * (1 if chances is None else self.terms * chances[k])),
            )
            for k in chosen
        ]
        return sampled
