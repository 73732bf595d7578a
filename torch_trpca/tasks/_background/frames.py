"""A video as the user holds it, read a few frames at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import empty, spans
from ..._runtime.tracing import refuse_vmap
from ...kernels._fibers import as_signed, gather_points
from ...kernels._statistics import all_finite, quantile
from ...tensors._arrays import MOST_CHANNELS, as_array, as_tensor, compute_dtype
from ...tensors._labelled import LazyValues, nan_masked, unlabelled


class FrameBlock(NamedTuple):
    """`(n, H, W, C)` frames in their stored dtype, and which pixels, `(n, H, W)`, were observed."""

    values: Tensor
    observed: Tensor | None = None


class Frames:
    """`(T, H, W, C)` or `(T, H, W)` frames of any real dtype."""

    def __init__(self, frames: Any) -> None:
        refuse_vmap(frames)
        frames = unlabelled(frames, "frames", lazily=True)
        self._lazy = isinstance(frames, LazyValues)
        array = frames if self._lazy else as_array(frames, "frames")
        self.shape = tuple(array.shape)
        if len(self.shape) not in (3, 4) or 0 in self.shape:
            raise ValueError(
                f"frames must have shape (T, H, W, C) or (T, H, W), none of them 0; got "
                f"{self.shape}. For one colour frame, pass frame[None]"
            )
        self._array = array if len(self.shape) == 4 or self._lazy else array[..., None]
        self.count, self.frame_shape = self.shape[0], (*self.shape[1:], 1)[:3]
        if self.frame_shape[0] <= MOST_CHANNELS < self.frame_shape[2]:
            raise ValueError(
                f"frames of shape {self.shape} seem to have their channels first; move them last, "
                "as in frames.permute(0, 2, 3, 1)"
            )
        masked = not isinstance(frames, Tensor) and np.ma.is_masked(frames)
        self._missing = frames.mask.reshape(self._array.shape) if masked else None
        corner = as_tensor(as_array(self._array[:1, :1, :1], "frames"))
        self.device, self.stored_dtype = corner.device, corner.dtype
        self.dtype = compute_dtype(corner.dtype)
        self.entries_each = math.prod(self.shape[1:])

    @property
    def is_read_in_place(self) -> bool:
        """Whether these are bytes without gaps, as the kernels take them."""
        is_dense = isinstance(self._array, Tensor) and self._array.is_contiguous()
        return is_dense and self._missing is None and self.stored_dtype == torch.uint8

    def sample(self, times: list[int]) -> FrameBlock | list[Tensor]:
        """A copy would take most of a fit's time."""
        return [self._array[k] for k in times] if self.is_read_in_place else self.read(times)

    def read(self, index: slice | list[int]) -> FrameBlock:
        """Return `frames[index]`. A pixel that is masked in any channel is missing, and holds 0."""
        if self._lazy:
            return Frames(nan_masked(np.asarray(self._array[index]))).read(slice(None))
        if not isinstance(self._array, Tensor):
            values = as_tensor(self._array[index])
        elif isinstance(index, slice):
            values = self._array.detach()[index]
        else:
            values = empty((len(index), *self.frame_shape), self.stored_dtype, self.device)
            torch.stack([self._array.detach()[k] for k in index], out=values)
        observed = None
        if self._missing is not None:
            observed = torch.from_numpy(~self._missing[index].any(3))
            values = as_signed(values).masked_fill(~observed.unsqueeze(3), 0).view(values.dtype)
        if not all_finite(values):
            raise ValueError(
                "frames contain NaN or infinity; fill those pixels, or leave them out by passing "
                "numpy.ma.masked_invalid(frames)"
            )
        return FrameBlock(values, observed)


def without_nan(frames: Tensor) -> FrameBlock:
    """A pixel that is NaN in any channel is missing."""
    if all_finite(frames):
        return FrameBlock(frames)
    observed = ~frames.isnan().any(3)
    return FrameBlock(frames.where(observed.unsqueeze(3), 0), observed)


def filled(block: FrameBlock, dtype: torch.dtype) -> Tensor:
    """Give each missing pixel its median over time, or failing that the picture's."""
    if block.observed is None:
        return block.values
    values, observed = block.values.to(dtype, copy=True), block.observed.unsqueeze(3)
    medians = torch.cat(
        [
            temporal_median(values[:, run], observed[:, run])
            for run in spans(values.shape[1], values[:, 0].numel(), values.device)
        ]
    )
    known = medians.flatten(0, 1).mT
    overall = quantile(known, 0.5, known.isfinite()).nan_to_num(0, 0, 0)
    return torch.where(observed, values, medians.where(medians.isfinite(), overall), out=values)


def temporal_median(frames: Tensor, valid: Tensor) -> Tensor:
    """Over the first axis; infinity where no entry is valid."""
    rows, flags = (x.expand_as(frames).flatten(1).mT.contiguous() for x in (frames, valid))
    return quantile(rows, 0.5, flags).view(frames.shape[1:])


def points_at(places: Tensor, width: int, channels: int) -> list[Tensor]:
    """The row, column and channel of each entry at some places, which are numbered row by row."""
    planes = torch.arange(channels, device=places.device).unsqueeze(1)
    return [x.flatten() for x in torch.broadcast_tensors(places // width, places % width, planes)]


def pixels_at(frames: Tensor, points: list[Tensor], dtype: torch.dtype) -> Tensor:
    """Read the `points_at` some places of `(n, H, W, C)` frames: `(n, C, places)`."""
    return gather_points(frames, 1, points, False).to(dtype).view(len(frames), frames.shape[3], -1)


def planar(block: Tensor, dtype: torch.dtype) -> Tensor:
    """Copy `(n, …, C)` to a new `(n, C, …)`, where operations across channels vectorise."""
    moved = block.movedim(-1, 1)
    return torch.empty(moved.shape, dtype=dtype, device=block.device).copy_(moved)
