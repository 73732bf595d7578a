"""The t-product and what follows from it. Tubes lie along the last axis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.precision import full_precision
from ..kernels._spectral import truncate_spectrum
from ..kernels._statistics import all_finite
from ..kernels._tubes import TRANSFORMS, from_slices, to_slices
from ._arrays import Array, as_real
from ._checks import check_choice, check_integer, tubal_rank
from ._labelled import labelled_like


class TSVD(NamedTuple):
    U: Tensor
    S: Tensor
    V: Tensor


def check_transform(transform: Any) -> str:
    return check_choice("transform", transform, TRANSFORMS)


def _third_order(x: Any, name: str = "x") -> Tensor:
    tensor = as_real(x, name)
    if tensor.ndim < 3 or 0 in tensor.shape:
        raise ValueError(
            f"{name} must have shape (*batch, m, n, tube), none of them 0; got "
            f"{tuple(tensor.shape)}. For a matrix, pass {name}[..., None]"
        )
    return tensor


def _finite_slices(x: Tensor, transform: str) -> Tensor:
    if not all_finite(x):
        raise ValueError(
            "x contains NaN or infinity, so it has no t-SVD; to fill those entries, use "
            "ISTHT(rank)(x, mask=x.isfinite())"
        )
    return to_slices(x, check_transform(transform))


def t_product(a: Array, b: Array, *, transform: str = "fft") -> Tensor:
    """Multiply matrices whose entries are tubes. Batch axes broadcast.

    Args:
        a: `(*batch, m, k, tube)`.
        b: `(*batch, k, n, tube)`.
        transform: with "fft", tubes multiply by circular convolution; with "cosine", entrywise
            after an orthonormal DCT-II.

    Returns:
        `(*batch, m, n, tube)`.

    Raises:
        ValueError: the shapes do not fit, or the transform is unknown.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> shift = torch.tensor([[[0.0, 1.0, 0.0]]])
        >>> trpca.t_product(shift, torch.tensor([[[1.0, 2.0, 3.0]]])).round()
        tensor([[[3., 1., 2.]]])

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Definition 2.1.
    """
    a, b = _third_order(a, "a"), _third_order(b, "b")
    if a.shape[-2] != b.shape[-3] or a.shape[-1] != b.shape[-1]:
        raise ValueError(
            f"cannot multiply shapes {tuple(a.shape)} and {tuple(b.shape)}; they must be "
            "(*batch, m, k, tube) and (*batch, k, n, tube)"
        )
    dtype = torch.promote_types(a.dtype, b.dtype)
    with full_precision(a.device):
        left, right = (to_slices(t.to(dtype), check_transform(transform)) for t in (a, b))
        return from_slices(left @ right, a.shape[-1], transform)


def t_transpose(x: Array, *, transform: str = "fft") -> Tensor:
    """The transpose for `t_product`.

    Args:
        x: `(*batch, m, n, tube)`.
        transform: "fft", or "cosine" as in `t_product`.

    Returns:
        `(*batch, n, m, tube)`.

    Raises:
        ValueError: x has under three axes, or the transform is unknown.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.t_transpose(torch.tensor([[[1.0, 2.0, 3.0]]]))
        tensor([[[1., 3., 2.]]])

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Section 2.1.
    """
    swapped = _third_order(x).transpose(-3, -2)
    return swapped.flip(-1).roll(1, -1) if check_transform(transform) == "fft" else swapped.clone()


def t_svd(x: Array, rank: int | None = None, *, transform: str = "fft") -> TSVD:
    """Factor x into real tensors with x = U * S * Vᵀ.

    U and V have no gradient at repeated or zero singular values, where `t_truncate` has one.

    Args:
        x: `(*batch, m, n, tube)`.
        rank: r, the singular tubes to keep. None keeps min(m, n).
        transform: "fft", or "cosine" as in `t_product`.

    Returns:
        `(U, S, V)`. U is `(*batch, m, r, tube)` and V is `(*batch, n, r, tube)`, both with
        orthonormal columns. S is `(*batch, r, r, tube)` and zero off its diagonal.

    Raises:
        ValueError: x has under three axes or holds NaN or infinity, or rank is under 1.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> [tuple(part.shape) for part in trpca.t_svd(torch.randn(6, 5, 4), 2)]
        [(6, 2, 4), (2, 2, 4), (5, 2, 4)]

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Definition 2.2 and Algorithm 1.
    """
    x = _third_order(x)
    kept = None if rank is None else tubal_rank(check_integer("rank", rank, 1), x.shape[-3:])
    length = x.shape[-1]
    with full_precision(x.device):
        slices = _finite_slices(x, transform)
        groups = [slices]
        if transform == "fft":  # the constant and the alternating slice need real vectors
            end = (length + 1) // 2
            first, rest, last = slices.tensor_split((1, end), -3)
            groups = [first.real, rest, last.real]
        parts = [torch.linalg.svd(group, full_matrices=False) for group in groups]
        u, s, v = (
            torch.cat([part.to(slices.dtype) for part in same], -3)
            for same in zip(
                *(
                    (u[..., :kept], s[..., :kept].diag_embed(), vh.mH[..., :kept])
                    for u, s, vh in parts
                )
            )
        )
        return TSVD(*(from_slices(part, length, transform) for part in (u, s, v)))


def t_truncate(x: Array, rank: int, *, transform: str = "fft") -> Any:
    """Find the best approximation of a tubal rank.

    Its gradient is right at repeated and zero singular values. Where a kept one ties with a dropped
    one the map jumps, and the gradient is merely finite.

    Args:
        x: `(*batch, m, n, tube)`.
        rank: the singular tubes to keep.
        transform: "fft", or "cosine" as in `t_product`.

    Returns:
        A dense tensor of x's shape.

    Raises:
        ValueError: x has under three axes or holds NaN or infinity, or rank is under 1.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tubal((6, 5, 4), 2, outlier_rate=0)
        >>> [torch.allclose(trpca.t_truncate(x, rank), x, atol=1e-4) for rank in (1, 2)]
        [False, True]

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Definition 2.3.
    """
    values, rank = _third_order(x), check_integer("rank", rank, 1)
    with full_precision(values.device):
        truncated = truncate_spectrum(_finite_slices(values, transform), rank)
        return labelled_like(x, from_slices(truncated, x.shape[-1], transform))
