"""Neighbourhood filters over the last two axes.

They are separable shifts of whole rows, which vectorise in any dtype; torch's pooling does not.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._backends import fused


def _sweep(x: Tensor, radius: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Combine each square of side 2·radius + 1, with the border repeated outward."""
    for axis in (-2, -1) if radius else ():
        size = x.shape[axis]
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, size - 1, 1)
        padded = torch.cat([*[first] * radius, x, *[last] * radius], axis)
        x = padded.narrow(axis, 0, size)
        for shift in range(1, 2 * radius + 1):
            x = combine(x, padded.narrow(axis, shift, size))
    return x


def box_sum(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.add)


@fused
def window_sum(x: Tensor, down: int, across: int, /) -> Tensor:
    """Sum the other entries within these distances of each, with zeros beyond the border."""
    rows = pad(x, (0, 0, down, down)).unfold(-2, x.shape[-2], 1).unbind(-3)
    columns = pad(functools.reduce(torch.add, rows).mT, (across, across))
    return functools.reduce(torch.add, columns.unfold(-1, x.shape[-1], 1).unbind(-2)) - x


def neighbour_sum(x: Tensor, radius: int) -> Tensor:
    return window_sum(x, radius, radius)


def line_sum(x: Tensor, radius: int) -> Tensor:
    """Sum each run of 2·radius + 1 along the last axis, with zeros beyond the ends."""
    totals = pad(x, (radius + 1, radius)).cumsum(-1)
    return totals[..., 2 * radius + 1 :] - totals[..., : -2 * radius - 1]


def dilate(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.maximum)


def erode(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.minimum)


def enlarged(cells: Tensor, side: int, size: Sequence[int]) -> Tensor:
    """Repeat each entry over a square of this side, and cut the picture to a size."""
    if side == 1:
        return cells
    *leading, height, _ = cells.shape
    wide = cells.unsqueeze(-1).expand(*cells.shape, side).flatten(-2)[..., None, : size[1]]
    return wide.expand(*leading, height, side, size[1]).flatten(-3, -2)[..., : size[0], :]


def local_mean(x: Tensor, radius: int) -> Tensor:
    """The mean of each square of side 2·radius + 1, as far as it lies in the picture."""
    counts = neighbour_sum(x.new_ones(x.shape[-2:]), radius) + 1
    return neighbour_sum(x, radius).add_(x).div_(counts)


def edges(images: Tensor) -> Tensor:
    """The range of each 3×3 neighbourhood of `(…, C, H, W)` images, summed over the channels."""
    return (dilate(images, 1) - erode(images, 1)).sum(-3)
