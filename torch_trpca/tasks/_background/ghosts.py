"""Telling the scene from an object that stood still for so long that it was taken for it.

Frames here are `(n, C, h, w)` thumbnails, in units.
"""

from typing import NamedTuple

from torch import Tensor

from ...kernels._foreground import Limits, deviations
from ...kernels._image import dilate, edges, erode, local_mean, neighbour_sum
from .recurrence import consensus, supported

_EVIDENCE, _SPREADING_STEPS = 0.15, 4
_CLOSING_RADIUS = 2
_MOST_HIDDEN = 0.5  # of a frame
_AGREEMENT_RADIUS, _MOST_DISSENT = 6, 0.25


class Ghosts(NamedTuple):
    places: Tensor  # bool (h, w): where the scene holds an object
    behind: Tensor  # (C, h, w): what it hides
    hiding: Tensor  # bool (n, h, w): where a frame does not show that


def find_ghosts(frames: Tensor, scene: Tensor, limits: Limits, radius: int) -> Ghosts:
    """Find the objects in a scene.

    Where a frame differs from the scene, one of the two shows an object: the one with edges along
    the outline of the difference. Enough frames must blame the scene, and agree with each other.
    An outline's evidence is pooled over a few times `radius` pixels.
    """
    different = deviations(frames - scene, limits).gt_(1)
    # Where an object happens to match what it hides, it has no outline.
    different = erode(dilate(different, _CLOSING_RADIUS), _CLOSING_RADIUS)
    evidence = (1 - _EVIDENCE) * edges(scene) - (1 + _EVIDENCE) * edges(frames)
    evidence *= different - erode(different, 1)
    for _ in range(_SPREADING_STEPS):  # inward from the outline, without leaving the region
        evidence = neighbour_sum(evidence, radius).mul_(different)
    # Something flat and near the lens also hides edges, but never quite in the same way twice.
    blames = (evidence > 0) & (different.mean((1, 2), True) < _MOST_HIDDEN)
    behind, alike = consensus(frames, blames, limits)
    dissent = local_mean(different.mul_(~alike), _AGREEMENT_RADIUS)
    places = supported(blames & alike & (dissent < _MOST_DISSENT))
    return Ghosts(places, behind, places & ~alike)
