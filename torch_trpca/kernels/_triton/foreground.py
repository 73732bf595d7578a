"""The kernels of `_foreground.py`. No picture is written but in bytes, or as the result."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import _foreground
from .._foreground import MOST_VOTES, VOTES_AT_LIMIT, Backgrounds, Limits
from .._registry import triton_version_of
from .launch import Declined, Plan, blocks_of, launch
from .tiles import Matrix, Tile, along, broadcast, down, load, maximum, minimum, store, zeros

_HEIGHT, _WIDTH = tl.constexpr(4), tl.constexpr(256)
_AT_LIMIT, _MOST = tl.constexpr(VOTES_AT_LIMIT), tl.constexpr(MOST_VOTES)


class Scene(NamedTuple):
    """`Backgrounds` as matrices, in which channels and frames lie one below the other."""

    unlit: Any
    lit: Any
    gains: Any
    drift: Any
    side: Any


def _stacked(pictures: Tensor) -> Tensor:
    return pictures.reshape(1, -1, pictures.shape[-1])


def _scene(parts: Backgrounds) -> tuple[Scene, int]:
    """Also return the number of blocks."""
    unlit, lit, gains, images, strengths, side = parts
    drift = (strengths @ images.flatten(1)).view(1, -1, images.shape[3])
    scene = Scene(_stacked(unlit), _stacked(lit), gains[None], drift, side)
    return scene, len(gains) * _tiles(lit)


def _tiles(pictures: Tensor) -> int:
    height, width = pictures.shape[-2:]
    return blocks_of(height, _HEIGHT.value) * blocks_of(width, _WIDTH.value)


@triton.jit
def _tile(block: Tile, width: Tile) -> tl.tuple:
    across = (width + _WIDTH - 1) // _WIDTH
    return down(block // across * _HEIGHT, _HEIGHT), along(block % across * _WIDTH, _WIDTH)


class Place(NamedTuple):
    """A tile of one frame: its pixels, its cells, and the pictures' heights in both."""

    frame: Any
    i: Any
    j: Any
    cell_i: Any
    cell_j: Any
    height: Any
    cell_height: Any


@triton.jit
def _place(block: Tile, scene: Scene) -> Place:
    """Neighbouring blocks take one tile of different frames, so its scene stays in the cache."""
    frames, channels = scene.gains.rows, scene.gains.columns
    i, j = _tile(block // frames, scene.lit.columns)
    height, side = scene.lit.rows // channels, scene.side.to(tl.int32)
    i = tl.minimum(i, height - 1)  # below a picture lies the next
    cell_i, cell_j = i.to(tl.int32) // side, j.to(tl.int32) // side
    return Place(block % frames, i, j, cell_i, cell_j, height, (height + side - 1) // side)


@triton.jit
def _background(scene: Scene, at: Place, channel: Tile) -> Tile:
    row, plane = channel * at.height + at.i, at.frame * scene.gains.columns + channel
    lit = load(scene.lit, row, at.j) * load(scene.gains, at.frame, channel)
    drift = load(scene.drift, plane * at.cell_height + at.cell_i, at.cell_j)
    return load(scene.unlit, row, at.j) + lit + drift


@triton_version_of(_foreground.draw_backgrounds)
def draw_backgrounds(parts: Backgrounds, as_bytes: bool) -> Plan[Tensor]:
    shape = len(parts.gains), *parts.lit.movedim(0, 2).shape
    out = parts.lit.new_empty(shape, dtype=torch.uint8 if as_bytes else None)
    scene, blocks = _scene(parts)
    yield launch(_draw, 1, blocks, scene, _stacked(out.flatten(2)), AS_BYTES=as_bytes)
    return out


@triton.jit
def _draw(block: Tile, scene: Scene, out: Matrix, AS_BYTES: tl.constexpr) -> None:
    at, channels = _place(block, scene), scene.gains.columns
    for channel in range(channels):
        values = _background(scene, at, channel)
        if AS_BYTES:
            values = minimum(tl.where(values + 0.5 > 0, values + 0.5, 0), 255.0)
        store(out, at.frame * at.height + at.i, at.j * channels + channel, values)


@triton_version_of(_foreground.foreground)
def foreground(
    parts: Backgrounds,
    limits: Limits,
    unrest: Tensor,
    frames: Tensor,
    vote_radius: int,
    closing_radius: int,
) -> Plan[Tensor]:
    voters = 2 * vote_radius + 1
    if min(vote_radius, closing_radius) < 0 or voters * MOST_VOTES > 255:
        raise Declined
    flags, spare = (frames.new_empty(frames.shape[:3], dtype=torch.uint8) for _ in range(2))
    scene, blocks = _scene(parts)
    given = Limits(*map(_stacked, limits)), unrest[None], _stacked(frames.flatten(2))
    yield launch(_votes, 1, blocks, scene, *given, _stacked(flags))
    # Each pass sums along one axis. Dilation asks for any of its flags, and erosion for all.
    passes = [(vote_radius, -1), (vote_radius, VOTES_AT_LIMIT * voters**2)]
    if closing_radius:
        passes += [(closing_radius, bar) for bar in (0, 0, 2 * closing_radius, 2 * closing_radius)]
    for k, (radius, bar) in enumerate(passes):
        yield launch(_line_sum, len(flags), _tiles(flags), flags, spare, radius, bar, k % 2)
        flags, spare = spare, flags
    return flags.view(torch.bool)


@triton.jit
def _residual(scene: Scene, at: Place, frames: Matrix, channel: Tile) -> Tile:
    values = load(frames, at.frame * at.height + at.i, at.j * scene.gains.columns + channel)
    return values.to(scene.lit.data.dtype.element_ty) - _background(scene, at, channel)


@triton.jit
def _votes(
    block: Tile, scene: Scene, limits: Limits, unrest: Matrix, frames: Matrix, out: Matrix
) -> None:
    at, channels = _place(block, scene), scene.gains.columns
    i, j, raised = at.cell_i, at.cell_j, load(unrest, 0, at.frame)
    change, colour = zeros(unrest, _HEIGHT, _WIDTH), zeros(unrest, _HEIGHT, _WIDTH)
    for channel in range(channels):
        change += _residual(scene, at, frames, channel)
    change /= channels.to(change.dtype)
    limit = maximum(load(limits.colour, i, j) * raised, load(limits.least_colour, i, j))
    for channel in range(tl.where(channels > 1, channels, 0)):
        hue = load(limits.hue, channel * at.cell_height + i, j)
        rest = (_residual(scene, at, frames, channel) - hue * change) / limit
        colour += rest * rest
    least = tl.where(change > 0, load(limits.least_lighter, i, j), load(limits.least_darker, i, j))
    change /= maximum(load(limits.brightness, i, j) * raised, least)
    votes = tl.sqrt(change * change + colour / channels.to(change.dtype)) * _AT_LIMIT + 0.5
    store(out, at.frame * at.height + at.i, at.j, tl.where(votes < _MOST, votes, _MOST))


@triton.jit
def _line_sum(block: Tile, x: Matrix, out: Matrix, radius: Tile, bar: Tile, across: Tile) -> None:
    """With the border repeated outward. If there is a bar, write whether the sum is over it."""
    i, j = _tile(block, x.columns)
    found = tl.full((_HEIGHT, _WIDTH), 0, tl.int32)
    for shift in range(-radius, radius + 1):
        row, column = i + shift * (1 - across), j + shift * across
        found += broadcast(x, tl.maximum(row, 0), tl.maximum(column, 0)).to(tl.int32)
    store(out, i, j, tl.where(bar < 0, found, (found > bar).to(tl.int32)))
