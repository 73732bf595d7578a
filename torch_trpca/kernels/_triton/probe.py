"""The kernel of `_probe.py`: a program for each frame."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _probe
from .._probe import Probe
from .._registry import triton_version_of
from .launch import TILE, Plan, blocks_of, filled, launch, padded
from .regression import MOST_UNKNOWNS, regression_width, solved
from .statistics import order_statistic
from .tiles import (
    Matrix,
    Tile,
    along,
    broadcast,
    chosen_at,
    clamp,
    down,
    load,
    maximum,
    minimum,
    scalar,
    store,
    total,
    zeros,
)

_NEAR_BLACK, _AGREEMENT = tl.constexpr(_probe.NEAR_BLACK), tl.constexpr(_probe.AGREEMENT)
_CANDIDATES, _FOR_ONE = tl.constexpr(_probe.CANDIDATES), tl.constexpr(_probe.SUPPORT_FOR_ONE)
_MOST_UNREST, _MOST_HIDDEN = tl.constexpr(_probe.MOST_UNREST), tl.constexpr(_probe.MOST_HIDDEN)
_CHANNELS = tl.constexpr(4)


@triton_version_of(_probe.fit_probe)
def fit_probe(probe: Probe, pixels: Tensor, seen: Tensor | None) -> Plan[tuple[Tensor, Tensor]]:
    (count, channels, length), unknowns = pixels.shape, len(probe.ridge)
    padded(channels, _CHANNELS.value)
    side = padded(unknowns, MOST_UNKNOWNS, 16)
    sizes = {"SIDE": side, "WIDTH": regression_width(side, pixels)}
    sizes["FEW"] = padded(blocks_of(length, probe.gain_stride), TILE, 128)
    sizes["PLACES"] = padded(len(probe.quiet), TILE // 4, TILE // 4)
    shared = Probe._make(part[None] if isinstance(part, Tensor) else part for part in probe)
    seen = filled(1, torch.bool, pixels.device) if seen is None else seen
    found = pixels.new_empty((count, unknowns)), pixels.new_empty(count)
    yield launch(_fit, count, 1, shared, pixels, seen, _probe.WIDTHS, *found, **sizes)
    return found


@triton.jit
def _agreement(differences: Tile, channels: Tile, width: Tile) -> Tile:
    squares = tl.sum(differences * differences, 0, keep_dims=True) / channels.to(differences.dtype)
    return maximum(1 - squares / (width * width), 0.0)


@triton.jit
def _ratios(probe: Probe, pixels: Matrix, place: Tile) -> tl.tuple:
    """Their logarithms, which are 0 beyond the edges, and the scene, in units."""
    c, j, unit = down(0, _CHANNELS), place * probe.gain_stride, scalar(probe.unit)
    values = (load(pixels, c, j) - load(probe.origin, c, j)) / unit
    scene = load(probe.scene, c, j) / unit
    ratios = tl.log((minimum(maximum(values, 0.0), 1e6) + _NEAR_BLACK) / (scene + _NEAR_BLACK))
    return tl.where(c < pixels.rows, ratios, 0), scene


@triton.jit
def _exposure_gains(probe: Probe, pixels: Matrix, seen: Matrix, FEW: tl.constexpr) -> Tile:
    channels, place = pixels.rows, along(0, FEW)
    count = (pixels.columns + probe.gain_stride - 1) // probe.gain_stride
    ratios, scene = _ratios(probe, pixels, place)
    weights = tl.sum(scene, 0, keep_dims=True) / channels.to(scene.dtype) + 1e-6
    counted = (place < count) & (broadcast(seen, 0, place * probe.gain_stride) != 0)
    weights = tl.where(counted, weights, 0)
    weights /= maximum(total(weights), 1e-9)
    gains = zeros(pixels, _CHANNELS, 1)
    best = total(_agreement(ratios, channels, _AGREEMENT) * weights) + _FOR_ONE
    for first in range(0, count, (count + _CANDIDATES - 1) // _CANDIDATES):
        candidate, _scene = _ratios(probe, pixels, along(first, 1))
        support = total(_agreement(ratios - candidate, channels, _AGREEMENT) * weights)
        gains, best = tl.where(support > best, candidate, gains), maximum(support, best)
    for _round in range(2):
        near = _agreement(ratios - gains, channels, 2 * _AGREEMENT)
        near = near * near * weights
        gains += tl.sum((ratios - gains) * near, 1, keep_dims=True) / (total(near) + 0.01)
    return tl.where(down(0, _CHANNELS) < channels, tl.exp(gains), 0)


@triton.jit
def _errors(probe: Probe, pixels: Matrix, coefficients: Tile, channel: Tile, j: Tile) -> tl.tuple:
    """In one channel, and 0 beyond the edge; and the design there."""
    inside = j < pixels.columns
    column = tl.where(inside, channel * pixels.columns + j, pixels.rows * pixels.columns)
    design = load(probe.design, down(0, coefficients.shape[0]), column)
    values = load(pixels, channel, j) - load(probe.origin, channel, j)
    values = clamp(values / broadcast(probe.scale, 0, j), 1e6)
    return values - tl.sum(design * coefficients, 0, keep_dims=True), design


@triton.jit
def _sizes(probe: Probe, pixels: Matrix, seen: Matrix, coefficients: Tile, j: Tile) -> Tile:
    found = zeros(pixels, 1, j.shape[1])
    for channel in range(pixels.rows):
        found += _errors(probe, pixels, coefficients, channel, j)[0]
    return tl.where(broadcast(seen, 0, j) != 0, tl.abs(found) / pixels.rows.to(found.dtype), 0)


@triton.jit
def _unrest(probe: Probe, pixels: Matrix, seen: Matrix, coefficients: Tile, k: Tile) -> Tile:
    count = probe.quiet.columns  # type: ignore[attr-defined]  # a launch makes it a Matrix
    quiet = _sizes(probe, pixels, seen, coefficients, chosen_at(probe.quiet, k, pixels.columns))
    hidden = total((quiet > 1).to(quiet.dtype)) / count.to(quiet.dtype)
    ratios = _sizes(probe, pixels, seen, coefficients, chosen_at(probe.restless, k, pixels.columns))
    ratios /= load(probe.usual, 0, k)
    ratios = tl.where(k < count, tl.where(ratios == ratios, ratios, 1), float("nan"))
    median = order_statistic(ratios, along((count - 1) // 2, 1))
    credit = maximum(1 - hidden / _MOST_HIDDEN, 0.0)
    return tl.exp(tl.log(minimum(maximum(median, 1.0), _MOST_UNREST)) * credit)


@triton.jit
def _fit(
    block: Tile,
    probe: Probe,
    pixels: Matrix,
    seen: Matrix,
    widths: tl.tuple,
    out: Matrix,
    unrest: Matrix,
    SIDE: tl.constexpr,
    WIDTH: tl.constexpr,
    FEW: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    a, b, gains = down(0, SIDE), along(0, SIDE), _exposure_gains(probe, pixels, seen, FEW)
    start = tl.sum(tl.where(a == along(0, _CHANNELS), tl.trans(gains), 0), 1, keep_dims=True)
    coefficients, ridge = start, load(probe.ridge, 0, a)
    for round in range(len(widths)):
        width = widths[0]
        for later in tl.static_range(1, len(widths)):
            width = tl.where(round == later, widths[later], width)
        grams, targets = tl.full((SIDE, SIDE, WIDTH), 0, start.dtype), zeros(out, SIDE, WIDTH)
        for first in range(0, pixels.columns, WIDTH):
            j, largest = along(first, WIDTH), zeros(out, 1, WIDTH)
            for channel in range(pixels.rows):
                error, design = _errors(probe, pixels, coefficients, channel, j)
                largest = maximum(largest, tl.abs(error))
            u = minimum(largest / width.to(start.dtype), 1.0)
            weight = tl.where(broadcast(seen, 0, j) != 0, (1 - u * u) * (1 - u * u), 0)
            for channel in range(pixels.rows):
                error, design = _errors(probe, pixels, coefficients, channel, j)
                grams += (design * weight)[:, None, :] * design[None, :, :]
                targets += design * (error * weight)
        system = tl.sum(grams, 2).to(tl.float64) + tl.where(a == b, ridge, 0).to(tl.float64)
        target = tl.sum(targets, 1, keep_dims=True) - (coefficients - start) * ridge
        coefficients += solved(system, target.to(tl.float64), out.columns).to(start.dtype)
    store(out, 0, a, coefficients)
    found = _unrest(probe, pixels, seen, coefficients, along(0, PLACES))
    store(unrest, 0, along(0, 1), found)
