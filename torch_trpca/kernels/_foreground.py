"""Video frames' backgrounds and foreground masks.

What varies slowly across a picture is given for cells of `side` × `side` pixels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.devices import empty, spans
from ._backends import fused
from ._image import box_sum, dilate, enlarged, erode

VOTES_AT_LIMIT, MOST_VOTES = 5, 10


class Backgrounds(NamedTuple):
    """Those of n frames: `unlit + gains * lit`, plus `images` of cells at their `strengths`."""

    unlit: Tensor  # (C, H, W)
    lit: Tensor
    gains: Tensor  # (n, C)
    images: Tensor  # (k, C, h, w)
    strengths: Tensor  # (n, k)
    side: int


class Limits(NamedTuple):
    """The residuals at which a place counts as changed. Each is `(h, w)` but the first.

    A residual's brightness b is its mean over the channels. Its colour is what is left after
    b times `hue`, `(C, h, w)`, since ripples, leaves and shadows change a place along one hue.
    """

    hue: Tensor
    brightness: Tensor  # these two follow the noise, and rise with a frame's unrest
    colour: Tensor
    least_lighter: Tensor
    least_darker: Tensor
    least_colour: Tensor


def deviations(residuals: Tensor, limits: Limits, unrest: Tensor | float = 1.0) -> Tensor:
    """Measure `(n, C, h, w)` residuals, which are overwritten, in their limits: `(n, h, w)`."""
    change = residuals.mean(1)
    usual = limits.brightness * unrest
    lighter, darker = usual.maximum(limits.least_lighter), usual.maximum(limits.least_darker)
    squares = torch.maximum(change / lighter, change / -darker).square_()
    if residuals.shape[1] > 1:
        colour = residuals.addcmul_(limits.hue, change.unsqueeze(1), value=-1)
        colour /= (limits.colour * unrest).maximum(limits.least_colour).unsqueeze(-3)
        squares += colour.square_().mean(1)
    return squares.sqrt_()


def _drawn(parts: Backgrounds) -> Iterator[tuple[slice, Tensor]]:
    """Yield runs of frames and their backgrounds, `(n, C, H, W)`."""
    unlit, lit, gains, images, strengths, side = parts
    for run in spans(len(gains), lit.numel() // 4, lit.device):
        drift = (strengths[run] @ images.flatten(1)).unflatten(1, images.shape[1:])
        planes = torch.addcmul(unlit, lit, gains[run, :, None, None])
        yield run, planes.add_(enlarged(drift, side, lit.shape[1:]))


@fused
def draw_backgrounds(parts: Backgrounds, as_bytes: bool, /) -> Tensor:
    """Return them as `(n, H, W, C)`, and on request rounded to uint8."""
    shape = len(parts.gains), *parts.lit.movedim(0, 2).shape
    out = empty(shape, torch.uint8 if as_bytes else parts.lit.dtype, parts.lit.device)
    for run, planes in _drawn(parts):
        values = planes.add_(0.5).nan_to_num_(0).clamp_(0, 255) if as_bytes else planes
        out[run] = values.movedim(1, 3)
    return out


@fused
def foreground(
    parts: Backgrounds,
    limits: Limits,
    unrest: Tensor,
    frames: Tensor,
    vote_radius: int,
    closing_radius: int,
    /,
) -> Tensor:
    """Return the bool `(n, H, W)` masks of `(n, H, W, C)` frames.

    A pixel is foreground if its neighbourhood is on average beyond its limits, with no pixel
    counting for more than twice them. Narrow gaps are then closed.
    """
    limits = Limits(*(enlarged(part, parts.side, frames.shape[1:3]) for part in limits))
    masks = empty(frames.shape[:3], torch.uint8, frames.device)
    for run, planes in _drawn(parts):
        residuals = planes.neg_().add_(frames[run].movedim(3, 1))
        votes = deviations(residuals, limits, unrest[run, None, None]).mul_(VOTES_AT_LIMIT)
        votes = votes.add_(0.5).nan_to_num_(MOST_VOTES).clamp_max_(MOST_VOTES).to(torch.int16)
        flags = box_sum(votes, vote_radius) > VOTES_AT_LIMIT * (2 * vote_radius + 1) ** 2
        masks[run] = erode(dilate(flags.view(torch.uint8), closing_radius), closing_radius)
    return masks.view(torch.bool)
