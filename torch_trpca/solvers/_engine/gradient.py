"""A solve as one node of autograd: forward records nothing, and backward repeats what it needs."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_transformed
from ...kernels._statistics import max_abs
from ...tensors._arrays import as_real, compute_dtype
from ...tensors._factorized import FactorizedTensor
from ...tensors._packing import Form, Parts, has_gradient, pack, unpack
from ...tensors._source import Source
from ...tensors._tape import Tape, finite
from .._operators import DenseOperator
from .._result import Result
from .call import Call
from .detached import projected
from .nonfinite import spoil, spoilt_members

_MOST_GAIN = 1e3


class Differentiable(Protocol):
    """What a gradient needs of a solver."""

    _is_robust: bool

    def _solve(self, call: Call) -> Result: ...

    def _projects(self, call: Call) -> bool: ...

    def _records(self, call: Call) -> bool: ...


def can_be_one_node(solver: Differentiable, call: Call) -> bool:
    """Otherwise autograd follows the steps as they run."""
    repeats = not solver._projects(call) or any(p.requires_grad for p in call.learned.values())
    if call.group is not None or (call.callback is not None and repeats):
        return False
    transformed = any(isinstance(t, Tensor) and is_transformed(t) for t in call.inputs())
    return not (transformed or _hides_parameters(call) or solver._records(call))


def _hides_parameters(call: Call) -> bool:
    operator = call.operator
    if type(operator) is DenseOperator or not (callable(operator) and hasattr(operator, "shape")):
        return False
    return operator(as_real(call.x, "y").new_zeros(operator.shape)).requires_grad


def with_gradient(solver: Differentiable, call: Call) -> Result:
    found: list[Result] = []
    tensors = _Solve.apply(solver, call._replace(fixed_form=True), found, *call.inputs())
    result = found.pop()
    form, parts = pack(result.low_rank)
    result.low_rank = unpack(form, dict(zip(parts, tensors)))
    return result


def gradients(
    solver: Differentiable,
    call: Call,
    wanted: Sequence[bool],
    low_rank: tuple[Form, Parts],
    adjoints: Parts,
) -> list[Tensor | None]:
    """Those in the call's inputs that are wanted, from the `adjoints` of some of L's parts.

    NaN or infinity in these makes NaN of that member's and of the parameters', so that a
    `GradScaler` sees it.
    """
    given, found = call.inputs(), []
    call = call._replace(quiet=True, judges=False, callback=None)
    if wanted[0] and solver._projects(call):
        source = Source(call.x.detach(), call.mask, call.batch_dims, call.device)
        with full_precision(source.device):
            found = [projected(source, *low_rank, adjoints, solver._is_robust).to(call.x)]
    rest = [w and k >= len(found) for k, w in enumerate(wanted)]
    found += (_repeated(solver, call, rest, adjoints) if any(rest) else given)[len(found) :]
    batch = math.prod(call.x.shape[: call.batch_dims])
    spoilt = spoilt_members(adjoints.values(), batch)
    flags = [spoilt, *[spoilt.any().view(1)] * (len(given) - 1)]
    return [
        spoil(torch.zeros_like(t) if g is None else g, members) if w else None
        for t, w, g, members in zip(given, wanted, found, flags)
    ]


def _repeated(solver: Differentiable, call: Call, wanted: Sequence[bool], adjoints: Parts) -> list:
    """Run the steps again, and back: one at a time, unless the solver has room for all."""
    inputs = [
        t.detach().requires_grad_(w) if torch.is_tensor(t) else t
        for t, w in zip(call.inputs(), wanted)
    ]
    for leaf in (t for t, w in zip(inputs, wanted) if w):
        leaf.register_hook(finite)
    total, tape = None, None if solver._records(call) else Tape()
    if tape is not None and wanted[0] and call.operator is None:
        inputs[0] = call.x.detach()
        total = torch.zeros(call.x.shape, dtype=compute_dtype(call.x.dtype), device=call.x.device)
    with torch.enable_grad():
        result = solver._solve(call.with_inputs(inputs)._replace(tape=tape, gradient=total))
    outputs, weights = _paired(result.low_rank, adjoints)
    if outputs:
        with full_precision(outputs[0].device):
            torch.autograd.backward(outputs, weights, retain_graph=True)
    if tape is not None:
        tape.flush()
    found = [t.grad if w else None for t, w in zip(inputs, wanted)]
    if total is not None:
        # A solver has no derivative at zero, where any small input would be fitted in its own way.
        x = call.x.detach() if result._mask is None else call.x.detach().where(result._mask, 0)
        blank = max_abs(x.reshape(-1, *total.shape[call.batch_dims :])) == 0
        total.view(len(blank), -1).mul_(~blank.unsqueeze(1))
        _clip(total.view(len(blank), -1), result.low_rank, adjoints)
        found[0] = total.to(call.x.dtype)
    return found


@torch.no_grad()
def _clip(gradient: Tensor, low_rank: FactorizedTensor, adjoints: Parts) -> None:
    """Bound each member's gradient by a multiple of a projection's, if the model asks for that.

    Spare components are settled by rounding errors, so the steps' true derivative has no bound.
    """
    batch, pairs = len(gradient), list(zip(*_paired(low_rank, adjoints)))
    if not low_rank._has_spare_components or not pairs:
        return

    def norm(tensor: Tensor) -> Tensor:
        return torch.linalg.vector_norm(tensor.reshape(batch, -1), dim=1, dtype=torch.float64)

    size = (low_rank._mean_square(gradient.new_ones(batch)) * gradient.shape[1]).sqrt()
    usual = torch.stack([norm(part) * norm(adjoint) for part, adjoint in pairs]).amax(0) / size
    gradient.mul_((_MOST_GAIN * usual / norm(gradient)).nan_to_num(1.0).clamp_max(1).unsqueeze(1))


def _paired(low_rank: FactorizedTensor, adjoints: Parts) -> tuple[list[Tensor], list[Tensor]]:
    parts = pack(low_rank)[1]
    names = [name for name in adjoints if parts[name].requires_grad]
    return [parts[name] for name in names], [adjoints[name] for name in names]


class _Solve(torch.autograd.Function):
    """From the call's inputs to L's parts."""

    @staticmethod
    def forward(
        ctx: Any, solver: Differentiable, call: Call, found: list[Result], *inputs: Any
    ) -> tuple[Tensor, ...]:
        found.append(solver._solve(call))
        form, parts = pack(found[0].low_rank)
        parts = {name: part.detach() for name, part in parts.items()}
        ctx.solver, ctx.call, ctx.form, ctx.names = solver, call, form, tuple(parts)
        # Saving them makes autograd raise if they are changed before the backward pass.
        given = [t if torch.is_tensor(t) else None for t in (call.mask, *inputs)]
        ctx.save_for_backward(*given, *(parts.values() if solver._projects(call) else ()))
        ctx.mark_non_differentiable(*(t for name, t in parts.items() if not has_gradient(name)))
        ctx.set_materialize_grads(False)
        return tuple(parts.values())

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors[1:], ctx.needs_input_grad[3:]
        inputs = [given if t is None else t for t, given in zip(saved, ctx.call.inputs())]
        call, parts = ctx.call.with_inputs(inputs), dict(zip(ctx.names, saved[len(inputs) :]))
        adjoints = {name: a for name, a in zip(ctx.names, incoming) if a is not None}
        if not adjoints:
            return (None,) * (3 + len(inputs))
        if not torch.is_grad_enabled():
            found = gradients(ctx.solver, call, wanted, (ctx.form, parts), adjoints)
            return None, None, None, *found
        # A higher derivative needs the whole graph.
        result = ctx.solver._solve(call._replace(quiet=True, judges=False))
        outputs, weights = _paired(result.low_rank, adjoints)
        chosen = [t for t, w in zip(inputs, wanted) if w]
        found = list(
            torch.autograd.grad(outputs, chosen, weights, create_graph=True, allow_unused=True)
        )
        return None, None, None, *(found.pop(0) if w else None for w in wanted)
