"""Repairing images and video."""

import itertools
import math
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ..._runtime.tracing import refuse_vmap
from ...kernels._fibers import as_signed
from ...kernels._statistics import count_nonzero, quantile, subsample
from ...tensors._arrays import MOST_CHANNELS, Array, Dense, as_array, as_tensor
from ...tensors._labelled import Labelled, aligned, is_labelled, labelled_like, unlabelled
from ...tensors._source import Source
from .held_out import share_in_holes
from .impulses import find_trusted
from .model_choice import Choice, choose_models, fill_around, predict

_CHUNK_ENTRIES, _LEAST_FRAMES = 1 << 23, 4
_WIDEST_RANGE = 25  # interquartile ranges to each side of the median
_LIKE_GAPS = 0.25  # chunks whose gaps lie in holes to within this share need no new choice


def frames_per_chunk(frame_entries: int) -> int:
    return max(_LEAST_FRAMES, _CHUNK_ENTRIES // frame_entries)


class Restorer:
    """Repairs a video chunk by chunk, and keeps its choice of model while the gaps stay alike."""

    def __init__(self) -> None:
        self._chosen: tuple[torch.Size, float, Choice] | None = None
        self.entries = self.repaired = 0

    @torch.no_grad()
    def __call__(self, frames: Dense, mask: Tensor | None) -> Tensor:
        """`(T, H, W, C)` in and out. The mask broadcasts, and is true where observed."""
        source = Source(frames, mask)
        values, observed = source.whole()
        source.require_finite()
        planar = values[0].permute(0, 3, 1, 2).contiguous()
        seen = torch.ones_like(planar, dtype=torch.bool)
        if observed is not None:
            seen = observed[0].permute(0, 3, 1, 2).contiguous()
        if not seen.any():
            raise ValueError(
                f"the mask leaves nothing observed in {len(planar)} frames running; it must be "
                "true where a pixel is good (in a mask file, black)"
            )
        original = as_tensor(source.array)
        low, span = _range(planar.flatten() if observed is None else planar[seen], original.dtype)
        with full_precision(source.device):
            filled, trusted = self._repair(((planar - low) / span).float().clamp_(-1, 2), seen)
        self.entries += trusted.numel()
        self.repaired += trusted.numel() - count_nonzero(trusted)
        filled = (filled.to(planar.dtype) * span + low).clamp_(
            planar.where(trusted, math.inf).amin(), planar.where(trusted, -math.inf).amax()
        )
        if not original.is_floating_point():
            filled.round_()
        repaired = filled.permute(0, 2, 3, 1).to(original.dtype)
        merged = torch.where(trusted.permute(0, 2, 3, 1), as_signed(original), as_signed(repaired))
        return merged.contiguous().view(original.dtype)

    def _repair(self, x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        trusted = find_trusted(x, seen)
        trusted = trusted if trusted.any() else seen
        if trusted.all():
            return x, trusted
        holes, chosen = share_in_holes(trusted), self._chosen
        if chosen is None or chosen[0] != x.shape or abs(chosen[1] - holes) > _LIKE_GAPS:
            chosen = self._chosen = x.shape, holes, choose_models(x, trusted, holes)
        choice = chosen[2]
        prediction = predict(x, trusted, choice)
        if choice and not torch.equal(trusted, seen):  # a model also shows up fainter impulses
            again = find_trusted(x, seen, prediction)
            trusted = again if again.any() else trusted
        return fill_around(prediction, x, trusted), trusted


def _range(values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The least value and the span, which leave out values that dwarf the picture."""
    low, high = values.aminmax()
    sample = subsample(values.unsqueeze(0), 1 << 14)[0]
    first, middle, third = (quantile(sample, share) for share in (0.25, 0.5, 0.75))
    if dtype.itemsize > 1 and high - low > 10 * _WIDEST_RANGE * (third - first) > 0:
        half_span = _WIDEST_RANGE * (third - first)
        low, high = low.maximum(middle - half_span), high.minimum(middle + half_span)
    return low, torch.where(high > low, high - low, 1)


@overload
def restore(x: Tensor, *, mask: Array | None = None) -> Tensor: ...
@overload
def restore(x: np.ndarray, *, mask: Array | None = None) -> np.ndarray: ...
@overload
def restore(x: Labelled, *, mask: Array | None = None) -> Any: ...


def restore(x: Array, *, mask: Array | None = None) -> Any:
    """Repair an image or a video: replace isolated outliers, and fill the gaps.

    Entries that it trusts come back exactly as they were.

    Args:
        x: `(H, W)`, `(H, W, C)`, `(T, H, W)` or `(T, H, W, C)`, with at most four channels, in any
            real dtype and range. It is not modified.
        mask: true where an entry was observed. It has x's shape or broadcasts to it, and may leave
            out the channel axis.

    Returns:
        An array of x's kind, with its shape, dtype, range and any labels.

    Raises:
        ValueError: x has another layout, an observed entry is NaN or infinite, or the mask leaves
            nothing observed.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> ramp = torch.linspace(0, 0.5, 32).expand(32, 32)
        >>> speckled = ramp.clone()
        >>> speckled[4::8, 4::8] = 1
        >>> torch.allclose(trpca.restore(speckled), ramp, atol=0.01)
        True

    References:
        The method is this library's own, described in the manual's page on restoring. It chooses
        among the models of `AWRTRD` and `ISTHT`.
    """
    refuse_vmap(x)
    if is_labelled(x):
        return labelled_like(x, restore(unlabelled(x), mask=aligned(mask, x)))
    array, mask = as_array(x), unlabelled(mask, "mask")
    shape = tuple(array.shape)
    has_channels = len(shape) == 4 or (len(shape) == 3 and shape[2] <= MOST_CHANNELS)
    if not 2 <= len(shape) <= 4 or (has_channels and shape[-1] > MOST_CHANNELS):
        raise ValueError(
            "x must be (H, W), (H, W, C), (T, H, W) or (T, H, W, C) with C at most 4; got "
            f"{shape}. Move the channels last, or use decompose for other tensors"
        )
    if mask is not None and has_channels and _lacks_channels(as_array(mask, "mask").shape, shape):
        mask = mask[..., None]
    observed = Source(x, mask).mask
    canonical = (1,) * (3 + has_channels - len(shape)) + shape + (1,) * (not has_channels)
    frames = array.reshape(canonical)
    if observed is not None:
        observed = observed.expand(shape).reshape(canonical)
    count = -(-len(frames) // frames_per_chunk(math.prod(canonical[1:])))
    edges = [len(frames) * k // count for k in range(count + 1)]
    restorer = Restorer()
    chunks = [
        restorer(frames[a:b], None if observed is None else observed[a:b])
        for a, b in itertools.pairwise(edges)
    ]
    restored = torch.cat(chunks).view(shape)
    return restored.numpy().astype(x.dtype, copy=False) if isinstance(x, np.ndarray) else restored


def _lacks_channels(mask_shape: Any, shape: tuple[int, ...]) -> bool:
    return tuple(mask_shape) in (shape[:-1], shape[-3:-1])
