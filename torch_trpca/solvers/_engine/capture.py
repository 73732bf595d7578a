"""What `torch.compile` and `torch.export` see of a solver.

Tracing the loop would unroll it, and take minutes for ten steps. So a solve with a fixed number of
steps enters the graph as one of the `operators`, inside which the loop runs in Python, on the fused
kernels. Any other solve does the same after a graph break.

Importing this module imports the compiler, so it is imported only from traced code.
"""

import copy
import warnings
from typing import Protocol

import torch
from torch import Tensor

from ..._runtime.trace_time import outside_any_trace
from .._operators import DenseOperator
from .._result import Result, pack_result, unpack_result
from .call import Call
from .deferred import case_of, deferred, is_worth_deferring
from .description import described
from .operators import solve


class Capturable(Protocol):
    """What the compiler needs of a solver."""

    _description: str
    _reads_a_sample: bool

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
        # A loop over a size makes it a constant, even if it is symbolic. The batch's stay so.
        batch_dims = len(range(call.batch_dims))
        shape = tuple([len(range(size)) for size in call.x.shape[batch_dims:]])
        operator_shape = tuple([len(range(n)) for n in call.operator.shape]) if dense else None
        planned = _plan(solver._description, batch_dims, operator_shape, shape, call.x.dtype)
        if planned is not None:
            plan, form, names, case, judged = planned
            parts = dict(zip(names, solve(plan, call.inputs(), call.mask)))
            mask = None if call.mask is None else call.mask.bool().to(call.x.device)
            result = unpack_result(dict(form), parts, mask)
            if not judged:
                later = deferred(case, call, result)
                result._judgement = later if is_worth_deferring(solver, shape) else later()
            return result
    if torch.compiler.is_exporting():
        raise ValueError(
            f"torch.export takes a solver that has tol=None and any rank given, on tensors that "
            f"suit it, without a callback or a device; run {solver} on this input by itself to see "
            "any error"
        )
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
) -> tuple[str, tuple, tuple[str, ...], str, bool] | None:
    """The plan, L's form, the outputs' names, the case, and whether the verdict is among them."""
    try:
        result, steps = outside_any_trace(
            _trial, description, batch_dims, operator_shape, shape, dtype
        )
    except (ValueError, TypeError):
        return None
    (form, parts), outputs = pack_result(result), []
    for name, part in parts.items():
        batch, size = "own", tuple(part.shape[batch_dims:])
        if name.startswith("sample"):
            batch, size = "merged", tuple(part.shape[1:])
        elif name.startswith(("rows", "fibers")):
            batch, size = "none", tuple(part.shape)
        size = (size[0] * steps,) if name == "history" else size
        outputs.append((name, batch, size, str(part.dtype).removeprefix("torch.")))
    plan = repr((description, batch_dims, operator_shape, form, tuple(outputs)))
    case = case_of(description, batch_dims, result)
    return plan, tuple(form.items()), tuple(parts), case, "fault" in parts


def _trial(
    description: str,
    batch_dims: int,
    operator_shape: tuple[int, ...] | None,
    shape: tuple[int, ...],
    dtype: torch.dtype,
) -> tuple[Result, int]:
    """One step on one member of zeros shows the result's form. Also return the steps to take."""
    solver = copy.copy(described(description))
    steps, solver.max_iter, operator = solver.max_iter, 1, None
    if operator_shape is not None:
        matrix = torch.zeros(()).expand(shape[-1], torch.Size(operator_shape).numel())
        operator = DenseOperator(matrix, operator_shape)
    zeros = torch.zeros((), dtype=dtype, device="cpu").expand(*(1,) * batch_dims, *shape)
    learned = {name: torch.zeros(p.shape, device="cpu") for name, p in solver._learned().items()}
    call = Call(zeros, None, batch_dims, learned, operator=operator, fixed_form=True, judges=False)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        return solver._solve(call), steps
