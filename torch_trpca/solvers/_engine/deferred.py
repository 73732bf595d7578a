"""The verdict on a fixed number of steps, which is not reached until somebody reads it."""

import ast
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors._packing import Form, pack, unpack
from .._result import Result
from .._verdict.audit import Verdict
from .call import Call
from .description import described

# A solver that reads only a sample of a larger member judges it sooner than it could copy it.
_MOST_COPIED = 1 << 21


class Case(NamedTuple):
    """What is judged, in values whose `repr` is a literal."""

    solver: str  # its `_description`
    batch_dims: int
    form: Form  # L's
    names: tuple[str, ...]  # of L's parts


@dataclass
class Deferred:
    """Call it for the verdict. It holds only text and tensors, so the compiler can carry it."""

    case: str
    tensors: list[Tensor]  # x, the history, L's parts and the solver's parameters
    mask: Tensor | None

    def __call__(self) -> Verdict:
        if torch.compiler.is_compiling():
            return Verdict(*torch.ops.torch_trpca.judge(self.case, self.tensors, self.mask))
        return self.reach()

    def reach(self) -> Verdict:
        case, (x, history, *rest) = parsed_case(self.case), self.tensors
        solver, count = described(case.solver), len(case.names)
        learned = dict(zip(solver._learned_names, rest[count:]))
        low_rank = unpack(case.form, dict(zip(case.names, rest)))
        return solver._judged(Call(x, self.mask, case.batch_dims, learned), low_rank, history)


def case_of(description: str, batch_dims: int, result: Result) -> str:
    form, parts = pack(result.low_rank)
    return repr((description, batch_dims, form, tuple(parts)))


def deferred(case: str, call: Call, result: Result) -> Deferred:
    """It copies what the caller may overwrite before the verdict is read."""
    given = call.x, result.history, *pack(result.low_rank)[1].values(), *call.learned.values()
    tensors = [tensor.detach().clone() for tensor in given]
    return Deferred(case, tensors, None if call.mask is None else call.mask.clone())


def is_worth_deferring(solver: Any, shape: Sequence[int]) -> bool:
    """For members of this shape."""
    return not solver._reads_a_sample or math.prod(shape) <= _MOST_COPIED


@functools.cache
def parsed_case(case: str) -> Case:
    return Case(*ast.literal_eval(case))
