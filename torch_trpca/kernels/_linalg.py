"""Small factorisations."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS, Communicator
from .._runtime.devices import constant
from .._runtime.tracing import may_be_any, transforms_active
from ._backends import fused, side_by_side
from ._spectral import invert_spectrum, svd_by_gram

_SINGLE = (torch.float32, torch.complex64)
_TINY = 1e-60
_ELIMINATION_LIMIT = 12


def truncated_pinv(matrix: Tensor, rank: int | None = None, *, rtol: float | None = None) -> Tensor:
    """Pseudo-invert a matrix's best approximation of a given rank.

    Its gradient is right at repeated and zero singular values, unless a kept one ties with a
    dropped one.

    Args:
        matrix: `(*batch, m, n)`.
        rank: how many singular values to keep. None keeps all.
        rtol: those under this share of the largest count as zero. None is the dtype's epsilon times
            √max(m, n), the size of rounding noise.

    Returns:
        `(*batch, n, m)`.

    Raises:
        ValueError: rank is under 1.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.truncated_pinv(torch.tensor([4.0, 2.0, 1.0]).diag(), 2).diagonal().abs()
        tensor([0.2500, 0.5000, 0.0000])

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, the U† of (3.4) and (3.5).
    """
    if rank is not None and rank < 1:
        raise ValueError(f"rank must be at least 1, or None for no truncation; got {rank}")
    return invert_spectrum(matrix, rank, rtol).mH.resolve_conj().contiguous()


def cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors of `(…, n, n)` Gram matrices, without waiting for a GPU.

    Rounding can leave one short of positive definite, and what a failed factorisation holds depends
    on the device. Such a matrix gets a ridge far above its rounding. If that fails too, it was not
    finite, and gives NaN.
    """
    lower, info = torch.linalg.cholesky_ex(matrices)
    if info.device.type == "cpu" and not transforms_active() and not may_be_any(info):
        return lower
    precision = torch.finfo(matrices.dtype)
    trace = matrices.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1) + precision.tiny**0.5
    size, identity = trace * (info != 0), constant(torch.eye, matrices.shape[-1], like=matrices)
    ridged = torch.addcmul(matrices, size[..., None, None], identity, value=precision.eps**0.5)
    lower, info = torch.linalg.cholesky_ex(ridged)
    return lower.masked_fill(info[..., None, None] != 0, math.nan)


def default_ridge(dtype: torch.dtype) -> float:
    """A whitener's ridge for rows of this dtype, as a share of their Gram matrix's trace."""
    return 1e-12 if dtype in _SINGLE else 1e-14 if dtype.is_complex else 1e-15


def whitener(
    rows: Tensor,
    data_dtype: torch.dtype,
    ridge: float | None = None,
    communicator: Communicator = SINGLE_PROCESS,
) -> Tensor:
    """Return the `(b, r, r)` matrix that makes double rows, `(b, r, m)`, orthonormal.

    This is Cholesky-QR, which is differentiable at any rank and does not synchronise a GPU.
    Directions at the level of `data_dtype`'s rounding fade to zero instead of being blown up.
    A communicator's processes each hold some of the columns.
    """
    gram = communicator.sum(torch.bmm(rows, rows.mH))
    diagonal = gram.diagonal(dim1=1, dim2=2)
    ridge = ridge or default_ridge(data_dtype)
    diagonal.add_(diagonal.sum(1, keepdim=True).add_(_TINY), alpha=ridge)
    identity = constant(torch.eye, gram.shape[1], like=gram)
    return torch.linalg.solve_triangular(cholesky(gram), identity, upper=False)


@fused
def cholesky_qr(
    rows: Tensor, communicator: Communicator = SINGLE_PROCESS, /
) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis of the rows of `(b, r, m)`, and their `whitener`."""
    precise = rows.to(torch.complex128 if rows.is_complex() else torch.float64)
    transform = whitener(precise, rows.dtype, communicator=communicator)
    return torch.bmm(transform, precise).to(rows.dtype), transform


def orthonormal_rows(rows: Tensor, communicator: Communicator = SINGLE_PROCESS) -> Tensor:
    """Return an orthonormal basis of the rows of `(b, …, r, m)`."""
    if rows.ndim > 3:
        return orthonormal_rows(rows.flatten(0, -3), communicator).unflatten(0, rows.shape[:-2])
    return cholesky_qr(rows, communicator)[0]


def each_orthonormal(
    matrices: Sequence[Tensor], communicators: Sequence[Communicator] | None = None
) -> list[Tensor]:
    """`orthonormal_rows` of several `(b, r, m)`, side by side."""
    calls = zip(matrices, communicators or [SINGLE_PROCESS] * len(matrices))
    return [basis for basis, _ in side_by_side(cholesky_qr, calls)]


def wide_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A thin SVD of many matrices of a few long rows, which CUDA would take one at a time.

    Only square matrices of the rows' number are factorised. It does not serve a gradient.
    """
    if rows.dtype in _SINGLE:
        return svd_by_gram(rows)
    basis = orthonormal_rows(orthonormal_rows(rows))  # the second pass restores the lost digits
    u, s, vh = torch.linalg.svd(rows @ basis.mH)
    return u, s, vh @ basis


def row_pairs(rows: Tensor) -> Tensor:
    """All products of two rows, `(…, r, n)` → `(…, r², n)`.

    One product of these with rows of weights gives every weighted Gram matrix.
    """
    return (rows.unsqueeze(-3) * rows.unsqueeze(-2)).flatten(-3, -2)


def largest_entries(left: Tensor, right: Tensor) -> Tensor:
    """Bound the entries in each row of `left.mT @ right`: `(b, r, d)`, `(b, r, n)` → `(b, d)`."""
    squares = left.square().sum(1) * right.square().sum(1).amax(1, keepdim=True)
    return squares.clamp_min(1e-36).sqrt()


def solve_positive(matrices: Tensor, targets: Tensor) -> Tensor:
    """Solve n small positive definite systems: `(b, r, r, n)`, `(b, r, k, n)` → `(b, r, k, n)`."""
    size = targets.shape[1]
    if size > _ELIMINATION_LIMIT:
        lower = cholesky(matrices.movedim(3, 1))
        return torch.cholesky_solve(targets.movedim(3, 1), lower).movedim(1, 3)
    # Gauss-Jordan along the long axis, since LAPACK's cost per system dwarfs the arithmetic.
    system = torch.cat([matrices, targets], 2)
    for k in range(size):
        column, rest = system[:, :, :1], system[:, :, 1:]
        pivot_row = rest[:, k : k + 1] / column[:, k : k + 1]
        system = torch.addcmul(rest, column, pivot_row, value=-1)
        system[:, k : k + 1] = pivot_row
    return system


def conjugate_gradients(
    times_matrix: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor] | None,
    steps: int,
    axes: tuple[int, ...],
) -> Tensor:
    """Take a few steps from 0 toward the solutions of positive definite systems along `axes`."""

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True).clamp_min(1e-30)

    norm = target.detach().abs().amax(axes, keepdim=True).clamp_min(1e-30)  # keeps squares in range
    remainder = target / norm
    direction = precondition(remainder) if precondition else remainder
    size, solution = inner(remainder, direction), torch.zeros_like(target)
    for step in range(steps):
        image = times_matrix(direction)
        length = size / inner(direction, image)
        solution = torch.addcmul(solution, length, direction)
        if step < steps - 1:
            remainder = torch.addcmul(remainder, length, image, value=-1)
            steepest = precondition(remainder) if precondition else remainder
            previous, size = size, inner(remainder, steepest)
            direction = torch.addcmul(steepest, size / previous, direction)
    return solution * norm
