"""Telling the scene from an object that stood still for so long that it was taken for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._foreground import Limits, deviations
from ...kernels._image import dilate, erode, local_mean, neighbour_sum
from .exposure import NEAR_BLACK
from .frames import temporal_median

_LEAST_SUPPORT = 0.05  # of the frames
_SAME_DETAIL, _LEAST_DETAIL = 0.7, 0.02
_OUTSIDE_RADIUS, _MOST_CHANGE_OUTSIDE = 4, 0.25
_LEAST_EXPLAINED = 0.6  # of a region


class Rivalry(NamedTuple):
    """Where frames that recur agree on another picture than the scene."""

    rival: Tensor  # (C, h, w)
    ghosts: Tensor  # (n, h, w): from 0 to 1, how surely a frame shows a still object there
    relit: Tensor  # (h, w): true where the rival is the scene in another light


def find_rivalry(frames: Tensor, scene: Tensor, limits: Limits, recurs: Tensor) -> Rivalry:
    """If scene and rival have the same detail, only the light differs.

    Otherwise an object is there in some frames: in those with edges along the outline of the
    difference. Frames are judged, and not the two pictures, of which each may hold half of it.
    """
    changed = deviations(frames - scene, limits) > 1
    votes = changed & recurs
    rival = temporal_median(frames, votes.unsqueeze(1)).nan_to_num(0, 0, 0)
    like_rival = deviations(frames - rival, limits) < 1
    least_support = max(2, round(_LEAST_SUPPORT * len(frames)))
    contested = (votes & like_rival).sum(0) >= least_support
    rival, inside = rival.where(contested, scene), contested.to(scene.dtype)
    core, outside = erode(inside, 1), 1 - dilate(inside, 1)
    border, places = inside - core, contested.flatten().nonzero().squeeze(1)
    names, regions = _labelled(contested).unique(return_inverse=True)

    def totals(images: Tensor) -> Tensor:
        """Sum `(k, h, w)` images over each region: `(regions, k)`."""
        sums, members = scene.new_zeros((len(names), len(images))), regions.flatten()[places]
        return sums.index_put_((members,), images.flatten(1)[:, places].mT, accumulate=True)

    ours, theirs = _detail(torch.stack([scene, rival])) * core
    surroundings = border * neighbour_sum(outside, _OUTSIDE_RADIUS)
    tallies = torch.stack([inside, surroundings, ours * theirs, ours**2 + theirs**2])
    area, around, shared, detail = totals(tallies).split(1, 1)
    relit = 2 * shared > _SAME_DETAIL * (detail + _LEAST_DETAIL)

    # An object that also covers the surroundings hides the outline, and proves nothing.
    beyond = totals(border * neighbour_sum(changed * outside, _OUTSIDE_RADIUS))
    explained = totals((like_rival | ~changed).to(scene.dtype))
    witnesses = (beyond < _MOST_CHANGE_OUTSIDE * around) & (explained > _LEAST_EXPLAINED * area)
    outlines = totals(border * _edges(frames))
    faintest = outlines.where(witnesses, torch.inf).kthvalue(least_support // 2, 1, True).values
    ghosts = (outlines / faintest.clamp_min(1e-9) - 1).clamp(0, 1) * ~relit
    return Rivalry(rival, ghosts.mT[:, regions], relit[regions, 0])


def _detail(images: Tensor) -> Tensor:
    logarithms = (images.mean(-3) + NEAR_BLACK).log()
    return logarithms - local_mean(logarithms, 1)


def _edges(images: Tensor) -> Tensor:
    return (dilate(images, 1) - erode(images, 1)).sum(-3)


def _labelled(inside: Tensor) -> Tensor:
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
