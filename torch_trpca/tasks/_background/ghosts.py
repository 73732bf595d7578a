"""Telling an object that stands still from the ghost of one that the background has learned."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...kernels._image import dilate, erode
from .still_scene import THUMBNAIL_PIXELS, edges

_STILL = 0.08  # of the video's range
_EVIDENCE = 0.15
_LEAST_OUTLINE = 0.4  # of a region's border; the rest touches something that moves


def find_ghosts(
    frames: Tensor, scene: Tensor, unit: Tensor, covered: Tensor, mask: Tensor
) -> Tensor:
    """Return the pixels, `(H, W)`, at which the scene holds an object that has left.

    `frames` are the first and last of a run, `(2, C, H, W)`, and `scene` is the last one's
    background, all with a range of about `unit`. `mask` is that frame's foreground, and `covered`
    what was foreground all along. An object has edges along its outline; a ghost has them in the
    scene instead.
    """
    height, width = mask.shape
    side = max(1, min(round(math.sqrt(height * width / THUMBNAIL_PIXELS / 4)), height, width))
    if not covered.any():
        return covered
    first, last, background = (
        avg_pool2d(torch.cat([frames, scene[None]]), side, ceil_mode=True) / unit
    )
    found = mask[::side, ::side].to(torch.uint8)
    still = covered[::side, ::side] & ((first - last).abs_().amax(0) < _STILL)
    border = still.view(torch.uint8) - erode(still.view(torch.uint8), 1)
    outline = border * (1 - erode(found, 2))
    in_scene, in_frame = edges(background) * outline, edges(last) * outline
    labels = _regions(still).flatten()
    tallies = torch.stack([in_scene, in_frame, outline.to(last), border.to(last)], 2).flatten(0, 1)
    totals = tallies.new_zeros((len(labels) + 1, 4)).index_put_((labels,), tallies, accumulate=True)
    in_scene, in_frame, outlined, bordered = totals.mT
    blamed = in_scene - in_frame > _EVIDENCE * (in_scene + in_frame)
    ghosts = (blamed & (outlined > _LEAST_OUTLINE * bordered))[labels].view_as(still)
    # The faint fringe of a ghost goes with it.
    ghosts = dilate(ghosts.view(torch.uint8), 2).view(torch.bool) & (still | (found == 0))
    return ghosts.repeat_interleave(side, 0).repeat_interleave(side, 1)[:height, :width]


def _regions(inside: Tensor) -> Tensor:
    """Number the connected regions of a bool image, with 0 outside them."""
    labels = torch.arange(1, inside.numel() + 1, device=inside.device).view_as(inside) * inside
    for _ in range(max(inside.shape)):
        grown = dilate(labels, 1) * inside
        # Taking the label of the pixel that a label names doubles the distance at each step.
        grown = torch.cat([grown.new_zeros(1), grown.flatten()])[grown]
        if torch.equal(grown, labels):
            break
        labels = grown
    return labels
