"""The kernel of `_cur.py`. Each of its launches serves all modes."""

import math
from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from .. import _cur
from .._fibers import Fibers
from .._linalg import default_ridge
from .._registry import triton_version_of
from .._weighing import Loss, Rows
from .fibers import design_at, factors_of, fiber_coefficients
from .launch import Plan, blocks_of, launch, require_short, together
from .linalg import cholesky_qr, factorize, precise_gram, precise_product, thin_tiles
from .tiles import (
    Matrix,
    Tile,
    along,
    amax,
    chosen_at,
    column_squares,
    down,
    load,
    maximum,
    minimum,
    product_at,
    scalar,
    store,
    times_transposed,
    total,
    transposed_times,
    zeros,
)
from .tucker import longest_column
from .weighing import Weighting, row_sums, weigh, weighting_of

_COLUMNS, _ROWS, _DEPTH = 32, 16, 4  # of a tile


@triton_version_of(_cur.cur_update)
def cur_update(
    core: Tensor,
    bases: Sequence[Tensor],
    loss: Loss,
    threshold: Tensor,
    unit: Tensor,
    gain: Tensor | None,
    most_gain: float,
    rows: Sequence[Tensor],
    fibers: Sequence[Fibers],
    values: Sequence[Tensor],
    subtensor: Tensor,
) -> Plan[tuple[Tensor, ...]]:
    (members, *rank), grid = core.shape, Fibers(0, tuple(rows[1:]), True)
    sizes = thin_tiles(max(rank), *(length for own in values for length in own.shape[1:]))
    width = 1024 // sizes["SIDE"]
    require_short(grid.size, width)
    weighting = None, loss, threshold.unsqueeze(1), unit.unsqueeze(1)
    design, *designs = yield from together(
        fiber_coefficients(core, bases, where) for where in (grid, *fibers)
    )
    middle, _ = weighting_of(Rows(subtensor, *weighting), design, bases[0][:, :, : len(rows[0])])
    if gain is None:
        gain, step = core.new_empty(members), blocks_of(len(rows[0]), 8)
        yield launch(
            _gain, members, 1, middle, design, bases[0], rows[0][None], step, most_gain, gain
        )
    measures = core.new_empty((members, 3, len(rank)))
    new_bases = yield from together(
        _update_basis(
            Rows(values[mode], *weighting),
            designs[mode],
            bases[mode],
            rows[mode],
            gain,
            measures[:, :, mode],
            sizes,
        )
        for mode in range(len(rank))
    )
    reduced = yield from _projected(
        middle, design, bases[0], new_bases[0], rows[0], False, gain, sizes
    )
    new_core, worst = core.new_empty(core.shape), core.new_empty((members, 3))
    parts = reduced, factors_of(new_bases[1:], grid), measures, new_core.flatten(2), worst
    blocks = blocks_of(math.prod(rank[1:]), _DEPTH)
    yield launch(_contract, members, blocks, *parts, SIDE=sizes["SIDE"], DEPTH=_DEPTH, WIDTH=width)
    return *worst.unbind(1), new_core, *new_bases


@triton.jit
def _gain(
    block: Tile,
    rows: Weighting,
    design: Matrix,
    basis: Matrix,
    chosen: Matrix,
    step: Tile,
    most: Tile,
    gain: Matrix,
) -> None:
    few, kept = down(0, 8) * step, zeros(gain, 8, 128)
    i = chosen_at(chosen, few, basis.columns)
    for first in range(0, design.columns, 128):
        j = along(first, 128)
        kept += weigh(rows, few, j, product_at(basis, design, i, j))[0]
    entries = (chosen.columns + step - 1) // step * design.columns
    tl.store(gain.data, minimum(entries.to(kept.dtype) / total(kept), most.to(kept.dtype)))


def _projected(
    rows: Weighting,
    design: Tensor,
    basis: Tensor,
    onto: Tensor,
    chosen: Tensor,
    has_all_rows: bool,
    gain: Tensor,
    sizes: dict[str, int],
) -> Plan[Tensor]:
    """`onto @ (L + gain · E)` on the chosen rows. The values have all rows, or only those."""
    out, blocks = design.new_empty(design.shape), blocks_of(design.shape[2], _COLUMNS)
    parts = rows, design, basis, onto, chosen[None], has_all_rows, gain, out
    side = sizes["SIDE"]
    yield launch(
        _project, len(out), blocks, *parts, SIDE=side, OWN=_COLUMNS, SUMMED=min(_ROWS, 128 // side)
    )
    return out


@triton.jit
def _project(
    block: Tile,
    rows: Weighting,
    design: Matrix,
    basis: Matrix,
    onto: Matrix,
    chosen: Matrix,
    has_all_rows: Tile,
    gain: Matrix,
    out: Matrix,
    SIDE: tl.constexpr,
    OWN: tl.constexpr,
    SUMMED: tl.constexpr,
) -> None:
    j, found = down(block * OWN, OWN), zeros(out, OWN, SIDE)
    for first in range(0, chosen.columns, SUMMED):
        place = along(first, SUMMED)
        i = chosen_at(chosen, place, basis.columns)
        fitted = product_at(basis, design, i, j)
        psi = weigh(rows, tl.where(has_all_rows != 0, i, place), j, fitted)[2]
        found += times_transposed(fitted + scalar(gain) * psi, load(onto, down(0, SIDE), i))
    store(out, along(0, SIDE), j, found)


def _update_basis(
    fibers: Rows,
    design: Tensor,
    basis: Tensor,
    chosen: Tensor,
    gain: Tensor,
    measures: Tensor,
    sizes: dict[str, int],
) -> Plan[Tensor]:
    weighting, members = weighting_of(fibers, design, basis)
    cleaned = yield from _projected(weighting, design, basis, basis, chosen, True, gain, sizes)
    right, _ = yield from cholesky_qr(cleaned)
    _, update, squares = yield from row_sums(fibers, design, basis, None, right)
    new, ridge = basis.new_empty(basis.shape), default_ridge(basis.dtype)
    given = design, basis, chosen[None], right, update, squares, gain, fibers.widths, ridge
    yield launch(_respan, members, 1, *given, new, measures, **sizes)
    return new


@triton.jit
def _spanned(basis: Matrix, update: Matrix, gain: Tile, turn: Tile, j: Tile) -> tl.tuple:
    """Columns of the step, and of (C V)ᵀ."""
    k = down(0, turn.shape[0])
    step = gain * load(update, k, j)
    return step, step + transposed_times(turn, load(basis, k, j))


@triton.jit
def _respan(
    block: Tile,
    design: Matrix,
    basis: Matrix,
    chosen: Matrix,
    right: Matrix,
    update: Matrix,
    squares: Matrix,
    gain: Matrix,
    threshold: Matrix,
    ridge: Tile,
    new: Matrix,
    measures: Matrix,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    k, turn, gram = down(0, SIDE), zeros(new, SIDE, SIDE), tl.full((SIDE, SIDE), 0, tl.float64)
    for first in range(0, design.columns, WIDTH):
        j = along(first, WIDTH)
        turn += times_transposed(load(design, k, j), load(right, k, j))
    for first in range(0, chosen.columns, WIDTH):
        j = chosen_at(chosen, along(first, WIDTH), basis.columns)
        gram += precise_gram(_spanned(basis, update, scalar(gain), turn, j)[1])
    _, inverse = factorize(gram, basis.rows, ridge)
    width, zero = scalar(threshold), zeros(new, 1, WIDTH)
    inliers, energy, change, misfit = zero, zero, zero, zero
    for first in range(0, basis.columns, WIDTH):
        j = along(first, WIDTH)
        step, spanned = _spanned(basis, update, scalar(gain), turn, j)
        store(new, k, j, precise_product(inverse, spanned))
        inliers += load(squares, 0, j)
        energy += column_squares(spanned)
        change = maximum(change, column_squares(step / width))
        misfit = maximum(misfit, load(squares, 0, j))
    first_place = along(0, 1)
    residual = tl.sqrt(total(inliers)) / maximum(tl.sqrt(total(energy)), 1e-30)
    bound = maximum(amax(change) * longest_column(right, SIDE, WIDTH), 1e-36)
    store(measures, 0, first_place, residual)
    store(measures, 0, first_place + 1, tl.sqrt(bound))
    count = design.columns.to(width.dtype)
    store(measures, 0, first_place + 2, tl.sqrt(amax(misfit)) / width / tl.sqrt(count))


@triton.jit
def _contract(
    block: Tile,
    reduced: Matrix,
    factors: tl.tuple,
    measures: Matrix,
    core: Matrix,
    worst: Matrix,
    SIDE: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    k, found = down(0, SIDE), zeros(core, SIDE, DEPTH)
    for first in range(0, reduced.columns, WIDTH):
        j = along(first, WIDTH)
        found += times_transposed(
            load(reduced, k, j), design_at(factors, down(block * DEPTH, DEPTH), j)
        )
    store(core, k, along(block * DEPTH, DEPTH), found)
    if block == 0:
        kind, largest = down(0, 4), zeros(worst, 4, 1)
        for mode in range(measures.columns):
            largest = maximum(largest, load(measures, kind, mode))
        store(worst, 0, kind, largest)
