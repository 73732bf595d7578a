"""Whole bases for a batch of tensors, `(b, d_0, …, d_n)`: following them, and shrinking in them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime.devices import constant
from .._runtime.tracing import Held, is_tracked, needs_plain_gradient
from ._backends import fused
from ._bins import tents
from ._linalg import orthonormal_rows
from ._products import contract_leading, unfold
from ._shrinkage import gain, shrunk_core


@fused
def turned_basis(x: Tensor, basis: Tensor, mode: int, ridge: float, /) -> Tensor:
    """One subspace iteration of a mode's basis, `(b, m, d)`, toward x's singular vectors.

    The ridge, a share of x's energy, keeps the rows independent.
    """
    rows = unfold(x, mode, batch_dims=1)
    gram = torch.bmm(rows, rows.mT)
    trace = gram.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1) + 1e-20
    turned = torch.baddbmm(basis, basis, gram / trace, beta=ridge)
    return orthonormal_rows(turned / turned.norm(dim=2, keepdim=True).clamp_min(1e-20))


def mode_products(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply x's leading modes by a matrix each, `(b, m_k, d_k)` or `(1, m_k, d_k)`."""
    rest = x.ndim - len(matrices)
    x = contract_leading(x, [matrix.mT.expand(len(x), -1, -1) for matrix in matrices])
    return x.permute(0, *range(rest, x.ndim), *range(1, rest))


def shrunk_in_bases(
    x: Tensor,
    bases: Sequence[Tensor],
    ordered: Sequence[bool],
    level: Tensor,
    soft: bool,
    held: Held,
) -> Tensor:
    """x with `shrunk_core` for its core. The bases are square, and a long last mode has none."""
    if len(bases) == x.ndim - 1:
        bins = [[constant(_bins, d, mean, like=x) for d in x.shape[1:]] for mean in (False, True)]
        if not is_tracked(x, level, *bases):
            return filtered(x, bases, bins[0], level, soft, bins[1])[0]
        if needs_plain_gradient(x, level) and not is_tracked(held(x), *bases):
            return _Filter.apply(x, level, soft, bases, *bins)

    def rule(power: Tensor) -> Tensor:
        return gain(power, level, soft)

    core = shrunk_core(mode_products(x, bases), len(bases), ordered, rule, held)[0]
    return mode_products(core, [basis.mT for basis in bases])


def _bins(size: int, mean: bool, **options: Any) -> Tensor:
    return tents(size, mean, **options).unsqueeze(0)


@fused
def filtered(
    x: Tensor,
    bases: Sequence[Tensor],
    shares: Sequence[Tensor],
    level: Tensor,
    soft: bool,
    averages: Sequence[Tensor],
    /,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return x after shrinkage, its core before, and the gains of the bins, `(b, Π bins)`."""
    core = mode_products(x, bases)
    gains = gain(mode_products(core.square(), averages).flatten(1), level, soft)
    return _scaled(core, gains, bases, shares), core, gains


@fused
def filter_adjoints(
    adjoint: Tensor,
    bases: Sequence[Tensor],
    shares: Sequence[Tensor],
    level: Tensor,
    soft: bool,
    core: Tensor,
    gains: Tensor,
    /,
) -> tuple[Tensor, Tensor]:
    """Those of x and the level, with the bases and the powers held. `gains` is `(b, 1, Π bins)`."""
    adjoint, gains = mode_products(adjoint, bases), gains[:, 0]
    of_gains = mode_products(adjoint * core, shares).flatten(1)
    of_level = (of_gains * (gains > 0) * (gains - 1)).sum(1) / level * (0.5 if soft else 1)
    return _scaled(adjoint, gains, bases, shares), of_level


def _scaled(
    core: Tensor, gains: Tensor, bases: Sequence[Tensor], shares: Sequence[Tensor]
) -> Tensor:
    gains = gains.reshape(-1, *[share.shape[1] for share in shares])
    core = core * mode_products(gains, [share.mT for share in shares])
    return mode_products(core, [basis.mT for basis in bases])


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, level: Tensor, soft: bool, *matrices: Any) -> Tensor:
        bases, shares, averages = matrices
        shrunk, core, gains = filtered(x, bases, shares, level, soft, averages)
        ctx.shares, ctx.soft = shares, soft
        ctx.save_for_backward(level, core, gains.unsqueeze(1), *bases)
        return shrunk

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        level, core, gains, *bases = ctx.saved_tensors
        found = filter_adjoints(adjoint, bases, ctx.shares, level, ctx.soft, core, gains)
        return *found, None, None, None, None
