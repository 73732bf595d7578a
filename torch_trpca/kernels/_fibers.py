"""Reading fibers and subtensors, of a dense tensor in place or of a Tucker tensor unexpanded."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._runtime.tracing import is_tracked
from ._backends import fused
from ._products import contract_leading

Dense = TypeVar("Dense", Tensor, np.ndarray)


_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


class Fibers(NamedTuple):
    """A choice of fibers along one mode, by their positions in each other mode.

    On a grid, every combination of the positions is a fiber, in row-major order. Otherwise
    the position lists have one length, and name one fiber each.
    """

    mode: int
    positions: tuple[Tensor, ...]
    grid: bool = False

    @property
    def size(self) -> int:
        lengths = [p.shape[0] for p in self.positions]
        return math.prod(lengths) if self.grid else lengths[0]

    def chosen(self, numbers: Tensor) -> "Fibers":
        """Some of these fibers, by their numbers."""
        if not self.grid:
            return Fibers(self.mode, tuple(p[numbers] for p in self.positions))
        found = []
        for p in reversed(self.positions):
            found.append(p[numbers % len(p)])
            numbers = numbers // len(p)
        return Fibers(self.mode, tuple(reversed(found)))


def as_signed(x: Tensor) -> Tensor:
    """View a wide unsigned tensor's bits as signed, since torch can do little with such tensors."""
    return x.view(_SIGNED[x.dtype]) if x.dtype in _SIGNED else x


def _as_grid(positions: Sequence[Tensor]) -> list[Tensor]:
    return [p.view(-1, *[1] * (len(positions) - 1 - k)) for k, p in enumerate(positions)]


def _offsets(positions: Sequence[Tensor], strides: Sequence[int]) -> Tensor:
    total = positions[-1] * strides[-1]  # from the inside out, a grid's last sum has long rows
    for position, stride in zip(positions[-2::-1], strides[-2::-1]):
        total = torch.add(total, position, alpha=stride)
    return total.view(-1)


def _merged(x: Tensor, kept: int) -> Tensor:
    """View all axes after the first `kept` as one run of memory, to be indexed by offsets."""
    extent = 1 + sum((d - 1) * s for d, s in zip(x.shape[kept:], x.stride()[kept:]))
    return x.as_strided((*x.shape[:kept], extent), (*x.stride()[:kept], 1))


@fused
def gather_points(x: Dense, kept: int, positions: Sequence[Tensor], grid: bool, /) -> Dense:
    """Index the axes after the first `kept`, and flatten the points into the last axis."""
    if isinstance(x, Tensor) and (bits := as_signed(x)) is not x:
        return gather_points(bits, kept, positions, grid).view(x.dtype)
    leading, positions = x.shape[:kept], _as_grid(positions) if grid else positions
    if isinstance(x, np.ndarray) or is_tracked(x):
        index: Any = (..., *(p if isinstance(x, Tensor) else p.cpu().numpy() for p in positions))
        return x[index].reshape(*leading, -1)
    # One precomputed offset per point is two to ten times faster than general indexing.
    offsets = _offsets(positions, x.stride()[kept:])
    memory = _merged(x, kept)
    if kept and x.stride(kept - 1) == 1 and math.prod(leading) == leading[-1] > 8:
        runs = memory.reshape(leading[-1], -1).mT.index_select(0, offsets)
        return runs.mT.view(*leading, -1)
    if math.prod(leading) == 1:  # gather shares its work between threads by rows
        rows = len(positions[0])
        return (
            memory.reshape(1, -1)
            .expand(rows, -1)
            .gather(1, offsets.view(rows, -1))
            .view(*leading, -1)
        )
    return memory.gather(-1, offsets.expand(*leading, -1))


def gather_subtensor(x: Dense, rows: Sequence[Tensor]) -> Dense:
    """Read `x[…, I_0 × … × I_n]`: `(*batch, d_0, …, d_n)` → `(*batch, |I_0|, …, |I_n|)`."""
    batch_dims = x.ndim - len(rows)
    return gather_points(x, batch_dims, rows, True).reshape(*x.shape[:batch_dims], *map(len, rows))


def gather_fibers(x: Dense, fibers: Fibers) -> Dense:
    """Read fibers as columns, `(*batch, d_mode, fibers.size)`, touching no other entry."""
    return gather_points(*fiber_points(x, fibers))


def fiber_points(x: Dense, fibers: Fibers) -> tuple[Dense, int, Sequence[Tensor], bool]:
    """The arguments with which `gather_points` reads them."""
    batch_dims = x.ndim - len(fibers.positions) - 1
    move: Any = np.moveaxis if isinstance(x, np.ndarray) else torch.movedim
    return (
        move(x, batch_dims + fibers.mode, batch_dims),
        batch_dims + 1,
        fibers.positions,
        fibers.grid,
    )


def take_columns(x: Tensor, positions: Tensor) -> Tensor:
    """`x[:, :, positions]`. On a CPU, `index_select` takes twenty times as long for a last axis."""
    return x.gather(2, positions.expand(*x.shape[:2], -1))


def contract_rows(core: Tensor, rows: Sequence[Tensor]) -> Tensor:
    """Contract a core's trailing modes with one factor row each, for many points at once.

    core is `(b, …, r_1, …, r_k)` and `rows[i]` is `(b, r_i, points)`. Returns `(b, kept, points)`,
    where the untouched leading modes are flattened into `kept`.
    """
    batch, last, points = rows[-1].shape
    partial = torch.bmm(core.reshape(batch, -1, last), rows[-1])
    for row in reversed(rows[:-1]):
        partial = (partial.view(batch, -1, row.shape[1], points) * row.unsqueeze(1)).sum(2)
    return partial


@fused
def fiber_coefficients(core: Tensor, bases: Sequence[Tensor], fibers: Fibers, /) -> Tensor:
    """Return Bᵀ, `(b, r_mode, fibers.size)`, such that the fibers are `bases[mode].mT @ Bᵀ`.

    `bases[i]` is factor i transposed, `(b, r_i, d_i)`, so that products run along the long axis.
    """
    others = (*bases[: fibers.mode], *bases[fibers.mode + 1 :])
    rows = [take_columns(basis, p) for basis, p in zip(others, fibers.positions)]
    if not fibers.grid:
        return contract_rows(core.movedim(1 + fibers.mode, 1), rows)
    expanded = contract_leading(core.movedim(1 + fibers.mode, -1), rows)
    return expanded.view(len(core), core.shape[1 + fibers.mode], -1)


@fused
def fiber_design(bases: Sequence[Tensor], fibers: Fibers, /) -> Tensor:
    """For each fiber, the Kronecker product of its columns of the other modes' `(b, r_i, d_i)`."""
    others = (*bases[: fibers.mode], *bases[fibers.mode + 1 :])
    design, *rest = (take_columns(basis, p) for basis, p in zip(others, fibers.positions))
    for row in rest:
        if fibers.grid:
            design = (design[:, :, None, :, None] * row[:, None, :, None]).flatten(3)
        else:
            design = design.unsqueeze(2) * row.unsqueeze(1)
        design = design.flatten(1, 2)
    return design


def along_fibers(vectors: Sequence[Tensor], fibers: Fibers) -> Tensor:
    """For each fiber, the product of the other modes' `(b, d_i)` vectors: `(b, 1, fibers.size)`."""
    return fiber_design([vector.unsqueeze(1) for vector in vectors], fibers)
