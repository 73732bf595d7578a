"""The kernels of `_tucker.py`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS, Communicator
from .. import _tucker
from .._linalg import default_ridge
from .._registry import triton_version_of
from .._weighing import Rows
from .launch import TILE, Declined, Plan, launch, padded, require_short
from .linalg import factorize, factorize_rows, precise_gram, precise_product, thin_tiles
from .regression import regress_rows
from .tiles import (
    Matrix,
    Tile,
    along,
    amax,
    clamp,
    column_squares,
    down,
    load,
    maximum,
    row_of,
    scalar,
    store,
    times_transposed,
    total,
    transposed_times,
    zeros,
)

_MOST_RANK, _MOST_DESIGN = 8, 64


@triton_version_of(_tucker.refit_basis)
def refit_basis(
    rows: Rows,
    design: Tensor,
    basis: Tensor,
    variance: Tensor,
    damping: float,
    relaxation: float,
    distrusts_leverage: bool,
    steps: int | None,
    across_fibers: Communicator,
    across_slices: Communicator,
) -> Plan[tuple[Tensor, ...]]:
    if steps is not None or across_fibers.size * across_slices.size > 1:
        raise Declined
    (members, rank, height), length = basis.shape, design.shape[2]
    sizes, ridge = thin_tiles(rank, height, length), default_ridge(design.dtype)
    white, trust = design.new_empty(design.shape), design.new_empty((members, 1, length))
    start, prior_term, new = (basis.new_empty(basis.shape) for _ in range(3))
    penalty, turn = (basis.new_empty((members, rank, rank)) for _ in range(2))
    transform = basis.new_empty((members, rank, rank), dtype=torch.float64)
    moved, largest = basis.new_empty(members), basis.new_empty((members, height))
    given = design, basis, variance, float(damping), ridge
    yield launch(
        _whiten, members, 1, *given, white, trust, transform, start, penalty, prior_term, **sizes
    )
    rows = rows._replace(trust=trust) if distrusts_leverage else rows
    change = yield from regress_rows(rows, white, start, penalty, prior_term)
    found = white, basis, transform, change, float(relaxation), ridge
    yield launch(_rebase, members, 1, *found, new, turn, moved, largest, **sizes)
    return new, turn, moved, largest


@triton.jit
def _whiten(
    block: Tile,
    design: Matrix,
    basis: Matrix,
    variance: Matrix,
    damping: Tile,
    ridge: Tile,
    white: Matrix,
    trust: Matrix,
    transform: Matrix,
    start: Matrix,
    penalty: Matrix,
    prior_term: Matrix,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    a, b, trusts = down(0, SIDE), along(0, SIDE), zeros(trust, 1, WIDTH)
    lower, inverse = factorize_rows(design, ridge, SIDE, WIDTH)
    store(transform, b, a, inverse)
    for first in range(0, design.columns, WIDTH):
        j = along(first, WIDTH)
        tile = precise_product(inverse, load(design, a, j))
        store(white, a, j, tile)
        trusts += tl.where(j < design.columns, maximum(1 - column_squares(tile), 1e-3), 0)
    tl.debug_barrier()  # other threads wrote what is read next
    mean = total(trusts) / design.columns.to(trusts.dtype)
    for first in range(0, design.columns, WIDTH):
        j = along(first, WIDTH)
        store(trust, 0, j, maximum(1 - column_squares(load(white, a, j)), 1e-3) / mean)
    root = clamp(inverse * tl.sqrt(scalar(variance)).to(tl.float64), 1e6).to(trusts.dtype)
    prior = transposed_times(root, root)
    store(penalty, a, b, prior + tl.where(a == b, damping.to(trusts.dtype), 0))
    for first in range(0, basis.columns, WIDTH):
        j = along(first, WIDTH)
        whitened = precise_product(lower, load(basis, a, j))
        store(start, a, j, whitened)
        store(prior_term, a, j, -transposed_times(prior, whitened))


@triton.jit
def longest_column(x: Matrix, SIDE: tl.constexpr, WIDTH: tl.constexpr) -> Tile:
    """Its squared norm."""
    longest = zeros(x, 1, WIDTH)
    for first in range(0, x.columns, WIDTH):
        longest = maximum(longest, column_squares(load(x, down(0, SIDE), along(first, WIDTH))))
    return amax(longest)


@triton.jit
def _moved(basis: Matrix, change: Matrix, relaxation: Tile, transform: Tile, j: Tile) -> tl.tuple:
    """Columns of the step, and of the factor after it."""
    k = down(0, transform.shape[0])
    step = load(change, k, j)
    step *= relaxation.to(step.dtype)
    return step, load(basis, k, j) + precise_product(transform, step)


@triton.jit
def _rebase(
    block: Tile,
    white: Matrix,
    basis: Matrix,
    transform: Matrix,
    change: Matrix,
    relaxation: Tile,
    ridge: Tile,
    new: Matrix,
    turn: Matrix,
    moved: Matrix,
    largest: Matrix,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    a, b = down(0, SIDE), along(0, SIDE)
    back, gram = load(transform, a, b), tl.full((SIDE, SIDE), 0, tl.float64)
    longest = longest_column(white, SIDE, WIDTH)
    for first in range(0, basis.columns, WIDTH):
        j = along(first, WIDTH)
        step, factor = _moved(basis, change, relaxation, back, j)
        gram += precise_gram(factor)
        store(largest, 0, j, tl.sqrt(maximum(column_squares(step) * longest, 1e-36)))
    _, inverse = factorize(gram, basis.rows, ridge)
    turned, within, squares = zeros(new, SIDE, SIDE), zeros(new, SIDE, SIDE), zeros(new, 1, WIDTH)
    for first in range(0, basis.columns, WIDTH):
        j = along(first, WIDTH)
        step, factor = _moved(basis, change, relaxation, back, j)
        tile = precise_product(inverse, factor)
        store(new, a, j, tile)
        turned += times_transposed(tile, factor)
        within += times_transposed(tile, step)
    store(turn, a, b, turned)
    tl.debug_barrier()
    for first in range(0, basis.columns, WIDTH):
        j = along(first, WIDTH)
        step = load(change, a, j) * relaxation.to(squares.dtype)
        squares += column_squares(step - transposed_times(within, load(new, a, j)))
    tl.store(moved.data, tl.sqrt(total(squares)))


@triton_version_of(_tucker.regress_core)
def regress_core(
    design: Tensor,
    psi: Tensor,
    moments: Tensor,
    weights: Tensor,
    damping: float,
    steps: int,
    communicator: Communicator = SINGLE_PROCESS,
) -> Plan[Tensor]:
    if communicator.size > 1:
        raise Declined
    (members, rank, length), depth = psi.shape, design.shape[1]
    side, deep = padded(rank, _MOST_RANK), padded(depth, _MOST_DESIGN, 16)
    entries = 16 * TILE // design.element_size()
    sizes = {"SIDE": side, "DEPTH": deep, "WIDTH": entries // (_MOST_RANK * deep)}
    sizes["FEW"] = max(1, entries // deep**2)
    require_short(length, sizes["FEW"])
    out = design.new_empty((members, rank, depth))
    parts = design, psi, moments, weights, float(damping), 1e-6, steps, out
    yield launch(_regress_core, members, 1, *parts, **sizes)
    return out


@triton.jit
def _times_square(rows: Tile, matrix: Tile, TRANSPOSED: tl.constexpr) -> Tile:
    """A row at a time, since the whole product would not fit the registers."""
    found = 0 * rows
    for k in range(rows.shape[0]):
        if TRANSPOSED:
            row = tl.sum(matrix * row_of(rows, k), 1)
        else:
            row = tl.sum(matrix * tl.sum(row_of(rows, k), 0)[:, None], 0)
        found = tl.where(down(0, rows.shape[0]) == k, row[None, :], found)
    return found


@triton.jit
def _regress_core(
    block: Tile,
    design: Matrix,
    psi: Matrix,
    moments: Matrix,
    weights: Matrix,
    damping: Tile,
    ridge: Tile,
    steps: Tile,
    out: Matrix,
    SIDE: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    FEW: tl.constexpr,
) -> None:
    """The whitener only preconditions, and its ridge covers rounding, so it needs no float64."""
    a, b, q = down(0, SIDE), along(0, SIDE), down(0, DEPTH)
    gram, target = zeros(out, DEPTH, DEPTH), zeros(out, SIDE, DEPTH)
    for first in range(0, design.columns, FEW):
        j = along(first, FEW)
        few = load(design, q, j)
        gram += times_transposed(few * (load(weights, 0, j) + 1e-9), few)
        target += times_transposed(load(psi, a, j), few)
    _, inverse = factorize(gram, design.rows, ridge)
    target = _times_square(target, inverse, False)
    norm = maximum(tl.max(amax(tl.abs(target))), 1e-30)
    remainder, solution = target / norm, zeros(out, SIDE, DEPTH)
    direction, size = remainder, maximum(total(remainder * remainder), 1e-30)
    pairs = tl.where(b < out.rows, a * out.rows + b, moments.rows)[:, :, None]
    damping = damping.to(norm.dtype)
    for _step in range(steps):  # of conjugate gradients
        unknowns, image = _times_square(direction, inverse, True), zeros(out, SIDE, DEPTH)
        for first in range(0, design.columns, WIDTH):
            columns = along(first, WIDTH)
            tile = load(design, q, columns)
            fitted = transposed_times(tl.trans(unknowns), tile)
            mixed = tl.sum(load(moments, pairs, columns[None, :, :]) * fitted[:, None, :], 0)
            image += times_transposed(mixed, tile)
        image = _times_square(image, inverse, False) + damping * direction
        length = size / maximum(total(direction * image), 1e-30)
        solution += length * direction
        remainder -= length * image
        previous, size = size, maximum(total(remainder * remainder), 1e-30)
        direction = remainder + size / previous * direction
    store(out, a, along(0, DEPTH), _times_square(solution * norm, inverse, True))
