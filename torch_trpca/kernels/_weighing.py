"""Weighing the residuals of many rows on one design, and summing over them.

Values are `(b, d, n)`: d rows of n entries. A design is `(b, p, n)`, and coefficients `(b, p, d)`.
An entry's psi, the ψ of M-estimation, is its weight times its residual.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.devices import spans
from .._runtime.tracing import transforms_active
from ._backends import fused, try_at_once, try_fused
from ._correntropy import correntropy
from ._registry import register
from ._weights import biweight, cutoff, huber, smooth_cutoff

# From residuals in widths, which it may overwrite, and a mask: the weights and the influence.
Loss = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]
LOSSES = (biweight, huber, correntropy, cutoff, smooth_cutoff)  # those that the back ends know


class Rows(NamedTuple):
    """What is regressed, and how its residuals are weighted. Any axis of size 1 broadcasts."""

    values: Tensor
    observed: Tensor | None  # boolean
    loss: Loss
    widths: Tensor  # `(b, d)`, in the unit of the fit
    unit: Tensor | None = None  # `(b, d)`; it divides the values, and so does the next
    across: Tensor | None = None  # `(b, 1, n)`
    trust: Tensor | None = None  # `(b, 1, n)`, a factor on each column's weights

    def part(self, rows: slice | Tensor, columns: slice = slice(None)) -> "Rows":
        def in_rows(x: Any) -> Any:
            return x if x is None or x.shape[1] == 1 < self.values.shape[1] else x[:, rows]

        def in_columns(x: Any) -> Any:
            return x if x is None or x.shape[2] == 1 else x[:, :, columns]

        return Rows(
            in_rows(in_columns(self.values)),
            in_rows(in_columns(self.observed)),
            self.loss,
            *map(in_rows, (self.widths, self.unit)),
            *map(in_columns, (self.across, self.trust)),
        )


class Sums(NamedTuple):
    """Along each row or each column: products with the weights and with ψ, and the sum of ψ²."""

    weighted: Any  # None if nothing was given to multiply the weights by
    psi_sums: Tensor
    squares: Tensor


@fused
def weigh_rows(rows: Rows, design: Tensor, coefficients: Tensor, /) -> tuple[Tensor, Tensor]:
    """Return each entry's weight, and its influence: that times its residual, in widths."""
    inverse = rows.widths.reciprocal().unsqueeze(2)
    factor = coefficients.mT * inverse
    if rows.unit is not None:
        inverse = (inverse / rows.unit.unsqueeze(2)).clamp_max(torch.finfo(inverse.dtype).max)
    values = rows.values if rows.observed is None else rows.values.where(rows.observed, 0)
    values = values if rows.across is None else values * rows.across.reciprocal()
    factors = rows.observed
    if rows.trust is not None:
        factors = rows.trust if factors is None else rows.trust * factors
    return rows.loss((values * inverse).baddbmm_(factor, design, alpha=-1), factors)


@register
def row_sums(
    rows: Rows, design: Tensor, coefficients: Tensor, on_weights: Tensor | None, on_psi: Tensor
) -> Sums:
    """Multiply by `(b, k, n)` and `(b, m, n)`: `(b, k, d)`, `(b, m, d)`, `(b, 1, d)`."""
    return _sums("row_sums", rows, design, coefficients, on_weights, on_psi)


@register
def column_sums(
    rows: Rows, design: Tensor, coefficients: Tensor, on_weights: Tensor | None, on_psi: Tensor
) -> Sums:
    """Multiply by `(b, k, d)` and `(b, m, d)`: `(b, k, n)`, `(b, m, n)`, `(b, 1, n)`."""
    return _sums("column_sums", rows, design, coefficients, on_weights, on_psi)


def sums_side_by_side(sums: Callable[..., Sums], calls: Sequence[tuple]) -> list[Sums]:
    """`side_by_side` for `row_sums` or `column_sums`."""
    found = try_at_once(sums.__name__, calls)
    return [sums(*args) for args in calls] if found is NotImplemented else [Sums(*f) for f in found]


def _sums(name: str, rows: Rows, *rest: Any) -> Sums:
    found = try_fused(name, rows, *rest)
    if found is NotImplemented and _has_fused_gradient(name, rows, *rest):
        found = _FusedSums.apply(name, *rows, *rest)
    return _reference(name, rows, *rest) if found is NotImplemented else Sums(*found)


def _reference(
    name: str,
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    on_weights: Tensor | None,
    on_psi: Tensor,
) -> Sums:
    """Both sums, in blocks of whole rows or whole columns."""
    (batch, size, count), everything, parts = rows.values.shape, slice(None), []
    along_rows = name == "row_sums"
    length, each = (size, count) if along_rows else (count, size)
    for run in spans(length, batch * each, design.device):
        down, across = (run, everything) if along_rows else (everything, run)
        part = rows.part(down, across)
        weights, influence = weigh_rows(part, design[:, :, across], coefficients[:, :, down])
        psi = influence * part.widths.unsqueeze(2)
        weights, psi = (weights.mT, psi.mT) if along_rows else (weights, psi)
        weighted = None if on_weights is None else torch.bmm(on_weights, weights)
        parts.append((weighted, torch.bmm(on_psi, psi), psi.square().sum(1, keepdim=True)))
    found: list[Any] = [
        p[0] if len(p) == 1 or p[0] is None else torch.cat(p, 2) for p in zip(*parts)
    ]
    return Sums(*found)


def _has_fused_gradient(name: str, rows: Rows, *rest: Any) -> bool:
    """Whether only autograd kept the back end from the call, as one entry of it shows."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or transforms_active():
        return False
    with torch.no_grad():
        first = slice(1)
        corner = [x if x is None else x[:, :, first] for x in rest]
        return try_fused(name, rows.part(first, first), *corner) is not NotImplemented


class _FusedSums(torch.autograd.Function):
    """Keeps no weights: the backward pass finds them again."""

    @staticmethod
    def forward(ctx: Any, name: str, values: Tensor, observed: Any, loss: Loss, *rest: Any) -> Any:
        ctx.name, ctx.loss = name, loss
        ctx.save_for_backward(values, observed, *rest)
        return tuple(_sums(name, Rows(values, observed, loss, *rest[:4]), *rest[4:]))

    @staticmethod
    def backward(ctx: Any, *adjoints: Any) -> Any:
        values, observed, *rest = ctx.saved_tensors
        inputs: list[Any] = [None, values, observed, ctx.loss, *rest]
        found: Any = NotImplemented
        if not torch.is_grad_enabled():
            found = _gradients(ctx.name, Sums(*adjoints), Rows(*inputs[1:8]), *inputs[8:])
        if found is NotImplemented:  # a higher derivative needs the reference's graph
            found = _reference_gradients(ctx.name, inputs, ctx.needs_input_grad, adjoints)
        return tuple(g if wanted else None for g, wanted in zip(found, ctx.needs_input_grad))


def _gradients(
    name: str,
    adjoints: Sums,
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    on_weights: Any,
    on_psi: Tensor,
) -> Any:
    """Both sums give the weights and ψ adjoints that are products of two thin factors."""
    ones = design.new_ones((1, 1, 1))
    pairs = zip(adjoints, (on_weights, on_psi, ones))
    factors = [factor for pair in pairs for factor in (pair if name == "row_sums" else pair[::-1])]
    found = try_fused("weighing_gradient", rows, design, coefficients, *factors)
    if found is NotImplemented:
        return found
    # After the design's come those in log(across) and the trust; after the coefficients', those in
    # log(unit) and the widths.
    in_values, in_columns, in_rows = found
    in_rows, opposite = in_rows.sum(1), column_sums if name == "row_sums" else row_sums
    return (
        *(None, in_values, None, None, in_rows[:, -1]),
        None if rows.unit is None else in_rows[:, -2] / rows.unit,
        None if rows.across is None else in_columns[:, -2:-1] / rows.across,
        *(in_columns[:, -1:], in_columns[:, :-2], in_rows[:, :-2]),
        *opposite(rows, design, coefficients, adjoints.weighted, adjoints.psi_sums)[:2],
    )


@register
def weighing_gradient(rows: Rows, design: Tensor, coefficients: Tensor, *factors: Tensor) -> tuple:
    """What the fused backward pass of both sums computes, by autograd."""
    with torch.enable_grad():
        inputs: Any = [rows.values, *rows[3:], design, coefficients]
        inputs = values, *rest = [x.clone().requires_grad_() for x in inputs]
        weights, influence = weigh_rows(Rows(values, *rows[1:3], *rest[:4]), *rest[4:])
        psi = influence * rest[0].unsqueeze(2)
        terms = zip(factors[::2], factors[1::2], (weights, psi, psi.square()))
        total = torch.stack([(left.mT @ right * term).sum() for left, right, term in terms]).sum()
        in_values, in_widths, in_unit, in_across, in_trust, in_design, in_coefficients = (
            torch.autograd.grad(total, inputs)
        )
    in_rows = [in_coefficients, (in_unit * rows.unit).unsqueeze(1), in_widths.unsqueeze(1)]
    in_columns = [in_design, in_across * rows.across, in_trust]
    return in_values, torch.cat(in_columns, 1), torch.cat(in_rows, 1).unsqueeze(1)


def _reference_gradients(name: str, inputs: list[Any], wanted: Any, adjoints: Any) -> list[Any]:
    higher = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [
            x.view_as(x) if w else x for x, w in zip(inputs, wanted)
        ]  # one may lead to another
        sums = _reference(name, Rows(*inputs[1:8]), *inputs[8:])
        pairs = [(s, a) for s, a in zip(sums, adjoints) if s is not None and s.requires_grad]
        found = iter(
            torch.autograd.grad(
                [s for s, _ in pairs],
                [x for x, w in zip(inputs, wanted) if w],
                [a for _, a in pairs],
                create_graph=higher,
                allow_unused=True,
            )
        )
    return [next(found) if w else None for w in wanted]
