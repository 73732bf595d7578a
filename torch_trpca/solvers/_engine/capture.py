"""What `torch.compile` sees of a solver.

Tracing the loop would unroll it, and take minutes for ten steps. So a solve with a fixed number of
steps enters the graph as one operator, with another for its backward pass. Inside them the loop
runs in Python, on the fused kernels. Any other solve does the same after a graph break.

Importing this module imports the compiler, so it is imported only from traced code.
"""

import ast
import copy
import functools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._operators import DenseOperator
from .._result import Result, has_gradient, pack_result, unpack_result
from .call import Call
from .description import described
from .gradient import gradients

_TAGS = (torch.Tag.cudagraph_unsafe,)  # each step uploads its random indices


class Plan(NamedTuple):
    """A captured call, in values whose `repr` is a literal."""

    solver: str  # its `_description`
    batch_dims: int
    operator_shape: tuple[int, ...] | None
    outputs: tuple[tuple[str, tuple[int, ...], str], ...]  # name, shape and dtype


class Capturable(Protocol):
    """What the compiler needs of a solver."""

    _description: str

    @property
    def _has_fixed_form(self) -> bool: ...

    @property
    def _has_other_parameters(self) -> bool: ...

    def _dispatch(self, call: Call, *, capture: bool) -> Result: ...


def traced_call(solver: Capturable, call: Call) -> Result:
    dense = type(call.operator) is DenseOperator
    tensors = isinstance(call.x, Tensor) and (call.mask is None or isinstance(call.mask, Tensor))
    no_options = call.callback is None and call.device is None and call.group is None
    inputs_known = (dense or call.operator is None) and not solver._has_other_parameters
    if tensors and no_options and inputs_known and solver._has_fixed_form:
        shape = tuple([len(range(size)) for size in call.x.shape])  # a constant, even if symbolic
        operator_shape = tuple(call.operator.shape) if dense else None
        settings = solver._description, call.batch_dims, operator_shape
        planned = _plan(*settings, shape, call.x.dtype)
        if planned is not None:
            plan, form, names = planned
            parts = _solve(plan, call.inputs(), call.mask)
            mask = None if call.mask is None else call.mask.bool().to(call.x.device)
            return unpack_result(dict(form), dict(zip(names, parts)), mask)
    return _after_a_break(solver, call)


@torch.compiler.disable
def _after_a_break(solver: Capturable, call: Call) -> Result:
    return solver._dispatch(call, capture=False)


@torch.compiler.assume_constant_result
def _plan(
    description: str,
    batch_dims: int,
    operator_shape: tuple[int, ...] | None,
    shape: tuple[int, ...],
    dtype: torch.dtype,
) -> tuple[str, tuple, tuple[str, ...]] | None:
    """Find the result's form by one step on one member of zeros. None if the input is bad."""
    try:
        solver = copy.copy(described(description))
        steps, solver.max_iter = solver.max_iter, 1
        batch, one = shape[:batch_dims], (1,) * batch_dims
        operator = None
        if operator_shape is not None:
            matrix = torch.zeros(()).expand(shape[-1], torch.Size(operator_shape).numel())
            operator = DenseOperator(matrix, operator_shape)
        zeros = torch.zeros((), dtype=dtype, device="cpu").expand(*one, *shape[batch_dims:])
        learned = {name: p.detach().cpu() for name, p in solver._learned().items()}
        call = Call(zeros, None, batch_dims, learned, operator=operator, fixed_form=True)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            form, parts = pack_result(solver._solve(call))
    except (ValueError, TypeError):
        return None
    outputs = []
    for name, part in parts.items():
        size = tuple(part.shape)
        if name.startswith("sample"):  # these keep the batch as one axis
            size = (torch.Size(batch).numel(), *size[1:])
        elif not name.startswith(("rows", "fibers")):
            size = (*batch, *size[batch_dims:])
        if name == "history":
            size = (*batch, size[-1] * steps)
        outputs.append((name, size, str(part.dtype).removeprefix("torch.")))
    plan = Plan(description, batch_dims, operator_shape, tuple(outputs))
    return repr(tuple(plan)), tuple(form.items()), tuple(parts)


@functools.cache
def _parsed(plan: str) -> Plan:
    return Plan(*ast.literal_eval(plan))


def _call_of(plan: Plan, inputs: Sequence[Tensor], mask: Tensor | None) -> Call:
    operator = DenseOperator(inputs[1], plan.operator_shape) if plan.operator_shape else None
    learned = described(plan.solver)._learned()
    call = Call(None, mask, plan.batch_dims, learned, operator=operator, fixed_form=True)
    return call.with_inputs(list(inputs))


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


@torch.library.custom_op("torch_trpca::solve", mutates_args=(), tags=_TAGS)
def _solve(plan: str, inputs: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    parsed = _parsed(plan)
    with _as_if_eager():
        result = described(parsed.solver)._solve(_call_of(parsed, inputs, mask))
    parts = pack_result(result)[1].values()
    return [part.clone(memory_format=torch.contiguous_format) for part in parts]


@_solve.register_fake
def _(plan: str, inputs: list[Tensor], mask: Tensor | None) -> list[Tensor]:
    outputs = _parsed(plan).outputs
    return [inputs[0].new_empty(shape, dtype=getattr(torch, dtype)) for _, shape, dtype in outputs]


@torch.library.custom_op("torch_trpca::solve_backward", mutates_args=(), tags=_TAGS)
def _solve_backward(
    plan: str, inputs: list[Tensor], mask: Tensor | None, wanted: list[bool], given: list[Tensor]
) -> list[Tensor]:
    parsed, remaining = _parsed(plan), iter(given)
    adjoints = [next(remaining) if has_gradient(name) else None for name, _, _ in parsed.outputs]
    with _as_if_eager():
        solve = described(parsed.solver)._solve
        found = gradients(solve, _call_of(parsed, inputs, mask), wanted, adjoints)
    return [gradient.contiguous() for gradient in found if gradient is not None]


@_solve_backward.register_fake
def _(
    plan: str, inputs: list[Tensor], mask: Tensor | None, wanted: list[bool], given: list[Tensor]
) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, w in zip(inputs, wanted) if w]


def _remember(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    ctx.plan, tensors, mask = inputs
    ctx.wanted = [t.requires_grad for t in tensors]
    ctx.save_for_backward(mask, *tensors)
    names = [name for name, _, _ in _parsed(ctx.plan).outputs]
    ctx.mark_non_differentiable(*(t for name, t in zip(names, output) if not has_gradient(name)))


def _backward(ctx: Any, adjoints: list[Tensor]) -> tuple[None, list[Tensor | None], None]:
    mask, *tensors = ctx.saved_tensors
    given = [
        a for (name, _, _), a in zip(_parsed(ctx.plan).outputs, adjoints) if has_gradient(name)
    ]
    found = iter(_solve_backward(ctx.plan, tensors, mask, ctx.wanted, given))
    return None, [next(found) if w else None for w in ctx.wanted], None


_solve.register_autograd(_backward, setup_context=_remember)
