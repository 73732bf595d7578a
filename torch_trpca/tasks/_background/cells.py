"""A sample of frames as square cells, from which all but the still scene is learned."""

import itertools
import math

import torch
from torch import Tensor

from ..._runtime.devices import empty
from ...kernels._cells import cell_sums, mixed_frames, run_sums
from .exposure import BRIGHTEST, Levels
from .frames import planar

_MOST_CELLS = 1 << 16


def cell_side(height: int, width: int) -> int:
    return math.ceil(math.sqrt(height * width / _MOST_CELLS))


def reduced(images: Tensor, side: int) -> Tensor:
    """The means of squares of this side, over the last two axes."""
    return run_sums(run_sums(images, -2, side), -1, side).div_(side**2)


def cell_means(frames: list[Tensor], side: int, levels: Levels) -> Tensor:
    """`(n, H, W, C)` to `(n, C, h, w)` in units, where no stuck pixel outweighs its cell."""
    black, unit = levels[:2]
    sums = cell_sums(torch.stack([black, black + BRIGHTEST * unit]), frames, side)
    return sums.div_(side**2).sub_(black).div_(unit)


def weighted_mean(frames: list[Tensor], weights: Tensor, side: int) -> Tensor:
    """Of `(n, H, W, C)` frames as `(C, H, W)`, given weights for their cells that sum to 1."""
    return planar(mixed_frames(weights, frames, side)[None], weights.dtype)[0]


def spot_residuals(
    frames: list[Tensor],
    observed: Tensor | None,
    unlit: Tensor,
    lit: Tensor,
    gains: Tensor,
    side: int,
) -> tuple[Tensor, Tensor]:
    """How far one pixel of each cell is from the scene, and 1 where there is such a pixel.

    A cell's mean would hide most of its pixels' noise. The pixel differs from frame to frame.
    """
    count, (height, width, channels) = len(frames), frames[0].shape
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
        values = torch.stack([frame[place] for frame in frames[times]]).movedim(3, 1)
        filled = slice(values.shape[2]), slice(values.shape[3])
        part = residuals[times, :, *filled].copy_(values).sub_(unlit[:, *place].contiguous())
        part.div_(gains[times, :, None, None]).sub_(lit[:, *place].contiguous())
        seen[times, *filled] = 1 if observed is None else observed[times, *place]
    return residuals, seen
