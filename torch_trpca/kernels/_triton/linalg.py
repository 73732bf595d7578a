"""The kernel of `_linalg.py`: Cholesky-QR of a few long rows, by one program.

Their Gram matrix is in float64, since it squares the condition number. It is thin beside the data.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS, Communicator
from .. import _linalg
from .._linalg import default_ridge
from .._registry import triton_version_of
from .launch import TILE, Declined, Plan, launch, padded, require_short
from .tiles import (
    Matrix,
    Tile,
    along,
    column_of,
    down,
    load,
    maximum,
    row_of,
    store,
    times_transposed,
    total,
    transposed_times,
)

MOST_ROWS = 32


def thin_tiles(rows: int, *lengths: int) -> dict[str, int]:
    """The tile in which one program reads matrices of so many rows, and these lengths."""
    side = padded(rows, MOST_ROWS)
    width = 2 * TILE // side**2
    # At a low rank a tile is wide, but its float64 products cost one program as much as several.
    require_short(max(lengths), min(width, 16))
    return {"SIDE": side, "WIDTH": width}


@triton.jit
def precise_gram(tile: Tile) -> Tile:
    return times_transposed(tile.to(tl.float64), tile.to(tl.float64))


@triton.jit
def precise_product(transposed: Tile, tile: Tile) -> Tile:
    """Apply a small float64 matrix, which is given transposed."""
    return transposed_times(transposed, tile.to(tl.float64)).to(tile.dtype)


@triton.jit
def factorize(gram: Tile, size: Tile, ridge: Tile) -> tl.tuple:
    """Return L and L⁻ᵀ, where L Lᵀ is the Gram matrix with a ridge, under which no pivot falls."""
    i, j = tl.arange(0, gram.shape[0])[:, None], tl.arange(0, gram.shape[0])[None, :]
    tiny: tl.constexpr = 1e-60 if gram.dtype == tl.float64 else 1e-30
    floor = ridge.to(gram.dtype) * (total(tl.where(i == j, gram, 0)) + tiny)
    gram += tl.where(i == j, floor, 0)
    lower, inverse = tl.full(gram.shape, 0, gram.dtype), (i == j).to(gram.dtype)
    for k in range(size.to(tl.int32)):
        column = column_of(gram, k)
        pivot = maximum(row_of(column, k), floor)
        root, own = tl.sqrt(pivot), column_of(inverse, k)
        multiples = tl.where(j > k, row_of(gram, k) / pivot, 0)
        done = tl.where(i > k, column / root, tl.where(i == k, root, 0))
        lower, gram = tl.where(j == k, done, lower), gram - column * multiples
        inverse = tl.where(j == k, own / root, inverse - own * multiples)
    return lower, inverse


@triton.jit
def factorize_rows(rows: Matrix, ridge: Tile, SIDE: tl.constexpr, WIDTH: tl.constexpr) -> tl.tuple:
    gram = tl.full((SIDE, SIDE), 0, tl.float64)
    for first in range(0, rows.columns, WIDTH):
        gram += precise_gram(load(rows, down(0, SIDE), along(first, WIDTH)))
    return factorize(gram, rows.rows, ridge)


@triton_version_of(_linalg.cholesky_qr)
def cholesky_qr(
    rows: Tensor, communicator: Communicator = SINGLE_PROCESS
) -> Plan[tuple[Tensor, Tensor]]:
    if communicator.size > 1:
        raise Declined
    members, rank, length = rows.shape
    out, transform = (
        rows.new_empty(rows.shape),
        rows.new_empty((members, rank, rank), dtype=torch.float64),
    )
    sizes = thin_tiles(rank, length)
    yield launch(_cholesky_qr, members, 1, rows, default_ridge(rows.dtype), out, transform, **sizes)
    return out, transform


@triton.jit
def _cholesky_qr(
    block: Tile,
    rows: Matrix,
    ridge: Tile,
    out: Matrix,
    transform: Matrix,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    k = down(0, SIDE)
    _, inverse = factorize_rows(rows, ridge, SIDE, WIDTH)
    store(transform, along(0, SIDE), k, inverse)
    for first in range(0, rows.columns, WIDTH):
        j = along(first, WIDTH)
        store(out, k, j, precise_product(inverse, load(rows, k, j)))
