"""The kernel of `_regression.py`: a program for each row's normal equations."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS, Communicator
from .. import _regression
from .._registry import triton_version_of
from .._weighing import Rows
from .launch import TILE, Declined, Plan, filled, launch, padded, require_short
from .tiles import Matrix, Tile, along, broadcast, column_of, down, load, row_of, store, zeros
from .weighing import Weighting, weigh, weighting_of

MOST_UNKNOWNS = 32


@triton_version_of(_regression.regress_rows)
def regress_rows(
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    penalty: Tensor,
    prior_term: Tensor | None = None,
    prior: Tensor | None = None,
    stiffness: Tensor | None = None,
    communicator: Communicator = SINGLE_PROCESS,
) -> Plan[Tensor]:
    if communicator.size > 1:
        raise Declined
    weighting, members = weighting_of(rows, design, coefficients)
    (_, height, length), side = rows.values.shape, padded(design.shape[1], MOST_UNKNOWNS)
    width = regression_width(side, design)
    require_short(length, width)
    zero = filled(0, design.dtype, design.device)
    terms = [zero if term is None else term for term in (prior_term, prior, stiffness)]
    out = design.new_empty((members, design.shape[1], height))
    parts = weighting, design, coefficients, penalty, *terms, out
    inflation = 1 + 64 * torch.finfo(design.dtype).eps
    yield launch(_regress, members, height, *parts, inflation, SIDE=side, WIDTH=width)
    return out


def regression_width(side: int, design: Tensor) -> int:
    """Each thread keeps 32 registers of partial Gram matrices."""
    return min(256, 32 * TILE // design.element_size() // side**2)


@triton.jit
def _regress(
    row: Tile,
    rows: Weighting,
    design: Matrix,
    coefficients: Matrix,
    penalty: Matrix,
    prior_term: Matrix,
    prior: Matrix,
    stiffness: Matrix,
    out: Matrix,
    inflation: Tile,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    a, b = down(0, SIDE), along(0, SIDE)
    start, targets = load(coefficients, a, row), zeros(out, SIDE, WIDTH)
    grams = tl.full((SIDE, SIDE, WIDTH), 0, start.dtype)
    for first in range(0, design.columns, WIDTH):
        j = along(first, WIDTH)
        tile = load(design, a, j)
        weight, _, psi = weigh(rows, row, j, tl.sum(tile * start, 0, keep_dims=True))
        grams += (tile * weight)[:, None, :] * tile[None, :, :]
        targets += tile * psi
    stiff = load(prior, a, b) * broadcast(stiffness, 0, row)
    system = tl.sum(grams, 2) + load(penalty, a, b) + stiff
    system = tl.where(a == b, system * inflation.to(start.dtype), system)
    target = tl.sum(targets, 1, keep_dims=True) + load(prior_term, a, row)
    target -= tl.sum(stiff * load(coefficients, b, row), 1, keep_dims=True)
    store(out, a, row, solved(system, target, design.rows))


@triton.jit
def solved(system: Tile, target: Tile, size: Tile) -> Tile:
    """By Gauss-Jordan elimination of so many unknowns. What is not finite becomes 0."""
    a = down(0, system.shape[0])
    for k in range(size):
        column = column_of(system, k)
        pivot = row_of(column, k)
        pivot_row, unknown = row_of(system, k) / pivot, row_of(target, k) / pivot
        system = tl.where(a == k, pivot_row, system - column * pivot_row)
        target = tl.where(a == k, unknown, target - column * unknown)
    return tl.where(tl.abs(target) < float("inf"), target, 0)
