"""Telling the scene from an object that stood still for so long that it was taken for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._foreground import Limits, deviations
from ...kernels._image import dilate, erode, local_mean, neighbour_sum
from .exposure import NEAR_BLACK
from .frames import temporal_median

_LEAST_SUPPORT = 0.06  # of the frames
_SAME_DETAIL, _LEAST_DETAIL = 0.7, 0.02
_EVIDENCE = 0.15
_OUTSIDE_RADIUS, _MOST_CHANGE_OUTSIDE = 4, 0.25
_LEAST_OUTLINE = 0.5  # of a region's border


class Rivalry(NamedTuple):
    """Where frames that recur agree on another picture than the scene."""

    rival: Tensor  # (C, h, w)
    ghosts: Tensor  # (n, h, w): 1 where a frame shows an object that the scene holds too
    relit: Tensor  # (h, w): true where the rival is the scene in another light


def find_rivalry(frames: Tensor, scene: Tensor, limits: Limits, recurs: Tensor) -> Rivalry:
    """If scene and rival have the same detail, only the light differs.

    Otherwise one of the two shows an object, and it is the one with edges along the outline of
    their difference.
    """
    changed = deviations(frames - scene, limits) > 1
    votes = changed & recurs
    rival = temporal_median(frames, votes.unsqueeze(1)).nan_to_num(0, 0, 0)
    votes = (votes & (deviations(frames - rival, limits) < 1)).to(scene.dtype)
    support = votes.sum(0)
    contested = support >= max(2.0, _LEAST_SUPPORT * len(frames))
    inside = contested.to(scene.dtype)
    border, outside = inside - erode(inside, 1), 1 - dilate(inside, 1)
    # A border is an outline only if, beyond it, the rival's frames show the scene.
    beyond = (votes * neighbour_sum(changed * outside, _OUTSIDE_RADIUS)).sum(0)
    allowed = _MOST_CHANGE_OUTSIDE * support * neighbour_sum(outside, _OUTSIDE_RADIUS)
    outline = border * (beyond < allowed)
    both = torch.stack([scene, rival.where(contested, scene)])
    ours, theirs = _detail(both) * erode(inside, 1)

    labels = _regions(contested).flatten()
    tallies = [*(_edges(both) * outline), outline, border, ours * theirs, ours**2 + theirs**2]
    totals = scene.new_zeros((len(labels) + 1, len(tallies)))
    totals.index_put_((labels,), torch.stack(tallies, 2).flatten(0, 1), accumulate=True)
    in_scene, in_rival, outlined, bordered, shared, detail = totals[labels].mT.unflatten(
        1, inside.shape
    )
    relit = 2 * shared > _SAME_DETAIL * (detail + _LEAST_DETAIL)
    blamed = in_scene - in_rival > _EVIDENCE * (in_scene + in_rival)
    ghosts = blamed & (outlined > _LEAST_OUTLINE * bordered) & ~relit
    return Rivalry(both[1], (1 - votes) * ghosts, relit)


def _detail(images: Tensor) -> Tensor:
    logarithms = (images.mean(-3) + NEAR_BLACK).log()
    return logarithms - local_mean(logarithms, 1)


def _edges(images: Tensor) -> Tensor:
    return (dilate(images, 1) - erode(images, 1)).sum(-3)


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
