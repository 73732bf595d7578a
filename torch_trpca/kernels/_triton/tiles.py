"""What the kernels are written in: one member's matrices in memory, and tiles in registers.

Indices are tiles that broadcast against each other. No access can leave its matrix.
"""

from typing import NamedTuple, TypeAlias

import triton
import triton.language as tl

Tile: TypeAlias = tl.tensor  # or a scalar


class Matrix(NamedTuple):
    data: Tile
    rows: Tile
    columns: Tile
    row_stride: Tile
    column_stride: Tile


@triton.jit
def down(first: Tile, SIZE: tl.constexpr) -> Tile:
    return (first + tl.arange(0, SIZE).to(tl.int64))[:, None]


@triton.jit
def along(first: Tile, SIZE: tl.constexpr) -> Tile:
    return (first + tl.arange(0, SIZE).to(tl.int64))[None, :]


@triton.jit
def inside(x: Matrix, i: Tile, j: Tile) -> Tile:
    return tl.where(x.rows > i, x.columns, 0) > j  # the interpreter cannot `&` a scalar and a tile


@triton.jit
def load(x: Matrix, i: Tile, j: Tile) -> Tile:
    """Entries beyond the edges are 0."""
    return tl.load(x.data + (x.row_stride * i + x.column_stride * j), inside(x, i, j), 0)


@triton.jit
def broadcast(x: Matrix, i: Tile, j: Tile) -> Tile:
    """Entries beyond the edges repeat the last row or column."""
    row, column = tl.minimum(x.rows - 1, i), tl.minimum(x.columns - 1, j)
    return tl.load(x.data + (x.row_stride * row + x.column_stride * column))


@triton.jit
def scalar(x: Matrix) -> Tile:
    return tl.load(x.data)


@triton.jit
def chosen_at(positions: Matrix, j: Tile, size: Tile) -> Tile:
    """Indices into an axis of this size. Past the last one they lie beyond its edge."""
    found = load(positions, 0, j)
    return tl.where((positions.columns > j) & (found >= 0), found, size)


@triton.jit
def store(x: Matrix, i: Tile, j: Tile, values: Tile) -> None:
    tl.store(x.data + (x.row_stride * i + x.column_stride * j), values, inside(x, i, j))


@triton.jit
def zeros(like: Matrix, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> Tile:
    return tl.full((ROWS, COLUMNS), 0, like.data.dtype.element_ty)


@triton.jit
def maximum(a: Tile, b: Tile) -> Tile:
    """NaN spreads, as in torch. A number takes the tile's own precision."""
    return tl.where((a != a) | (a > b), a, b)


@triton.jit
def minimum(a: Tile, b: Tile) -> Tile:
    return tl.where((a != a) | (a < b), a, b)


@triton.jit
def clamp(x: Tile, bound: Tile) -> Tile:
    return minimum(maximum(x, -bound), bound)


@triton.jit
def amax(x: Tile) -> Tile:
    """Each row's largest entry, or NaN, which `tl.max` would pass over."""
    return tl.max(x, 1, keep_dims=True) + tl.sum(tl.where(x != x, x, 0), 1, keep_dims=True)


@triton.jit
def divide(a: Tile, b: Tile) -> Tile:
    """Correctly rounded. The operator is only approximate in float32."""
    if a.dtype == tl.float32:
        return tl.div_rn(a, b)
    else:
        return a / b


@triton.jit
def sqrt(x: Tile) -> Tile:
    if x.dtype == tl.float32:
        return tl.sqrt_rn(x)
    else:
        return tl.sqrt(x)


@triton.jit
def total(x: Tile) -> Tile:
    return tl.sum(tl.sum(x, 1), 0)


@triton.jit
def column_squares(x: Tile) -> Tile:
    return tl.sum(x * x, 0, keep_dims=True)


@triton.jit
def row_of(x: Tile, k: Tile) -> Tile:
    return tl.sum(
        tl.where(tl.arange(0, x.shape[0])[:, None] == tl.cast(k, tl.int32), x, 0), 0, keep_dims=True
    )


@triton.jit
def column_of(x: Tile, k: Tile) -> Tile:
    return tl.sum(
        tl.where(tl.arange(0, x.shape[1])[None, :] == tl.cast(k, tl.int32), x, 0), 1, keep_dims=True
    )


# There is no plain product: the compiler would turn a sum over the middle axis into a TF32 dot.
@triton.jit
def times_transposed(a: Tile, b: Tile) -> Tile:
    """a bᵀ."""
    return tl.sum(a[:, None, :] * b[None, :, :], 2)


@triton.jit
def transposed_times(a: Tile, b: Tile) -> Tile:
    """aᵀ b."""
    return tl.sum(a[:, :, None] * b[:, None, :], 0)


@triton.jit
def product_at(left: Matrix, right: Matrix, i: Tile, j: Tile) -> Tile:
    """Entries of leftᵀ right, for thin factors."""
    found = load(left, 0, i) * load(right, 0, j)
    for k in range(1, left.rows):
        found += load(left, k, i) * load(right, k, j)
    return found
