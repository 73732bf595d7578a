"""A video as the user holds it, read a few frames at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from ...kernels._fibers import as_signed
from ...kernels._statistics import all_finite
from ...tensors._arrays import MOST_CHANNELS, as_array, as_tensor, compute_dtype


class Frames:
    """`(T, H, W, C)` or `(T, H, W)` frames of any real dtype."""

    def __init__(self, frames: Any) -> None:
        array = as_array(frames, "frames")
        self.shape = tuple(array.shape)
        if array.ndim not in (3, 4) or 0 in self.shape:
            raise ValueError(
                f"frames must have shape (T, H, W, C) or (T, H, W), none of them 0; got "
                f"{self.shape}. For one colour frame, pass frame[None]"
            )
        self._array = array if array.ndim == 4 else array[..., None]
        self.count, self.frame_shape = len(array), tuple(self._array.shape[1:])
        if self.frame_shape[0] <= MOST_CHANNELS < self.frame_shape[2]:
            raise ValueError(
                f"frames of shape {self.shape} seem to have their channels first; move them last, "
                "as in frames.permute(0, 2, 3, 1)"
            )
        corner = as_tensor(self._array[:1, :1, :1])
        self.device, self.stored_dtype = corner.device, corner.dtype
        self.dtype = compute_dtype(corner.dtype)
        self.entries_each = math.prod(self.shape[1:])

    def read(self, index: Any) -> Tensor:
        """Return `frames[index]` as `(n, H, W, C)`, in the stored dtype."""
        if isinstance(self._array, Tensor):
            block = as_signed(self._array.detach())[index].view(self._array.dtype)
        else:
            block = as_tensor(self._array[index])
        if not all_finite(block):
            raise ValueError(
                "frames contain NaN or infinity; fill those pixels, or use "
                "decompose(x, mask=x.isfinite()), which can leave them out"
            )
        return block


def planar(block: Tensor, dtype: torch.dtype) -> Tensor:
    """Copy `(n, …, C)` to a new `(n, C, …)`, where operations across channels vectorise."""
    moved = block.movedim(-1, 1)
    return torch.empty(moved.shape, dtype=dtype, device=block.device).copy_(moved)
