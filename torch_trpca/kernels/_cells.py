"""Passes over every pixel of some frames, which are otherwise learned from in square cells."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime.devices import empty, spans
from ._backends import fused


def run_sums(x: Tensor, axis: int, side: int) -> Tensor:
    """Sum runs of `side` along an axis, with the last entry repeated to fill the last run."""
    x = x.movedim(axis, 0)
    total = x[::side].clone()
    for offset in range(1, side):
        part = x[offset::side]
        total[: len(part)] += part
        if len(part) < len(total):
            total[-1] += x[-1]
    return total.movedim(0, axis)


def _stacked(frames: Sequence[Tensor], rows: slice) -> Tensor:
    return torch.stack([frame[rows] for frame in frames])


@fused
def cell_sums(bounds: Tensor, frames: Sequence[Tensor], side: int, /) -> Tensor:
    """n frames, `(H, W, C)`, to `(n, C, h, w)`, in the dtype of two bounds that clamp them."""
    (height, width, channels), device = frames[0].shape, bounds.device
    shape = len(frames), channels, -(-height // side), -(-width // side)
    cells, (lowest, highest) = empty(shape, bounds.dtype, device), bounds.tolist()
    for run in spans(len(frames), frames[0].numel() // 2, device):
        for band in spans(shape[2], len(frames[run]) * side * width * channels // 2, device):
            rows = slice(band.start * side, band.stop * side)
            values = _stacked(frames[run], rows).to(bounds.dtype).clamp_(lowest, highest)
            cells[run, :, band] = run_sums(run_sums(values, 1, side).movedim(3, 1), 3, side)
    return cells


@fused
def mixed_frames(weights: Tensor, frames: Sequence[Tensor], side: int, /) -> Tensor:
    """Sum n frames, `(H, W, C)`, given weights for their cells, `(n, h, w)`."""
    height, width, channels = frames[0].shape
    total = weights.new_empty((height, width, channels))
    for band in spans(weights.shape[1], len(frames) * side * width * channels, weights.device):
        rows = slice(band.start * side, band.stop * side)
        shares = weights[:, band, :, None].expand(-1, -1, -1, side * channels).flatten(2)
        values = _stacked(frames, rows).flatten(2).to(weights.dtype)
        for offset in range(side):
            part = values[:, offset::side]
            part *= shares[:, : part.shape[1], : width * channels]
        torch.sum(values, 0, out=total[rows].flatten(1))
    return total
