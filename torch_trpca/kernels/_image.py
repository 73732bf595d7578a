"""Neighbourhood filters over the last two axes.

They are separable shifts of whole rows, which vectorise in any dtype; torch's pooling does not.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def _sweep(
    x: Tensor, radius: int, combine: Callable[[Tensor, Tensor], Tensor], *, zeros: bool = False
) -> Tensor:
    """Combine each square of side 2·radius + 1, with the border repeated outward, or zeros."""
    for axis in (-2, -1) if radius else ():
        size = x.shape[axis]
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, size - 1, 1)
        if zeros:
            first = last = torch.zeros_like(first)
        padded = torch.cat([*[first] * radius, x, *[last] * radius], axis)
        x = padded.narrow(axis, 0, size)
        for shift in range(1, 2 * radius + 1):
            x = combine(x, padded.narrow(axis, shift, size))
    return x


def box_sum(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.add)


def neighbour_sum(x: Tensor, radius: int) -> Tensor:
    """Like `box_sum`, but an entry never counts toward its own sum, even at the border."""
    return _sweep(x, radius, torch.add, zeros=True).sub_(x)


def line_sum(x: Tensor, radius: int) -> Tensor:
    """Sum each run of 2·radius + 1 along the last axis, with zeros beyond the ends."""
    totals = pad(x, (radius + 1, radius)).cumsum(-1)
    return totals[..., 2 * radius + 1 :] - totals[..., : -2 * radius - 1]


def dilate(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.maximum)


def erode(x: Tensor, radius: int) -> Tensor:
    return _sweep(x, radius, torch.minimum)
