"""A solve, its backward pass and its verdict as operators of torch's, for compiled graphs.

An exported program names them, and holds a `Plan` and a `Case` as text.
"""

import ast
import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors._packing import Form, has_gradient
from .._operators import DenseOperator
from .._result import pack_result
from .call import Call
from .deferred import Deferred, parsed_case
from .description import described
from .gradient import gradients

_TAGS = (torch.Tag.cudagraph_unsafe,)  # they wait for the device, and upload random indices


class Output(NamedTuple):
    name: str
    batch: str  # its first axes are the batch's ("own"), one for all of those ("merged"), or "none"
    shape: tuple[int, ...]  # after these
    dtype: str


class Plan(NamedTuple):
    """A captured call on a batch of any size, in values whose `repr` is a literal."""

    solver: str  # its `_description`
    batch_dims: int
    operator_shape: tuple[int, ...] | None
    form: Form
    outputs: tuple[Output, ...]


@functools.cache
def _parsed(text: str) -> Plan:
    plan = Plan(*ast.literal_eval(text))
    return plan._replace(outputs=tuple(map(Output._make, plan.outputs)))


def _call_of(plan: Plan, inputs: Sequence[Tensor], mask: Tensor | None) -> Call:
    operator = DenseOperator(inputs[1], plan.operator_shape) if plan.operator_shape else None
    learned = described(plan.solver)._learned()
    call = Call(None, mask, plan.batch_dims, learned, operator=operator)
    return call._replace(fixed_form=True, judges=False).with_inputs(list(inputs))


@contextmanager
def _as_if_eager() -> Iterator[None]:
    """Inside an operator, torch may have switched off autograd, views and lazy conjugates."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for name in ("ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            key = getattr(torch._C.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        with torch.no_grad():
            yield


def _own(part: Tensor) -> Tensor:
    return part.clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("torch_trpca::solve", mutates_args=(), tags=_TAGS)
def solve(plan: str, inputs: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    parsed = _parsed(plan)
    with _as_if_eager():
        result = described(parsed.solver)._solve(_call_of(parsed, inputs, mask))
    return list(map(_own, pack_result(result)[1].values()))


@solve.register_fake
def _(plan: str, inputs: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    parsed, x = _parsed(plan), inputs[0]
    batch = x.shape[: parsed.batch_dims]
    leading = {"own": batch, "merged": (math.prod(batch),), "none": ()}
    return [
        x.new_empty((*leading[output.batch], *output.shape), dtype=getattr(torch, output.dtype))
        for output in parsed.outputs
    ]


@torch.library.custom_op("torch_trpca::solve_backward", mutates_args=(), tags=_TAGS)
def _solve_backward(
    plan: str,
    inputs: list[Tensor],
    mask: Tensor | None,
    wanted: list[bool],
    outputs: list[Tensor],
    given: list[Tensor],
) -> list[Tensor]:
    parsed = _parsed(plan)
    names, call = [output.name for output in parsed.outputs], _call_of(parsed, inputs, mask)
    low_rank = parsed.form, dict(zip(names, outputs))
    adjoints = dict(zip(filter(has_gradient, names), given))
    with _as_if_eager():
        found = gradients(described(parsed.solver), call, wanted, low_rank, adjoints)
    return [gradient.contiguous() for gradient in found if gradient is not None]


@_solve_backward.register_fake
def _(plan: str, inputs: list[Tensor], mask: Tensor | None, wanted: list[bool], *_: Any) -> list:
    return [t.new_empty(t.shape) for t, w in zip(inputs, wanted) if w]


def _remember(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    ctx.plan, tensors, mask = inputs
    ctx.wanted = [t.requires_grad for t in tensors]
    ctx.flows = [has_gradient(own.name) for own in _parsed(ctx.plan).outputs]
    ctx.save_for_backward(mask, *tensors, *output)
    ctx.mark_non_differentiable(*(t for flows, t in zip(ctx.flows, output) if not flows))


def _backward(ctx: Any, adjoints: list[Tensor]) -> tuple[None, list[Tensor | None], None]:
    (mask, *saved), count = ctx.saved_tensors, len(ctx.wanted)
    given = [adjoint for flows, adjoint in zip(ctx.flows, adjoints) if flows]
    found = iter(_solve_backward(ctx.plan, saved[:count], mask, ctx.wanted, saved[count:], given))
    return None, [next(found) if w else None for w in ctx.wanted], None


solve.register_autograd(_backward, setup_context=_remember)


@torch.library.custom_op("torch_trpca::judge", mutates_args=(), tags=_TAGS)
def _judge(case: str, tensors: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    with _as_if_eager():
        return [_own(part) for part in Deferred(case, tensors, mask).reach() if part is not None]


@_judge.register_fake
def _(case: str, tensors: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    x, batch_dims = tensors[0], parsed_case(case).batch_dims
    batch, real = x.shape[:batch_dims], tensors[1].dtype
    dtypes = torch.int64, real, real, real, torch.bool, torch.bool, real
    shapes = *[batch] * 3, (*batch, sum(x.shape[batch_dims:])), *[batch] * 3
    return [x.new_empty(shape, dtype=dtype) for shape, dtype in zip(shapes, dtypes)]
