"""Passes over every pixel of a sample, which is otherwise learned from in square cells."""

import itertools
import math

import torch
from torch import Tensor

from ..._runtime.devices import empty, spans
from .exposure import BRIGHTEST, Levels
from .frames import FrameBlock, planar

_MOST_CELLS = 1 << 16


def cell_side(height: int, width: int) -> int:
    return math.ceil(math.sqrt(height * width / _MOST_CELLS))


def _run_sums(x: Tensor, axis: int, side: int) -> Tensor:
    """Sum runs of `side` along an axis, with the last entry repeated to fill the last run."""
    x = x.movedim(axis, 0)
    total = x[::side].clone()
    for offset in range(1, side):
        part = x[offset::side]
        total[: len(part)] += part
        if len(part) < len(total):
            total[-1] += x[-1]
    return total.movedim(0, axis)


def reduced(images: Tensor, side: int) -> Tensor:
    """The means of squares of this side, over the last two axes."""
    return _run_sums(_run_sums(images, -2, side), -1, side).div_(side**2)


def cell_means(frames: Tensor, side: int, levels: Levels) -> Tensor:
    """`(n, H, W, C)` to `(n, C, h, w)` in units, where no stuck pixel outweighs its cell."""
    count, height, width, channels = frames.shape
    shape, (black, unit) = (count, channels, -(-height // side), -(-width // side)), levels[:2]
    lowest, highest = torch.stack([black, black + BRIGHTEST * unit]).tolist()
    cells = empty(shape, unit.dtype, frames.device)
    for run in spans(count, frames[0].numel() // 2, frames.device):
        for band in spans(shape[2], frames[run, :side].numel() // 2, frames.device):
            part = frames[run, band.start * side : band.stop * side]
            values = part.to(unit.dtype, copy=True).clamp_(lowest, highest)
            rows = _run_sums(values, 1, side).movedim(3, 1)
            cells[run, :, band] = _run_sums(rows, 3, side)
    return cells.div_(side**2).sub_(black).div_(unit)


def weighted_mean(frames: Tensor, weights: Tensor, side: int) -> Tensor:
    """Of `(n, H, W, C)` frames as `(C, H, W)`, given weights for their cells that sum to 1."""
    height, width, channels = frames.shape[1:]
    mean = weights.new_empty((height, width, channels))
    for band in spans(weights.shape[1], frames[:, :side].numel(), frames.device):
        rows = slice(band.start * side, band.stop * side)
        shares = weights[:, band, :, None].expand(-1, -1, -1, side * channels).flatten(2)
        values = frames[:, rows].flatten(2).to(weights.dtype, copy=True)
        for offset in range(side):
            part = values[:, offset::side]
            part *= shares[:, : part.shape[1], : width * channels]
        torch.sum(values, 0, out=mean[rows].flatten(1))
    return planar(mean[None], weights.dtype)[0]


def spot_residuals(
    sample: FrameBlock, unlit: Tensor, lit: Tensor, gains: Tensor, side: int
) -> tuple[Tensor, Tensor]:
    """How far one pixel of each cell is from the scene, and 1 where there is such a pixel.

    A cell's mean would hide most of its pixels' noise. The pixel differs from frame to frame.
    """
    count, height, width, channels = sample.values.shape
    size = -(-height // side), -(-width // side)
    residuals = empty((count, channels, *size), lit.dtype, lit.device).zero_()
    seen = empty((count, *size), lit.dtype, lit.device).zero_()
    offsets = sorted({side * k // 3 for k in range(3)})
    spots = list(itertools.product(offsets, offsets))[:count]
    for first, (down, across) in enumerate(spots):
        times, place = (
            slice(first, None, len(spots)),
            (slice(down, None, side), slice(across, None, side)),
        )
        values = sample.values[times, *place].movedim(3, 1)
        filled = slice(values.shape[2]), slice(values.shape[3])
        part = residuals[times, :, *filled].copy_(values).sub_(unlit[:, *place].contiguous())
        part.div_(gains[times, :, None, None]).sub_(lit[:, *place].contiguous())
        seen[times, *filled] = 1 if sample.observed is None else sample.observed[times, *place]
    return residuals, seen
