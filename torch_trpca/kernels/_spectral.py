"""Maps of singular values, U f(S) Vᴴ, on stacks of matrices `(…, slices, m, n)`.

The map is differentiated as a whole. Its parts U and V have no derivative at repeated or zero
singular values, which is where low-rank data lies.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def _gradient(
    incoming: Tensor, u: Tensor, s: Tensor, vh: Tensor, f: Tensor, *, inverts: bool = False
) -> Tensor:
    """The gradient in A, for a map that sets some values to 0 and has slope 1 at the others.

    If it `inverts`, the others go to 1/s instead.
    """
    # Values at the level of the whole stack's rounding are zeros, and gaps that small are ties.
    rounding = (8 * torch.finfo(s.dtype).eps) * s.amax((-2, -1), keepdim=True)
    kept = f > 0 if inverts else (f > 0) & (s > rounding)
    f = f * kept
    gaps = s.unsqueeze(-1) - s.unsqueeze(-2)
    apart = gaps.abs() > rounding.unsqueeze(-1)
    slopes = (f.unsqueeze(-1) - f.unsqueeze(-2)) / gaps.where(apart, 1) * apart
    among_kept = -f.unsqueeze(-1) * f.unsqueeze(-2) if inverts else 1
    slopes = torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), among_kept, slopes)
    sums = s.unsqueeze(-1) + s.unsqueeze(-2)
    means = (f.unsqueeze(-1) + f.unsqueeze(-2)) / sums.where(sums > 0, 1)
    ratios = f / s.where(kept, 1)

    from_left, from_right = u.mH @ incoming, incoming @ vh.mH
    m = from_left @ vh.mH
    inner = (slopes * (m + m.mH) + means * (m - m.mH)) / 2
    if u.shape[-2] >= vh.shape[-1]:  # V is square, so only U leaves a complement
        return (u @ inner + (from_right - u @ m) * ratios.unsqueeze(-2)) @ vh
    return u @ (inner @ vh + ratios.unsqueeze(-1) * (from_left - m @ vh))


def _svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if a.shape[-2] >= a.shape[-1]:
        return torch.linalg.svd(a, full_matrices=False)
    v, s, uh = torch.linalg.svd(a.mH, full_matrices=False)  # LAPACK is much faster on tall ones
    return uh.mH, s, v.mH


class _Truncate(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, rank: int) -> tuple[Tensor, ...]:
        u, s, vh = _svd(a)
        return (u[..., :rank] * s[..., None, :rank]) @ vh[..., :rank, :], u, s, vh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.rank = inputs[1]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor, *_: Tensor) -> tuple[Tensor, None]:
        u, s, vh = ctx.saved_tensors
        kept = torch.arange(s.shape[-1], device=s.device) < ctx.rank
        return _gradient(incoming, u, s, vh, s * kept), None


class _Shrink(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, threshold: Tensor) -> tuple[Tensor, ...]:
        u, s, vh = _svd(a)
        return (u * (s - threshold).clamp_min(0).unsqueeze(-2)) @ vh, u, s, vh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(inputs[1], *output[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor, *_: Tensor) -> tuple[Tensor, Tensor | None]:
        threshold, u, s, vh = ctx.saved_tensors
        in_threshold = None
        if ctx.needs_input_grad[1]:
            along = ((u.mH @ incoming) * vh.conj()).sum(-1).real
            in_threshold = -(along * (s > threshold)).sum_to_size(threshold.shape)
        return _gradient(incoming, u, s, vh, (s - threshold).clamp_min(0)), in_threshold


def pinv_factors(
    matrix: Tensor, rank: int | None, rtol: float | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return W, 1/Σ and V of the truncated SVD W Σ Vᵀ, with 0 for each negligible 1/Σ."""
    u, s, vh = _svd(matrix)
    return u[..., :rank], _inverted(s, matrix, rank, rtol)[..., :rank], vh.mH[..., :rank]


def _inverted(s: Tensor, matrix: Tensor, rank: int | None, rtol: float | None) -> Tensor:
    if rtol is None:
        rtol = torch.finfo(matrix.dtype).eps * max(matrix.shape[-2:]) ** 0.5
    kept = s > rtol * s[..., :1]
    if rank is not None:
        kept = kept & (torch.arange(s.shape[-1], device=s.device) < rank)
    return kept / torch.where(kept, s, 1)


class _Invert(torch.autograd.Function):
    """A†ᴴ. Its derivative takes the SVD anew, so that it can be differentiated in turn."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, rank: int | None, rtol: float | None) -> Tensor:
        left, inverse, right = pinv_factors(a, rank, rtol)
        return (left * inverse.unsqueeze(-2)) @ right.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        a, ctx.rank, ctx.rtol = inputs
        ctx.save_for_backward(a)
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(a)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None, None]:
        a = ctx.saved_tensors[0].unsqueeze(-3)  # a stack of one, with its own level of rounding
        u, s, vh = _svd(a)
        f = _inverted(s, a, ctx.rank, ctx.rtol)
        return _gradient(incoming.unsqueeze(-3), u, s, vh, f, inverts=True).squeeze(-3), None, None


class _InvertWithTangent(_Invert):
    """The compiler refuses a function that has a forward derivative, so it is added here."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Invert.backward(ctx, tangent)[0]  # such a map's derivative is self-adjoint


def invert_spectrum(a: Tensor, rank: int | None, rtol: float | None) -> Tensor:
    """Invert each matrix's `rank` largest singular values, and drop the rest."""
    return (_Invert if torch.compiler.is_compiling() else _InvertWithTangent).apply(a, rank, rtol)


def svd_by_gram(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A thin SVD of single-precision matrices, from their Gram matrices in double precision.

    It is quicker than the real one, but the vectors of values near zero are not orthogonal, so it
    does not serve a gradient.
    """
    if a.shape[-2] > a.shape[-1]:
        v, s, uh = svd_by_gram(a.mH)
        return uh.mH, s, v.mH
    precise = a.to(torch.complex128 if a.is_complex() else torch.float64)
    squares, vectors = torch.linalg.eigh(precise @ precise.mH)
    u = vectors.flip(-1).to(a.dtype)
    s = squares.flip(-1).clamp_min(0).sqrt().to(a.real.dtype)
    rounding = (torch.finfo(s.dtype).eps * s[..., :1]).clamp_min(torch.finfo(s.dtype).tiny ** 0.5)
    return u, s, (u / torch.maximum(s, rounding).unsqueeze(-2)).mH @ a


def truncate_spectrum(a: Tensor, rank: int) -> Tensor:
    """Keep each matrix's `rank` largest singular values."""
    return a if rank >= min(a.shape[-2:]) else _Truncate.apply(a, rank)[0]


def shrink_spectrum(a: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Lower every singular value by a threshold that broadcasts to `(…, slices, 1)`.

    Returns the result, and the input's U, S and Vᴴ, which carry no gradient.
    """
    return _Shrink.apply(a, threshold)
