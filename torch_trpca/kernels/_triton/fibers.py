"""The kernels of `_fibers.py`, `_ring.py` and `_products.py`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _fibers, _products, _ring
from .._fibers import Fibers
from .._registry import triton_version_of
from .._ring import around, as_rows
from .launch import TILE, Address, Declined, Plan, blocks_of, launch, padded, require_short
from .tiles import Matrix, Tile, along, chosen_at, down, load, store, transposed_times, zeros

_BY_SIZE = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_DEPTH, _FIBERS = 16, 32  # a tile of the design
_MOST_RING_RANK = 16


class Factor(NamedTuple):
    """A mode's matrix, and which of its columns each fiber takes."""

    matrix: Any
    positions: Any
    step: Any  # so many fibers in a row share a position


def factors_of(matrices: Sequence[Tensor], fibers: Fibers) -> list[Factor]:
    """`matrices` are those of the other modes."""
    steps = _steps(fibers.positions, fibers.grid)
    return [Factor(m, p[None], step) for m, p, step in zip(matrices, fibers.positions, steps)]


def _steps(positions: Sequence[Tensor], grid: bool) -> list[int]:
    lengths = [len(p) for p in positions]
    return [math.prod(lengths[k + 1 :]) if grid else 1 for k in range(len(lengths))]


@triton.jit
def _column(factor: Factor, fiber: Tile) -> Tile:
    place = fiber // factor.step % factor.positions.columns
    return chosen_at(factor.positions, place, factor.matrix.columns)


@triton.jit
def design_at(factors: tl.tuple, row: Tile, fiber: Tile) -> Tile:
    """Entries of `fiber_design`, with 0 below its last row."""
    found = zeros(factors[0].matrix, row.shape[0], fiber.shape[1]) + 1
    for mode in tl.static_range(len(factors) - 1, -1, -1):
        matrix = factors[mode].matrix
        found *= load(matrix, row % matrix.rows, _column(factors[mode], fiber))
        row = row // matrix.rows
    return tl.where(row == 0, found, 0)


@triton_version_of(_fibers.gather_points)
def gather_points(x: Tensor, kept: int, positions: Sequence[Tensor], grid: bool) -> Plan[Tensor]:
    if x.element_size() not in _BY_SIZE or x.is_complex() or len(positions) != x.ndim - kept:
        raise Declined
    points, bits = Fibers(0, tuple(positions), grid).size, _BY_SIZE[x.element_size()]
    out, axes = x.new_empty((*x.shape[:kept], points)), list(zip(x.shape, x.stride()))
    chosen = [
        (p[None], n, *axis) for p, n, axis in zip(positions, _steps(positions, grid), axes[kept:])
    ]
    pointers = Address(x.view(bits)), Address(out.view(bits))
    leading = [*reversed(axes[:kept]), (1, 0)]
    blocks = blocks_of(out.numel(), TILE)
    yield launch(_gather, 1, blocks, *pointers, leading, chosen, points, out.numel(), SIZE=TILE)
    return out


@triton.jit
def _gather(
    block: Tile,
    x: Tile,
    out: Tile,
    leading: tl.tuple,
    chosen: tl.tuple,
    points: Tile,
    entries: Tile,
    SIZE: tl.constexpr,
) -> None:
    place = along(block * SIZE, SIZE)
    rest, point, offset, valid = place // points, place % points, 0 * place, place < entries
    for axis in tl.static_range(len(leading)):
        offset += rest % leading[axis][0] * leading[axis][1]
        rest = rest // leading[axis][0]
    for axis in tl.static_range(len(chosen)):
        positions, step, size, stride = chosen[axis]
        index = chosen_at(positions, point // step % positions.columns, size)
        offset += index * stride
        valid = valid & (index < size)
    tl.store(out + place, tl.load(x + offset, valid, 0), place < entries)


@triton_version_of(_fibers.fiber_design)
def fiber_design(bases: Sequence[Tensor], fibers: Fibers) -> Plan[Tensor]:
    others = (*bases[: fibers.mode], *bases[fibers.mode + 1 :])
    members, depth = max(map(len, others)), math.prod(basis.shape[1] for basis in others)
    require_short(depth, 4)
    out, width = others[0].new_empty((members, depth, fibers.size)), TILE // 4
    blocks = blocks_of(fibers.size, width)
    yield launch(_design, members, blocks, factors_of(others, fibers), out, DEPTH=4, WIDTH=width)
    return out


@triton.jit
def _design(
    block: Tile, factors: tl.tuple, out: Matrix, DEPTH: tl.constexpr, WIDTH: tl.constexpr
) -> None:
    j = along(block * WIDTH, WIDTH)
    for first in range(0, out.rows, DEPTH):
        store(out, down(first, DEPTH), j, design_at(factors, down(first, DEPTH), j))


@triton_version_of(_fibers.fiber_coefficients)
def fiber_coefficients(core: Tensor, bases: Sequence[Tensor], fibers: Fibers) -> Plan[Tensor]:
    mode, (members, *rank) = fibers.mode, core.shape
    depth, after = math.prod(rank) // rank[mode], math.prod(rank[mode + 1 :])
    if depth > 16 * _DEPTH:  # on a grid, products by modes cost far less
        raise Declined
    factors = factors_of((*bases[:mode], *bases[mode + 1 :]), fibers)
    out, blocks = (
        core.new_empty((members, rank[mode], fibers.size)),
        blocks_of(fibers.size, _FIBERS),
    )
    sizes = {"RANK": 8, "DEPTH": _DEPTH, "WIDTH": _FIBERS}
    unfolded = core.reshape(members, -1, after)
    yield launch(_coefficients, members, blocks, unfolded, factors, depth, out, **sizes)
    return out


@triton.jit
def _coefficients(
    block: Tile,
    core: Matrix,
    factors: tl.tuple,
    depth: Tile,
    out: Matrix,
    RANK: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The core's rows run over the modes up to the fibers', and its columns over the rest."""
    j = along(block * WIDTH, WIDTH)
    for component in range(0, out.rows, RANK):
        found = zeros(out, RANK, WIDTH)
        for first in range(0, depth, DEPTH):
            q = down(first, DEPTH)
            rows = q // core.columns * out.rows + along(component, RANK)
            found += transposed_times(load(core, rows, q % core.columns), design_at(factors, q, j))
        store(out, down(component, RANK), j, found)


@triton_version_of(_products.small_mode_product)
def small_mode_product(core: Tensor, matrix: Tensor, mode: int) -> Plan[Tensor]:
    members, *rank = core.shape
    if matrix.ndim != 3 or matrix.shape[2] != rank[mode] or rank[mode] > 64:
        raise Declined
    out = core.new_empty((members, *rank[:mode], matrix.shape[1], *rank[mode + 1 :]))
    after, blocks = math.prod(rank[mode + 1 :]), blocks_of(out.numel() // members, TILE // 4)
    parts = core.reshape(members, -1, after), matrix, out.view(members, -1, after)
    yield launch(_mode_product, members, blocks, *parts, SIZE=TILE // 4)
    return out


@triton.jit
def _mode_product(
    block: Tile, core: Matrix, matrix: Matrix, out: Matrix, SIZE: tl.constexpr
) -> None:
    place = along(block * SIZE, SIZE)
    i, j, found = place // out.columns, place % out.columns, zeros(out, 1, SIZE)
    for k in range(matrix.columns):
        found += load(matrix, i % matrix.rows, k) * load(
            core, i // matrix.rows * matrix.columns + k, j
        )
    store(out, i, j, found)


@triton_version_of(_ring.ring_design)
def ring_design(cores: Sequence[Tensor], fibers: Fibers) -> Plan[Tensor]:
    mode, (members, left, _, right) = fibers.mode, cores[fibers.mode].shape
    side = padded(max(core.shape[1] for core in cores), _MOST_RING_RANK)
    factors = factors_of([as_rows(core) for core in (*cores[:mode], *cores[mode + 1 :])], fibers)
    ranks = [core.shape[3] for core in around(cores, mode)]
    chain = list(zip((*factors[mode:], *factors[:mode]), ranks))
    out, width = cores[0].new_empty((members, left * right, fibers.size)), 4 * TILE // side**3
    blocks = blocks_of(fibers.size, width)
    yield launch(_ring_design, members, blocks, chain, right, out, SIDE=side, WIDTH=width)
    return out


@triton.jit
def _slices(factor: Factor, right: Tile, a: Tile, b: Tile, fiber: Tile) -> Tile:
    row = tl.where(b < right, a * right + b, factor.matrix.rows)
    return load(factor.matrix, row, _column(factor, fiber))


@triton.jit
def _ring_design(
    block: Tile, chain: tl.tuple, right: Tile, out: Matrix, SIDE: tl.constexpr, WIDTH: tl.constexpr
) -> None:
    a, b = down(0, SIDE)[:, :, None], along(0, SIDE)[:, :, None]
    j = along(block * WIDTH, WIDTH)[None, :, :]
    product = _slices(chain[0][0], chain[0][1], a, b, j)
    for link in tl.static_range(1, len(chain)):
        transposed = _slices(chain[link][0], chain[link][1], b, a, j)
        product = tl.sum(product[:, None, :, :] * transposed[None, :, :, :], 2)
    store(out, tl.where(a < right, b * right + a, out.rows), j, product)
