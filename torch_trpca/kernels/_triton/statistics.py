"""The kernels of `_statistics.py` and `_scales.py`."""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _scales, _statistics
from .._registry import triton_version_of
from .._statistics import pooling_stride
from .launch import TILE, Declined, Plan, blocks_of, filled, launch, padded, require_short
from .tiles import Matrix, Tile, along, broadcast, divide, down, inside, load, store, total, zeros

_LONGEST_ROW = 1 << 15  # bytes; it has to fit the registers


def _as_matrices(x: Tensor) -> Tensor:
    return x[(None,) * (3 - x.ndim)] if x.ndim <= 3 else x.flatten(0, -3)


@triton_version_of(_statistics.pooled)
def pooled(parts: Sequence[Tensor], limit: int) -> Plan[Tensor]:
    members, counts = len(parts[0]), [math.prod(part.shape[1:]) for part in parts]
    if not all(counts) or any(part.dtype != parts[0].dtype for part in parts):
        raise Declined
    strides = [pooling_stride(count, limit) for count in counts]
    lengths = list(map(blocks_of, counts, strides))
    out, launches = parts[0].new_empty((members, sum(lengths))), []
    for part, stride, own in zip(parts, strides, out.split_with_sizes(lengths, 1)):
        part, blocks = part.flatten(2) if part.ndim > 3 else part, blocks_of(own.shape[1], TILE)
        launches += launch(_pool, members, blocks, part, stride, own, SIZE=TILE)
    yield launches
    return out


@triton.jit
def _pool(block: Tile, part: Matrix, stride: Tile, out: Matrix, SIZE: tl.constexpr) -> None:
    j = along(block * SIZE, SIZE)
    store(out, 0, j, load(part, j * stride // part.columns, j * stride % part.columns))


@triton_version_of(_statistics.quantile)
def quantile(values: Tensor, share: float, valid: Tensor | None = None) -> Plan[Tensor]:
    return _by_rank(_quantile, values, valid, float(share))


@triton_version_of(_scales.low_quantile)
def low_quantile(
    values: Tensor, valid: Tensor | None, share: float, divisor: float, skipped: Tensor | float
) -> Plan[Tensor]:
    own, common = filled(0, values.dtype, values.device), skipped
    if isinstance(skipped, Tensor):
        own, common = _as_matrices(skipped.expand(values.shape[:-1]).unsqueeze(-1)), 0
    return _by_rank(_low_quantile, values, valid, float(share), float(divisor), own, float(common))


@triton_version_of(_scales.low_mean)
def low_mean(values: Tensor, valid: Tensor | None, share: float, divisor: float) -> Plan[Tensor]:
    return _by_rank(_low_mean, values, valid, float(share), float(divisor))


def _by_rank(kernel: object, values: Tensor, valid: Tensor | None, *args: object) -> Plan[Tensor]:
    """A block holds some whole rows."""
    width = padded(values.shape[-1], _LONGEST_ROW // values.element_size(), 128)
    width <<= width.bit_length() % 2 if width < 4 * TILE else 0  # every other size is enough
    height, out = max(1, 2 * TILE // width), values.new_empty(values.shape[:-1])
    flags = (
        filled(1, torch.bool, values.device)
        if valid is None
        else _as_matrices(valid.expand(values.shape))
    )
    values = _as_matrices(values)
    members, rows, _ = values.shape
    parts = values, flags, out.view(members, rows), *args
    yield launch(kernel, members, blocks_of(rows, height), *parts, HEIGHT=height, WIDTH=width)
    return out


@triton.jit
def _rows(values: Matrix, valid: Matrix, i: Tile, WIDTH: tl.constexpr) -> tl.tuple:
    """With infinity for what is not valid and NaN past the end; and each one's valid entries."""
    j = along(0, WIDTH)
    counted = inside(values, i, j) & (broadcast(valid, i, j) != 0)
    tile = tl.where(counted, load(values, i, j), float("inf"))
    count = tl.sum(counted.to(tl.int32), 1, keep_dims=True).to(tl.float64)
    return tl.where(j < values.columns, tile, float("nan")), count


@triton.jit
def order_statistic(tile: Tile, position: Tile) -> Tile:
    """Bisect on the bits, in which floats are made to sort as unsigned integers, with NaN last."""
    bits: tl.constexpr = tile.dtype.primitive_bitwidth
    unsigned: tl.constexpr = tl.uint32 if bits == 32 else tl.uint64
    found = tl.full(position.shape, 0, unsigned)
    sign, ones = found + (1 << (bits - 1)), found + ((1 << bits) - 1)
    keys = tile.to(unsigned, bitcast=True)
    keys = tl.where(tile != tile, ones, keys ^ tl.where(keys >= sign, ones, sign))
    bit, before = sign, position.to(tl.int32)
    for _ in range(bits):
        below = tl.sum((keys < (found | bit)).to(tl.int32), 1, keep_dims=True)
        found = tl.where(below <= before, found | bit, found)
        bit = bit >> 1
    return (found ^ tl.where(found >= sign, sign, ones)).to(tile.dtype, bitcast=True)


@triton.jit
def _finite_or_zero(x: Tile) -> Tile:
    return tl.where(x < float("inf"), x, 0)


@triton.jit
def _quantile(
    block: Tile,
    values: Matrix,
    valid: Matrix,
    out: Matrix,
    share: Tile,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    i = down(block * HEIGHT, HEIGHT)
    tile, count = _rows(values, valid, i, WIDTH)
    store(out, 0, i, order_statistic(tile, tl.maximum(share * (count - 1), 0)))


@triton.jit
def _low_quantile(
    block: Tile,
    values: Matrix,
    valid: Matrix,
    out: Matrix,
    share: Tile,
    divisor: Tile,
    own_skipped: Matrix,
    skipped: Tile,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    i = down(block * HEIGHT, HEIGHT)
    tile, count = _rows(values, valid, i, WIDTH)
    share_in_all = share + (1 - share) * (skipped + broadcast(own_skipped, i, 0).to(tl.float64))
    position = tl.maximum(tl.minimum(share_in_all * count + 1e-9, count - 1), 0)
    found = _finite_or_zero(order_statistic(tile, position))
    store(out, 0, i, divide(found, divisor.to(tile.dtype)))


@triton.jit
def _low_mean(
    block: Tile,
    values: Matrix,
    valid: Matrix,
    out: Matrix,
    share: Tile,
    divisor: Tile,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    i = down(block * HEIGHT, HEIGHT)
    tile, count = _rows(values, valid, i, WIDTH)
    taken = tl.maximum((share * count).to(tl.int32), 1)
    last = order_statistic(tile, taken - 1)
    below = (tile < last) | ((last != last) & (tile == tile))
    ties = (taken - tl.sum(below.to(tl.int32), 1, keep_dims=True)).to(tile.dtype)
    found = tl.sum(tl.where(below, _finite_or_zero(tile), 0), 1, keep_dims=True)
    found += ties * _finite_or_zero(last)
    store(out, 0, i, found / taken.to(tile.dtype) / divisor.to(tile.dtype))


@triton_version_of(_statistics.rectangle_moments)
def rectangle_moments(matrices: Tensor) -> Plan[tuple[Tensor, ...]]:
    wide = matrices if matrices.shape[1] < matrices.shape[2] else matrices.mT
    require_short(blocks_of(wide.shape[1], 16) * wide.shape[2], 64)
    out = wide.new_empty((3, len(wide)), dtype=torch.float64)
    yield launch(_rectangles, len(wide), 1, wide, torch.bmm(wide, wide.mT), out.mT)
    return out.unbind()


@triton.jit
def _rectangles(block: Tile, wide: Matrix, gram: Matrix, out: Matrix) -> None:
    """Squares of sums can leave float32's range, so they are taken in units of the whole sum."""
    rows = zeros(wide, 1, 64)
    for first in range(0, gram.rows, 64):
        rows += load(gram, along(first, 64), along(first, 64))
    energy = total(rows)
    unit = tl.where(energy > 0, energy, 1)
    columns, fourths = zeros(wide, 1, 64), zeros(wide, 16, 64)
    products, own = zeros(wide, 16, 64), zeros(wide, 16, 64)
    for first in range(0, wide.columns, 64):
        j, squares = along(first, 64), zeros(wide, 16, 64)
        for row in range(0, wide.rows, 16):
            i = down(row, 16)
            tile, product = load(wide, i, j), load(gram, i, j) / unit
            tile = tile * tile / unit
            squares += tile
            fourths += tile * tile
            products += tl.where(i == j, 0, product * product)
            own += tl.where(i == j, product * product, 0)
        column = tl.sum(squares, 0, keep_dims=True)
        columns += column * column
    scale, same_column = unit.to(tl.float64) * unit.to(tl.float64), total(columns) - total(fourths)
    store(out, 0, 0, scale * (total(products) - same_column).to(tl.float64))
    store(out, 0, 1, scale * (2 * total(own) * total(columns)).to(tl.float64))
    store(out, 0, 2, energy.to(tl.float64))
