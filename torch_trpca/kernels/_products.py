"""Unfoldings and mode products."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import empty
from .._runtime.tracing import can_write_in_place
from ._backends import fused
from ._contraction_order import mode_product_order

_LARGE_OUTPUT = 1 << 20


def checked_mode(mode: int, order: int) -> int:
    if not -order <= mode < order:
        raise ValueError(f"mode {mode} does not exist at order {order}; use 0 to {order - 1}")
    return mode % order


def unfold(x: Tensor, mode: int, *, batch_dims: int = 0) -> Tensor:
    """Return a mode's fibers as the columns of a matrix.

    Args:
        x: `(*batch, d_0, …, d_n)`.
        mode: the mode, counted after the batch axes.
        batch_dims: how many leading axes of x are batch axes.

    Returns:
        `(*batch, d_mode, rest)`. Columns follow the row-major order of the other modes, as in
        TensorLy.

    Raises:
        ValueError: x has no such mode.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.unfold(torch.arange(8).view(2, 2, 2), 1).tolist()
        [[0, 1, 4, 5], [2, 3, 6, 7]]

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Definition 1.1.
    """
    axis = batch_dims + checked_mode(mode, x.ndim - batch_dims)
    return x.movedim(axis, batch_dims).reshape(*x.shape[:batch_dims], x.shape[axis], -1)


def fold(matrix: Tensor, mode: int, shape: Sequence[int]) -> Tensor:
    """Undo `unfold`.

    Args:
        matrix: `(*batch, shape[mode], rest)`.
        mode: the mode that was unfolded.
        shape: the tensor's shape, without its batch axes.

    Returns:
        `(*batch, *shape)`.

    Raises:
        ValueError: the matrix is not that unfolding of that shape.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.fold(torch.tensor([[0, 1, 4, 5], [2, 3, 6, 7]]), 1, (2, 2, 2)).flatten()
        tensor([0, 1, 2, 3, 4, 5, 6, 7])

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Definition 1.1.
    """
    mode = checked_mode(mode, len(shape))
    others = (*shape[:mode], *shape[mode + 1 :])
    if matrix.shape[-2:] != (shape[mode], math.prod(others)):
        raise ValueError(
            f"a matrix of shape {tuple(matrix.shape)} is not the mode-{mode} unfolding of "
            f"{tuple(shape)}; give the shape without its batch axes"
        )
    batch_dims = matrix.ndim - 2
    return matrix.reshape(*matrix.shape[:-1], *others).movedim(batch_dims, batch_dims + mode)


def mode_product(x: Tensor, matrix: Tensor, mode: int, *, batch_dims: int = 0) -> Tensor:
    """Multiply every fiber of one mode by a matrix, without unfolding x.

    Args:
        x: `(*batch, d_0, …, d_n)`.
        matrix: `(m, d_mode)` or `(*batch, m, d_mode)`.
        mode: the mode, counted after the batch axes.
        batch_dims: how many leading axes of x are batch axes.

    Returns:
        `(*batch, d_0, …, m, …, d_n)`, with m in place of `d_mode`.

    Raises:
        ValueError: x has no such mode, or the matrix does not fit it.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.mode_product(torch.ones(2, 3, 4), torch.ones(5, 3), 1).shape
        torch.Size([2, 5, 4])

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Definition 1.2.
    """
    axis = batch_dims + checked_mode(mode, x.ndim - batch_dims)
    shape = x.shape
    batch, size = shape[:batch_dims], shape[axis]
    if not 2 <= matrix.ndim <= batch_dims + 2 or matrix.shape[-1] != size:
        raise ValueError(
            f"mode {mode} has size {size}, so the matrix must have shape (m, {size}), after at "
            f"most batch_dims={batch_dims} batch axes; got {tuple(matrix.shape)}"
        )
    before, after = math.prod(shape[batch_dims:axis]), math.prod(shape[axis + 1 :])
    if after == 1:
        left, right = x.reshape(*batch, before, size), matrix.mT
    elif before == 1:
        left, right = matrix, x.reshape(*batch, size, after)
    else:
        left, right = matrix.unsqueeze(-3), x.reshape(*batch, before, size, after)
    product = large_product(left, right)
    return product.reshape(
        *product.shape[:batch_dims], *shape[batch_dims:axis], matrix.shape[-2], *shape[axis + 1 :]
    )


def large_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, into memory that fills fast if the result is large."""
    if torch.compiler.is_compiling():  # where to ask for the size would fix it
        return left @ right
    stacked = max(left.shape[:-2].numel(), right.shape[:-2].numel())
    is_small = stacked * left.shape[-2] * right.shape[-1] < _LARGE_OUTPUT
    if is_small or not can_write_in_place(left, right):
        return left @ right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])  # torch's imports sympy
    out = empty((*batch, left.shape[-2], right.shape[-1]), left.dtype, left.device)
    return torch.matmul(left, right, out=out)


def multi_mode_product(
    x: Tensor, matrices: Sequence[Tensor | None], *, transpose: bool = False, batch_dims: int = 0
) -> Tensor:
    """Apply one matrix per mode, in the order that takes the fewest multiplications.

    Args:
        x: `(*batch, d_0, …, d_n)`.
        matrices: for each mode, `(m_i, d_i)` or `(*batch, m_i, d_i)`, or None to leave it alone.
        transpose: apply each matrix's transpose.
        batch_dims: how many leading axes of x are batch axes.

    Returns:
        `(*batch, m_0, …, m_n)`.

    Raises:
        ValueError: there is not one matrix per mode, or one does not fit its mode.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> matrices = [torch.ones(5, 2), None, torch.ones(1, 4)]
        >>> trpca.kernels.multi_mode_product(torch.ones(2, 3, 4), matrices).shape
        torch.Size([5, 3, 1])

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, (1.5).
    """
    if len(matrices) != x.ndim - batch_dims:
        raise ValueError(
            f"got {len(matrices)} matrices for {x.ndim - batch_dims} modes; give one per mode, "
            "and None for a mode to skip"
        )
    pending = [(mode, m.mT if transpose else m) for mode, m in enumerate(matrices) if m is not None]
    if any(m.ndim < 2 for _, m in pending):
        raise ValueError("each matrix must have shape (m, d); for a vector v, pass v[None]")
    sizes, new_sizes = (tuple([m.shape[axis] for _, m in pending]) for axis in (-1, -2))
    for k in mode_product_order(sizes, new_sizes):
        mode, matrix = pending[k]
        x = mode_product(x, matrix, mode, batch_dims=batch_dims)
    return x


def contract_leading(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Contract x's leading modes in turn, each new mode going last: one plain product apiece.

    x is `(b, d_0, …, d_n)` and `matrices[i]` is `(b, d_i, m_i)`. With k matrices the result is
    `(b, d_k, …, d_n, m_0, …, m_{k-1})`. This is `multi_mode_product` for inner loops.
    """
    batch, untouched = len(x), x.shape[1 + len(matrices) :]
    for matrix in matrices:
        x = torch.bmm(x.reshape(batch, matrix.shape[1], -1).mT, matrix)
    return x.view(batch, *untouched, *[matrix.shape[2] for matrix in matrices])


@fused
def small_mode_product(core: Tensor, matrix: Tensor, mode: int, /) -> Tensor:
    """`mode_product` for inner loops: a core `(b, r_0, …, r_n)` and a matrix `(b, m, r_mode)`."""
    return mode_product(core, matrix, mode, batch_dims=1)
