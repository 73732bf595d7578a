"""A solve as one node of autograd: forward records nothing, and backward repeats it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_transformed
from ...kernels._statistics import max_abs
from ...tensors._arrays import as_real, compute_dtype
from ...tensors._tape import Tape, finite
from .._operators import DenseOperator
from .._result import Result, has_gradient, pack_result, unpack_result
from .call import Call

_MOST_GAIN = 1e3

Solve = Callable[[Call], Result]


def can_recompute(call: Call) -> bool:
    """Whether repeating the solve can give its gradient. Otherwise the steps are unrolled."""
    if call.group is not None or call.callback is not None:
        return False
    transformed = any(isinstance(t, Tensor) and is_transformed(t) for t in call.inputs())
    return not transformed and not _hides_parameters(call)


def _hides_parameters(call: Call) -> bool:
    operator = call.operator
    if type(operator) is DenseOperator or not (callable(operator) and hasattr(operator, "shape")):
        return False
    return operator(as_real(call.x, "y").new_zeros(operator.shape)).requires_grad


def with_gradient(solve: Solve, call: Call) -> Result:
    found: list[Result] = []
    tensors = _Recomputed.apply(solve, call._replace(fixed_form=True), found, *call.inputs())
    form, parts = pack_result(found[0])
    return unpack_result(form, dict(zip(parts, tensors)), found.pop()._mask)


def gradients(
    solve: Solve, call: Call, wanted: Sequence[bool], adjoints: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """Repeat a call, and return the gradients in those of its inputs that are wanted."""
    given = call.inputs()
    inputs = [
        t.detach().requires_grad_(w) if torch.is_tensor(t) else t for t, w in zip(given, wanted)
    ]
    for leaf in (t for t, w in zip(inputs, wanted) if w):
        leaf.register_hook(finite)
    total, tape = None, Tape()
    if wanted[0] and call.operator is None:
        inputs[0] = call.x.detach()
        total = torch.zeros(call.x.shape, dtype=compute_dtype(call.x.dtype), device=call.x.device)
    with torch.enable_grad():
        result = solve(call.with_inputs(inputs)._replace(tape=tape, gradient=total, quiet=True))
    outputs, weights = _paired(result, adjoints)
    if outputs:
        with full_precision(outputs[0].device):
            torch.autograd.backward(outputs, weights, retain_graph=True)
    tape.flush()
    found = [t.grad if w else None for t, w in zip(inputs, wanted)]
    if total is not None:
        # A solver has no derivative at zero, where any small input would be fitted in its own way.
        x = call.x.detach() if result._mask is None else call.x.detach().where(result._mask, 0)
        blank = max_abs(x.reshape(-1, *total.shape[call.batch_dims :])) == 0
        total.view(len(blank), -1).mul_(~blank.unsqueeze(1))
        _clip(total.view(len(blank), -1), result, adjoints)
        found[0] = total.to(call.x.dtype)
    return [torch.zeros_like(t) if w and g is None else g for t, w, g in zip(given, wanted, found)]


@torch.no_grad()
def _clip(gradient: Tensor, result: Result, adjoints: Sequence[Tensor | None]) -> None:
    """Bound each member's gradient by a multiple of a projection's, if the model asks for that.

    Spare components are settled by rounding errors, so the steps' true derivative has no bound.
    """
    low_rank, batch = result.low_rank, len(gradient)
    pairs = list(zip(*_paired(result, adjoints)))
    if not low_rank._has_spare_components or not pairs:
        return

    def norm(tensor: Tensor) -> Tensor:
        return torch.linalg.vector_norm(tensor.reshape(batch, -1), dim=1, dtype=torch.float64)

    size = (low_rank._mean_square(gradient.new_ones(batch)) * gradient.shape[1]).sqrt()
    usual = torch.stack([norm(part) * norm(adjoint) for part, adjoint in pairs]).amax(0) / size
    gradient.mul_((_MOST_GAIN * usual / norm(gradient)).nan_to_num(1.0).clamp_max(1).unsqueeze(1))


def _paired(result: Result, adjoints: Sequence[Tensor | None]) -> tuple[list[Tensor], list[Tensor]]:
    pairs = [
        (tensor, adjoint)
        for (name, tensor), adjoint in zip(pack_result(result)[1].items(), adjoints)
        if adjoint is not None and tensor.requires_grad and has_gradient(name)
    ]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Solve, call: Call, found: list[Result], *inputs: Any
    ) -> tuple[Tensor, ...]:
        found.append(solve(call))
        parts = {name: part.detach() for name, part in pack_result(found[0])[1].items()}
        ctx.solve, ctx.call = solve, call
        # Saving them makes autograd raise if they are changed before the repeat.
        ctx.save_for_backward(*(t if torch.is_tensor(t) else None for t in (call.mask, *inputs)))
        ctx.mark_non_differentiable(*(t for name, t in parts.items() if not has_gradient(name)))
        ctx.set_materialize_grads(False)
        return tuple(parts.values())

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors[1:], ctx.needs_input_grad[3:]
        inputs = [given if t is None else t for t, given in zip(saved, ctx.call.inputs())]
        call = ctx.call.with_inputs(inputs)
        if not torch.is_grad_enabled():
            return None, None, None, *gradients(ctx.solve, call, wanted, adjoints)
        # A higher derivative needs the whole graph.
        outputs, weights = _paired(ctx.solve(call._replace(quiet=True)), adjoints)
        chosen = [t for t, w in zip(inputs, wanted) if w]
        found = list(
            torch.autograd.grad(outputs, chosen, weights, create_graph=True, allow_unused=True)
        )
        return None, None, None, *(found.pop(0) if w else None for w in wanted)
