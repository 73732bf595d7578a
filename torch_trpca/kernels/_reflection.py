"""The entrywise half of a step of ShrinkageTucker's layer. Entries are `(b, d, n)`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.tracing import needs_plain_gradient
from ._backends import fused
from ._formulas import formula
from ._shrinkage import inlier_weight
from ._statistics import outer, slice_sums


class Influence(NamedTuple):
    """ψ, of width `down` × `across`. It clips, or else it weighs outliers away."""

    shown: Tensor
    down: Tensor
    across: Tensor
    clips: bool


@fused
def residual_scales(
    sizes: Tensor,
    valid: Tensor,
    shape: Sequence[int],
    counts: Tensor,
    least: Tensor,
    scale: Tensor,
    largest: float,
    prior: float,
    exponent: float,
    /,
) -> tuple[Tensor, Tensor]:
    """Each entry's noise, as a column and a row: the usual `scale` times a ratio for each slice.

    That is the mean of its valid sizes over the mean of all, to an exponent. None counts for more
    than the `largest`, in scales, and each slice has so many `prior` entries of the usual size.
    The slices' `counts` of valid entries and `least` scales are `(b, Σ d)`.
    """
    scale = scale.unsqueeze(1)
    sums = slice_sums((sizes / scale.unsqueeze(2)).clamp_max(largest) * valid, shape)
    usual = (sums.sum(1, True) + 1) / (counts.sum(1, True) + 1)
    ratios = ((sums / usual + prior) / (counts + prior)).pow(exponent).maximum(least / scale)
    down, across = outer(ratios.split(list(shape), 1))
    return down * scale.unsqueeze(2), across


def reflect(
    x: Tensor,
    fitted: Tensor,
    dual: Tensor,
    memory: Tensor,
    step: Tensor,
    psi: Influence,
    detached: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return u⁺ = ψ(x − L + βu), R = L + step × u⁺ − βu, and each row's mean of (R − L)².

    β is the `memory`. If `detached`, that mean and `across` count as constants.
    """
    arguments = x, fitted, dual, memory, step, *psi
    if detached and needs_plain_gradient(x, fitted, dual, step, psi.down):
        return _Reflection.apply(*arguments)
    return reflected(*arguments)


@fused
@formula
def reflected(
    x: Tensor,
    fitted: Tensor,
    dual: Tensor,
    memory: Tensor,
    step: Tensor,
    shown: Tensor,
    down: Tensor,
    across: Tensor,
    clips: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    errors, width = x - fitted + memory * dual, down * across
    new = (errors.clamp(-width, width) if clips else errors * inlier_weight(errors, width)) * shown
    move = step * new - memory * dual
    return new, fitted + move, move.square().mean(2)


@fused
@formula
def reflection_adjoints(
    x: Tensor,
    fitted: Tensor,
    dual: Tensor,
    memory: Tensor,
    step: Tensor,
    shown: Tensor,
    down: Tensor,
    across: Tensor,
    clips: bool,
    of_dual: Tensor,
    of_reflection: Tensor,
) -> tuple[Tensor, ...]:
    """Those of x, L and u; and summed over each row, those of the step and of `down`."""
    errors, width = x - fitted + memory * dual, down * across
    if clips:
        new, slope = errors.clamp(-width, width), errors.abs() <= width
    else:
        weight = inlier_weight(errors, width)
        new, slope = errors * weight, weight * (6 * weight - 5)
    of_new = (of_dual + step * of_reflection) * shown
    of_x = of_new * slope
    of_down = of_new * (new - errors * slope) / down  # ψ is homogeneous in the error and the width
    of_step = of_reflection * new * shown
    of_fitted = of_reflection - of_x
    return of_x, of_fitted, -memory * of_fitted, of_step.sum(2), of_down.sum(2)


class _Reflection(torch.autograd.Function):
    """One pass in each direction, where autograd would make twenty."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        ctx.save_for_backward(*arguments[:-1])
        ctx.clips, found = arguments[-1], reflected(*arguments)
        ctx.mark_non_differentiable(found[2])
        return found

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        arguments: list[Any] = [*ctx.saved_tensors, ctx.clips, *adjoints[:2]]
        *full, of_step, of_down = reflection_adjoints(*arguments)
        found = *full, None, of_step.unsqueeze(2), None, of_down.unsqueeze(2), None, None
        return tuple(own if wanted else None for own, wanted in zip(found, ctx.needs_input_grad))
