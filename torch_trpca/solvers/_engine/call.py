"""One call of a solver, as the tensors that it depends on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors._factorized import FactorizedTensor
from ...tensors._tape import Tape
from .._operators import DenseOperator


class Progress(NamedTuple):
    """What a callback receives after each step. It may raise `StopIteration` to end the run."""

    iteration: int
    residual: Tensor
    low_rank: FactorizedTensor


Callback = Callable[[Progress], object]


class Call(NamedTuple):
    x: Any
    mask: Any
    batch_dims: int
    learned: dict[str, Tensor]  # the solver's parameters
    callback: Callback | None = None
    device: Any = None  # where to compute, if not on x's
    operator: Any = None
    group: Any = None  # the processes among which x is split
    # Keep the result's shapes and its way of computing the same whatever the data's values.
    fixed_form: bool = False
    detached: bool = False  # see `Run.held`
    judges: bool = True  # otherwise a fixed number of steps may return no verdict
    quiet: bool = False  # it has warned already
    # Set while the call is repeated for its gradient; x's goes into `gradient`.
    tape: Tape | None = None
    gradient: Tensor | None = None

    def inputs(self) -> list[Any]:
        """What a gradient may be asked for."""
        matrix = [self.operator.matrix] if type(self.operator) is DenseOperator else []
        return [self.x, *matrix, *self.learned.values()]

    def needs_gradient(self) -> bool:
        wanted = any(isinstance(t, Tensor) and t.requires_grad for t in self.inputs())
        return wanted and torch.is_grad_enabled()

    def with_inputs(self, inputs: list[Any]) -> "Call":
        x, *rest = inputs
        operator = self.operator
        if type(operator) is DenseOperator:
            operator = DenseOperator(rest.pop(0), operator.shape)
        return self._replace(x=x, operator=operator, learned=dict(zip(self.learned, rest)))
