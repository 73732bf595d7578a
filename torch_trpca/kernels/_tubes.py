"""Transforms along tubes, which turn a t-product into one matrix product per slice."""

import math

import torch
from torch import Tensor

from .._runtime.devices import empty, require_float64, spans
from .._runtime.tracing import can_write_in_place
from ._products import large_product

TRANSFORMS = ("fft", "cosine")

# For tubes up to this long, a matrix product beats an FFT and the transposition after it.
_MATRIX_LIMIT = 384


def _basis(length: int, transform: str, like: Tensor) -> Tensor:
    """The transform's rows. For the FFT: the half spectrum's real parts, then its imaginary."""
    require_float64(like.device)
    steps = torch.arange(length, dtype=torch.float64, device=like.device)
    if transform == "cosine":
        rows = torch.outer(steps, steps + 0.5).mul(math.pi / length).cos()
        rows = rows * ((1 + steps.sign()) / length).sqrt().unsqueeze(1)
    else:
        turns = torch.outer(steps[: length // 2 + 1], steps) % length
        angles = turns * (2 * math.pi / length)
        rows = torch.cat([angles.cos(), -angles.sin() * (2 * turns != length)])
    return rows.to(like.real.dtype)


def slice_weights(length: int, transform: str, like: Tensor) -> Tensor:
    """Weights w, `(slices,)`, such that a tensor's ‖x‖² is Σ w ‖slice‖²."""
    dtype = like.real.dtype
    if transform == "cosine":
        return torch.ones(length, dtype=dtype, device=like.device)
    frequency = torch.arange(length // 2 + 1, device=like.device)
    return (1 + (2 * frequency % length != 0)).to(dtype) / length


def to_slices(x: Tensor, transform: str) -> Tensor:
    """`(…, m, n, tube)` → `(…, slices, m, n)`. The FFT gives half the spectrum, as complex."""
    if transform == "fft" and x.shape[-1] > _MATRIX_LIMIT:
        return torch.fft.rfft(x).movedim(-1, -3).contiguous()
    planes = _to_planes(x, transform)
    return planes if transform == "cosine" else torch.complex(*planes.chunk(2, -3))


def _to_planes(x: Tensor, transform: str) -> Tensor:
    *batch, m, n, length = x.shape
    planes = large_product(_basis(length, transform, x), x.reshape(*batch, m * n, length).mT)
    return planes.view(*batch, -1, m, n)


def from_slices(slices: Tensor, length: int, transform: str) -> Tensor:
    """Undo `to_slices`, for tubes of the given length."""
    if transform == "fft" and length > _MATRIX_LIMIT:
        return torch.fft.irfft(slices.movedim(-3, -1), n=length).contiguous()
    planes = slices if transform == "cosine" else torch.cat([slices.real, slices.imag], -3)
    return _from_planes(planes, length, transform)


def _from_planes(planes: Tensor, length: int, transform: str) -> Tensor:
    tubes = large_product(planes.flatten(-2).mT, _inverse_basis(length, transform, planes))
    return tubes.view(*planes.shape[:-3], *planes.shape[-2:], length)


def _inverse_basis(length: int, transform: str, like: Tensor) -> Tensor:
    weights = slice_weights(length, transform, like).unsqueeze(1)
    return (_basis(length, transform, like).view(-1, len(weights), length) * weights).flatten(0, 1)


def from_factors(left: Tensor, right: Tensor, length: int, transform: str) -> Tensor:
    """`from_slices(left @ right)` for thin factors of one batch shape, in cache-sized blocks."""
    if length > _MATRIX_LIMIT or not can_write_in_place(left, right):
        return from_slices(left @ right, length, transform)
    if transform == "fft":  # real products that give the real parts, then the imaginary ones
        real, imaginary = left.real, left.imag
        left = torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -3)
        right = torch.cat([torch.cat([right.real, right.imag], -2)] * 2, -3)
    *batch, _, m, _ = left.shape
    n, basis = right.shape[-1], _inverse_basis(length, transform, left)
    dense = empty((*batch, m * n, length), left.dtype, left.device)
    # Only a single member has blocks that are contiguous in the output.
    for rows in spans(m, n * length if math.prod(batch) == 1 else 0, left.device):
        planes = (left[..., rows, :] @ right).flatten(-2)
        torch.matmul(planes.mT, basis, out=dense[..., rows.start * n : rows.stop * n, :])
    return dense.view(*batch, m, n, length)


def tube_product(left: Tensor, right: Tensor, transform: str) -> Tensor:
    """The t-product of thin factors of one batch shape, `(…, m, r, tube)` and `(…, r, n, tube)`."""
    length = left.shape[-1]
    if transform == "cosine" or not torch.compiler.is_compiling():
        return from_factors(
            to_slices(left, transform), to_slices(right, transform), length, transform
        )
    # Inductor generates no code for complex numbers.
    (a, b), (c, d) = (_to_planes(factor, transform).chunk(2, -3) for factor in (left, right))
    return _from_planes(torch.cat([a @ c - b @ d, a @ d + b @ c], -3), length, transform)


class DenseSlices:
    """A tensor's slices, for products with thin matrices, which come back in their own dtype.

    Real and imaginary parts stay apart, since interleaving them would cost as much as a product.
    """

    def __init__(self, x: Tensor, transform: str) -> None:
        self._apart = transform == "fft" and x.shape[-1] <= _MATRIX_LIMIT
        if self._apart:
            self._slices = _to_planes(x, transform).unflatten(-3, (2, -1))
        else:
            self._slices = to_slices(x, transform)

    def right_multiply(self, columns: Tensor) -> Tensor:
        """Each slice times `columns`, `(…, slices, n, r)`."""
        return _product(columns.mT, self._slices.mT, self._apart).mT

    def left_multiply(self, rows: Tensor) -> Tensor:
        """`rows`, `(…, slices, r, m)`, times each slice."""
        return _product(rows, self._slices, self._apart)


def _product(rows: Tensor, slices: Tensor, apart: bool) -> Tensor:
    if not apart:
        return (rows.to(slices.dtype) @ slices).to(rows.dtype)
    parts = torch.cat([rows.real, rows.imag], -2).to(slices.dtype).unsqueeze(-4) @ slices
    (rr, ir), (ri, ii) = (part.chunk(2, -2) for part in parts.to(rows.real.dtype).unbind(-4))
    return torch.complex(rr - ii, ri + ir)
