"""Light that changes in a part of the picture. It is no object, so a survey takes it out.

Frames here are `(n, C, h, w)` thumbnails, in units.
"""

import torch
from torch import Tensor

from ...kernels._foreground import Limits, deviations
from ...kernels._image import dilate, edges, erode, local_mean
from ...kernels._probe import NEAR_BLACK
from ...kernels._weights import biweight
from .noise import Contrast
from .recurrence import consensus, supported

_RADIUS, _WIDTH, _PRIOR = 5, 7.0, 0.1  # the width is in least contrasts
_STEEPEST = 0.5  # change of a gain's logarithm between near pixels
_SAME_DETAIL, _LEAST_DETAIL = 0.7, 0.02
_AT_ONCE = 0.5  # of a region


def uneven_light(frames: Tensor, scene: Tensor, seen: Tensor, contrast: Contrast) -> Tensor:
    """A smooth gain, `(n, 1, h, w)`, as of a cloud, from where a frame is nearly the scene."""
    changes = (frames.mean(1) + NEAR_BLACK).div_(scene.mean(0) + NEAR_BLACK).sub_(1)
    weights = biweight(changes / (_WIDTH * contrast.least), None)[0].mul_(seen)
    sums = torch.stack([changes * weights, weights])
    total, weight = local_mean(local_mean(sums, _RADIUS), _RADIUS)
    return (1 + total / (weight + _PRIOR)).unsqueeze(1)


def switched_light(frames: Tensor, scene: Tensor, limits: Limits) -> Tensor:
    """What a lamp adds to each frame: where frames agree on another picture of the same detail."""
    votes = deviations(frames - scene, limits) > 1
    rival, alike = consensus(frames, votes, limits)
    contested = supported(votes & alike)
    rival = rival.where(contested, scene)
    logarithms = (torch.stack([scene, rival]) + NEAR_BLACK).log_()
    # An object in the light is a region of its own.
    smooth = edges(logarithms[1] - logarithms[0]) < _STEEPEST * len(scene)
    core = erode(contested.view(torch.uint8), 1).view(torch.bool) & smooth
    brightness = logarithms.mean(1)
    ours, theirs = (brightness - local_mean(brightness, 1)) * core
    regions = _labelled(core).flatten()

    def totals(images: Tensor) -> Tensor:
        """Sum `(k, h, w)` images over each region: `(k, regions)`."""
        sums = scene.new_zeros((len(regions) + 1, len(images)))
        return sums.index_put_((regions,), images.flatten(1).mT.to(sums), accumulate=True).mT

    shared, detail, area = totals(torch.stack([ours * theirs, ours**2 + theirs**2, core]))
    lit = totals(votes & alike)
    # A lamp lights its region at once; a translucent object sweeps through its own.
    together = lit.square().sum(0) > _AT_ONCE * area * lit.sum(0)
    lamps = together & (2 * shared > _SAME_DETAIL * (detail + _LEAST_DETAIL))
    relit = dilate(lamps[regions].view_as(core).view(torch.uint8), 1)
    nearer = local_mean(((frames - scene).square() - (frames - rival).square()).sum(1), 1) > 0
    return (rival - scene) * (nearer * relit).unsqueeze(1)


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
