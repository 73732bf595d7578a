"""The kernels of `_weighing.py`, with the losses of `_weights.py`."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _scales, _weighing
from .._registry import triton_version_of
from .._weighing import LOSSES, Rows
from .._weights import huber
from .launch import Declined, Plan, blocks_of, filled, launch, require_short
from .tiles import (
    Matrix,
    Tile,
    along,
    broadcast,
    clamp,
    down,
    inside,
    load,
    maximum,
    minimum,
    product_at,
    store,
    zeros,
)

_MOST_UNKNOWNS = 64  # beyond them a matrix product is the quicker
_COMPONENTS = 8  # of a sum, for each block

# A block sums along a few of its own lines, a tile at a time. Either way, rows are read in runs.
_ALONG_ROWS, _ALONG_COLUMNS = {"OWN": 4, "SUMMED": 128}, {"OWN": 32, "SUMMED": 16}


class Weighting(NamedTuple):
    """`Rows` with nothing absent."""

    entries: Any  # Triton's tuples have a field called `values`
    observed: Any
    loss: Any
    widths: Any
    unit: Any
    across: Any
    trust: Any


def weighting_of(rows: Rows, design: Tensor, coefficients: Tensor) -> tuple[Weighting, int]:
    """Also return the number of members."""
    values, observed, loss, widths, *factors = rows
    fit = (coefficients.shape[2], design.shape[2], design.shape[1])
    if loss not in LOSSES or (*values.shape[1:], coefficients.shape[1]) != fit:
        raise Declined
    if design.shape[1] > _MOST_UNKNOWNS:
        raise Declined
    one = filled(1, values.dtype, values.device)
    observed = filled(1, torch.bool, values.device) if observed is None else observed
    factors = [one if factor is None else factor for factor in factors]
    members = max(len(values), len(design), len(coefficients))
    return Weighting(values, observed, LOSSES.index(loss), widths, *factors), members


@triton.jit
def _loss(loss: Tile, u: Tile) -> tl.tuple:
    """The bounded residual, its weight, and the weight's slope. `loss` is a place in `LOSSES`."""
    if loss == 0:
        u = clamp(u, 1.0)
        weight = (1 - u * u) * (1 - u * u)
        slope = -4 * (1 - u * u) * u
    elif loss == 1:
        u = clamp(u, 1e12)
        weight = 1 / maximum(tl.abs(u), 1.0)
        slope = tl.where(tl.abs(u) > 1, -weight / u, 0)
    elif loss == 2:
        u = clamp(u, 5.5)
        weight = tl.exp(-u * u)
        slope = -2 * u * weight
    elif loss == 3:
        weight = (tl.abs(u) < 1).to(u.dtype)
        u = clamp(u, 1.0)
        slope = 0 * weight
    else:
        u = clamp(u, 16.0)
        fourth = (u * u) * (u * u)
        weight = 1 / (1 + fourth * fourth)
        slope = -8 * (fourth * u * u * u * weight) * weight
    return u, weight, slope


@triton.jit
def _scaled(rows: Weighting, i: Tile, j: Tile) -> tl.tuple:
    """Which entries are observed; their values in widths; what multiplied them; and the width."""
    seen = inside(rows.entries, i, j) & (broadcast(rows.observed, i, j) != 0)
    width, across = broadcast(rows.widths, 0, i), 1 / broadcast(rows.across, 0, j)
    largest: tl.constexpr = 3.4028234e38 if width.dtype == tl.float32 else 1.7976931348623157e308
    inverse = minimum(1 / width / broadcast(rows.unit, 0, i), largest)
    values = tl.where(seen, load(rows.entries, i, j), 0)
    return seen, values * across * inverse, across * inverse, width


@triton.jit
def weigh(rows: Weighting, i: Tile, j: Tile, fitted: Tile) -> tl.tuple:
    """The weights, the influence and ψ of some entries, which are 0 beyond the edges."""
    seen, scaled, _, width = _scaled(rows, i, j)
    u, weight, _slope = _loss(rows.loss, scaled - fitted * (1 / width))
    weight = tl.where(seen, weight * broadcast(rows.trust, 0, j), 0)
    return weight, weight * u, weight * u * width


@triton_version_of(_weighing.weigh_rows)
def weigh_rows(rows: Rows, design: Tensor, coefficients: Tensor) -> Plan[tuple[Tensor, Tensor]]:
    weighting, members = weighting_of(rows, design, coefficients)
    _, height, length = rows.values.shape
    found = tuple(design.new_empty((members, height, length)) for _ in range(2))
    blocks = blocks_of(height, 8) * blocks_of(length, 128)
    yield launch(_weights, members, blocks, weighting, design, coefficients, *found)
    return found[0], found[1]


@triton.jit
def _place(block: Tile, x: Matrix) -> tl.tuple:
    across = (x.columns + 127) // 128
    return down(block // across * 8, 8), along(block % across * 128, 128)


@triton.jit
def _weights(
    block: Tile, rows: Weighting, design: Matrix, coefficients: Matrix, weights: Matrix, out: Matrix
) -> None:
    i, j = _place(block, out)
    weight, influence, _ = weigh(rows, i, j, product_at(coefficients, design, i, j))
    store(weights, i, j, weight)
    store(out, i, j, influence)


@triton_version_of(_scales.residual_magnitudes)
def residual_magnitudes(
    values: Tensor,
    design: Tensor,
    coefficients: Tensor,
    unit: Tensor | None = None,
    across: Tensor | None = None,
) -> Plan[Tensor]:
    rows, members = weighting_of(
        Rows(values, None, huber, values, unit, across), design, coefficients
    )
    _, height, length = values.shape
    out = design.new_empty((members, height, length))
    parts = values, rows.unit, rows.across, design, coefficients, out
    yield launch(_magnitudes, members, blocks_of(height, 8) * blocks_of(length, 128), *parts)
    return out


@triton.jit
def _magnitudes(
    block: Tile,
    values: Matrix,
    unit: Matrix,
    across: Matrix,
    design: Matrix,
    coefficients: Matrix,
    out: Matrix,
) -> None:
    i, j = _place(block, out)
    scaled = load(values, i, j) / broadcast(unit, 0, i) / broadcast(across, 0, j)
    store(out, i, j, minimum(tl.abs(scaled - product_at(coefficients, design, i, j)), 1e20))


@triton_version_of(_weighing.row_sums)
def row_sums(*args: Any) -> Plan[tuple]:
    return _planned_sums(True, *args)


@triton_version_of(_weighing.column_sums)
def column_sums(*args: Any) -> Plan[tuple]:
    return _planned_sums(False, *args)


def _layout(along_rows: bool, values: Tensor, components: int) -> tuple[int, int, dict[str, int]]:
    """The number of lines that have a sum, that of the blocks, and the kernel's constants."""
    lines, length = values.shape[1:] if along_rows else values.shape[:0:-1]
    sizes = _ALONG_ROWS if along_rows else _ALONG_COLUMNS
    sizes = sizes | {"SUMMED": sizes["SUMMED"] * 4 // values.element_size()}  # for the registers
    require_short(length, sizes["SUMMED"])
    blocks = blocks_of(lines, sizes["OWN"]) * blocks_of(components, _COMPONENTS)
    return lines, blocks, {"ALONG_ROWS": along_rows, "COMPONENTS": _COMPONENTS, **sizes}


def _planned_sums(
    along_rows: bool,
    rows: Rows,
    design: Tensor,
    coefficients: Tensor,
    on_weights: Tensor | None,
    on_psi: Tensor,
) -> Plan[tuple]:
    weighting, members = weighting_of(rows, design, coefficients)
    factors = on_psi[:, :1] if on_weights is None else on_weights, on_psi
    counts = [factor.shape[1] for factor in factors]
    lines, blocks, constants = _layout(along_rows, rows.values, max(counts))
    if any(factor.shape[2] != rows.values.shape[1 + along_rows] for factor in factors):
        raise Declined
    sums = [design.new_empty((members, count, lines)) for count in (*counts, 1)]
    yield launch(
        _sums, members, blocks, weighting, design, coefficients, *factors, *sums, **constants
    )
    return None if on_weights is None else sums[0], sums[1], sums[2]


@triton.jit
def _own_lines(block: Tile, out: Matrix, OWN: tl.constexpr, COMPONENTS: tl.constexpr) -> tl.tuple:
    """The block's lines, and its first component."""
    count = (out.columns + OWN - 1) // OWN
    return down(block % count * OWN, OWN), block // count * COMPONENTS


@triton.jit
def _products(a: Tile, b: Tile) -> Tile:
    """The terms of a bᵀ."""
    return a[:, None, :] * b[None, :, :]


@triton.jit
def _sums(
    block: Tile,
    rows: Weighting,
    design: Matrix,
    coefficients: Matrix,
    on_weights: Matrix,
    on_psi: Matrix,
    weighted: Matrix,
    psi_sums: Matrix,
    squares: Matrix,
    ALONG_ROWS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    OWN: tl.constexpr,
    SUMMED: tl.constexpr,
) -> None:
    own, component = _own_lines(block, psi_sums, OWN, COMPONENTS)
    k, of_squares = down(component, COMPONENTS), zeros(psi_sums, OWN, SUMMED)
    of_weights = tl.full((OWN, COMPONENTS, SUMMED), 0, of_squares.dtype)
    of_psi = of_weights  # summed across threads only after the loop, which so needs no barrier
    for first in range(0, on_psi.columns, SUMMED):
        summed = along(first, SUMMED)
        i, j = own if ALONG_ROWS else summed, summed if ALONG_ROWS else own
        weight, _, psi = weigh(rows, i, j, product_at(coefficients, design, i, j))
        of_weights += _products(weight, load(on_weights, k, summed))
        of_psi += _products(psi, load(on_psi, k, summed))
        of_squares += psi * psi
    store(weighted, along(component, COMPONENTS), own, tl.sum(of_weights, 2))
    store(psi_sums, along(component, COMPONENTS), own, tl.sum(of_psi, 2))
    store(squares, component, own, tl.sum(of_squares, 1, keep_dims=True))


@triton_version_of(_weighing.weighing_gradient)
def weighing_gradient(
    rows: Rows, design: Tensor, coefficients: Tensor, *factors: Any
) -> Plan[tuple[Tensor, Tensor, Tensor]]:
    weighting, members = weighting_of(rows, design, coefficients)
    (_, height, length), unknowns = rows.values.shape, design.shape[1]
    zero = filled(0, design.dtype, design.device)[None, None]
    adjoints = [
        (zero if factor is None else factor).expand(-1, -1, size)
        for factor, size in zip(factors, (height, length) * 3)
    ]
    in_values, sums, launches = design.new_empty((members, height, length)), [], []
    for along_rows in (False, True):
        lines, blocks, constants = _layout(along_rows, rows.values, unknowns)
        sums.append(design.new_empty((members, unknowns + 2, lines)))
        parts = weighting, design, coefficients, adjoints, in_values, sums[-1]
        launches += launch(_gradient, members, blocks, *parts, **constants)
    yield launches
    return in_values, sums[0], sums[1].unsqueeze(1)


@triton.jit
def _gradient(
    block: Tile,
    rows: Weighting,
    design: Matrix,
    coefficients: Matrix,
    adjoints: tl.tuple,
    in_values: Matrix,
    out: Matrix,
    ALONG_ROWS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    OWN: tl.constexpr,
    SUMMED: tl.constexpr,
) -> None:
    """The last rows of `out` are for log(unit) and the widths, or log(across) and the trust."""
    own, component = _own_lines(block, out, OWN, COMPONENTS)
    other = design if ALONG_ROWS else coefficients
    in_divisor, in_last = zeros(out, OWN, SUMMED), zeros(out, OWN, SUMMED)
    in_model = tl.full((OWN, COMPONENTS, SUMMED), 0, in_last.dtype)
    for first in range(0, other.columns, SUMMED):
        summed = along(first, SUMMED)
        i, j = own if ALONG_ROWS else summed, summed if ALONG_ROWS else own
        seen, scaled, gain, width = _scaled(rows, i, j)
        u, weight, slope = _loss(rows.loss, scaled - product_at(coefficients, design, i, j) / width)
        factor, psi = tl.where(seen, broadcast(rows.trust, 0, j), 0), weight * u * width
        on_weight = product_at(adjoints[0], adjoints[1], i, j)
        on_psi = product_at(adjoints[2], adjoints[3], i, j)
        on_psi += 2 * product_at(adjoints[4], adjoints[5], i, j) * factor * psi
        in_u = factor * (on_weight * slope + on_psi * width * (weight + u * slope))
        in_model -= _products(in_u / width, load(other, down(component, COMPONENTS), summed))
        in_divisor -= tl.where(in_u != 0, in_u * scaled, 0)
        if ALONG_ROWS:
            in_last += (on_psi * factor * psi - in_u * u) / width
            store(in_values, tl.where(component == 0, i, in_values.rows), j, in_u * gain)
        else:
            in_last += tl.where(seen, on_weight * weight + on_psi * psi, 0)
    k = along(component, COMPONENTS)
    store(out, tl.where(k < other.rows, k, out.rows), own, tl.sum(in_model, 2))
    if component == 0:
        store(out, other.rows, own, tl.sum(in_divisor, 1, keep_dims=True))
        store(out, other.rows + 1, own, tl.sum(in_last, 1, keep_dims=True))
