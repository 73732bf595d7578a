"""A first look at a video, on thumbnails: each frame's exposure, and where objects are.

Frames here are `(n, C, h, w)`, scaled so that the video's values span about 1.
"""

import torch
from torch import Tensor

from ...kernels._image import box_sum, dilate, erode
from ...kernels._statistics import quantile

THUMBNAIL_PIXELS = 4800

_DIFFERENT = 0.085
_LEAST_GAIN = 0.1
_SPREADING_STEPS = 8
_BLOB_NEIGHBOURS = 6  # of 9
_CALM_RADII, _CALM_SHARE = (16, 10, 6), 0.15
_GHOST_EVIDENCE, _GHOST_SUPPORT = 0.15, 0.06


def exposure_range(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value of black, and how far above it the brightest value is."""
    lowest, highest = images.aminmax()
    # Zero is black, unless values are negative or ride on a pedestal, as a thermal camera's do.
    black = torch.maximum(lowest.clamp_max(0), 2 * lowest - highest)
    return black, torch.where(highest > black, highest - black, 1)


def survey(thumbnails: Tensor) -> tuple[Tensor, Tensor]:
    """Return each frame's gain per channel, `(n, C)`, and 1 where an object is, `(n, h, w)`."""
    gains = _gains(thumbnails, _median(thumbnails))
    frames = thumbnails / gains[:, :, None, None]
    scene = _median(frames)
    noise = quantile(_distance(frames, scene).flatten()[::7], 0.5)
    threshold = (4 * noise).clamp_min(_DIFFERENT)
    scene = _without_ghosts(frames, scene, threshold)
    for radius in _CALM_RADII:
        scene = _from_calm_frames(frames, scene, threshold, radius)
    different = _distance(frames, scene).gt_(threshold)
    # Thin streaks come from shaking edges and leaves, which the background model should learn.
    blobs = (box_sum(different, 1) >= _BLOB_NEIGHBOURS).to(different.dtype)
    return gains, dilate(blobs, 1)


def _median(frames: Tensor, valid: Tensor | None = None) -> Tensor:
    return quantile(frames.movedim(0, -1).contiguous(), 0.5, valid)


def _distance(frames: Tensor, scene: Tensor) -> Tensor:
    return (frames - scene).abs_().amax(1)


def _gains(frames: Tensor, scene: Tensor) -> Tensor:
    scene = scene.flatten(1)[:, ::7]
    ratios = frames.flatten(2)[:, :, ::7] / scene
    gains = quantile(ratios, 0.5, (scene > 0.05).expand_as(ratios))
    return gains.nan_to_num(1.0, 1.0).clamp_min(_LEAST_GAIN)


def edges(images: Tensor) -> Tensor:
    return (dilate(images, 1) - erode(images, 1)).sum(-3)


def _without_ghosts(frames: Tensor, scene: Tensor, threshold: Tensor) -> Tensor:
    """Take out of the scene whatever stood still for most of the video.

    Where a frame differs from the scene, one of the two shows an object, and it is the one with
    edges along the outline of the difference. Where enough frames blame the scene and agree with
    each other, they replace it.
    """
    different = _distance(frames, scene).gt_(threshold)
    outline = different - erode(different, 1)
    in_scene, in_frame = edges(scene), edges(frames)
    evidence = torch.stack([in_scene - in_frame, in_scene + in_frame]) * outline
    for _ in range(_SPREADING_STEPS):  # inward from the outline, without leaving the region
        evidence = box_sum(evidence, 2).mul_(different)
    blames = evidence[0] > _GHOST_EVIDENCE * evidence[1]

    least = max(2.0, _GHOST_SUPPORT * len(frames))
    rows, columns = (blames.sum(0) >= least).nonzero(as_tuple=True)
    values, votes = frames[:, :, rows, columns], blames[:, rows, columns]
    candidate = _median(values, votes.mT.expand(frames.shape[1], -1, -1))
    agreed = ((_distance(values, candidate) < threshold) & votes).sum(0) >= least
    scene = scene.clone()
    scene[:, rows, columns] = torch.where(agreed, candidate, scene[:, rows, columns])
    return scene


def _from_calm_frames(frames: Tensor, scene: Tensor, threshold: Tensor, radius: int) -> Tensor:
    """Rebuild each pixel from the frames in which the least differs around it.

    This clears what is left of a lingering object: the remnant is all that differs while the
    object is away, and the larger rest of the object differs while it is there.
    """
    activity = box_sum(_distance(frames, scene).gt_(threshold).to(torch.int16), radius)
    activity = activity.movedim(0, -1).contiguous()
    calm = activity <= quantile(activity, _CALM_SHARE).unsqueeze(-1)
    weights = calm.movedim(-1, 0).unsqueeze(1).to(frames.dtype)
    return (frames * weights).sum(0) / weights.sum(0)
