"""Differentiating a loop exactly in bounded memory, by running its steps again.

A few states are kept, at the places that Griewank's binomial rule chooses. Autograd records one
step at a time.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime.trees import leaves, map_tensors
from ...tensors._tape import Tape, finite

_SNAPSHOTS = 8
_MOST_KEPT = 12  # however small they are, or they would fragment the heap
# Where a solver has not settled, its true derivative can grow without bound from step to step.
_MOST_GROWTH = 1e3
Advance = Callable[[Any, int], Any]


def _backwards(advance: Advance, state: Any, first: int, end: int, slots: int) -> Iterator[Any]:
    """Yield the states before steps `end − 1` down to `first`, holding `slots` more at most."""
    while end > first + 1:
        repeats = next(t for t in range(1, end) if math.comb(slots + t, t) >= end - first)
        split = end - min(math.comb(slots - 1 + repeats, repeats), end - first - 1)
        if repeats == 1:
            split = first + 1
        later = state
        with torch.no_grad():
            for k in range(first, split):
                later = advance(later, k)
        yield from _backwards(advance, later, split, end, slots - 1)
        end = split
    yield state


class CheckpointedLoop:
    """A finished loop: its step, and as many of its first states as fit a budget in bytes."""

    def __init__(self, advance: Advance, start: Any, tape: Tape, budget: int) -> None:
        self._advance, self._start, self._tape, self._budget = advance, start, tape, budget
        self._kept = [map_tensors(Tensor.detach, start)]
        self._steps = 0

    def record(self, state: Any) -> None:
        """Count a step, which led to this state."""
        self._steps += 1
        self._budget -= sum(t.nbytes for t in leaves(state))
        if self._budget >= 0 and self._steps < _MOST_KEPT:
            self._kept.append(state)

    def attach(self, final: Any) -> Any:
        """Return the last state, with a gradient that leads back through the loop."""
        if not self._steps:
            return self._start
        anchor = torch.ones((), requires_grad=True)  # the start itself may be a constant
        attached = iter(_Loop.apply(self, leaves(final), anchor, *leaves(self._start)))
        return map_tensors(lambda _: next(attached), final)

    def backward(self, adjoints: list[Tensor | None]) -> list[Tensor | None]:
        """Return the start's gradient. What the steps read receives its own on the way."""
        *early, last = self._kept[: self._steps]
        late = _backwards(self._advance, last, len(early), self._steps, _SNAPSHOTS)
        watched = [i for i, adjoint in enumerate(adjoints) if adjoint is not None]
        limit = _MOST_GROWTH * _largest(adjoints, watched)
        for k in reversed(range(self._steps)):
            adjoints = self._reverse(early[k] if k < len(early) else next(late), k, adjoints)
            share = (limit / _largest(adjoints, watched)).nan_to_num(1.0).clamp_max(1)
            adjoints = [None if adjoint is None else adjoint * share for adjoint in adjoints]
        return adjoints

    def _reverse(self, state: Any, k: int, adjoints: list[Tensor | None]) -> list[Tensor | None]:
        state = map_tensors(lambda t: t.detach().requires_grad_(_continuous(t)), state)
        reads = len(self._tape)
        with torch.enable_grad():
            outputs = leaves(self._advance(state, k))
        pairs = [(t, a) for t, a in zip(outputs, adjoints) if a is not None and t.requires_grad]
        if pairs:  # the graph is retained for the sake of what all steps share
            torch.autograd.backward([t for t, _ in pairs], [a for _, a in pairs], retain_graph=True)
        self._tape.flush(reads)
        return [None if t.grad is None else finite(t.grad) for t in leaves(state)]


def _largest(adjoints: list[Tensor | None], chosen: list[int]) -> Tensor:
    sizes = [
        a.abs().amax().double() for i in chosen if (a := adjoints[i]) is not None and a.numel()
    ]
    return torch.stack(sizes).amax() if sizes else torch.zeros(())


def _continuous(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, checkpoints: CheckpointedLoop, final: list[Tensor], *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.checkpoints = checkpoints
        ctx.set_materialize_grads(False)
        return tuple(tensor.detach() for tensor in final)

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.checkpoints.backward(list(adjoints))
