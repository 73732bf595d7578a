"""A first look at a video, on thumbnails: each frame's exposure, and where it shows the scene.

Frames here are `(n, C, h, w)`, in units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._foreground import Limits, deviations
from ...kernels._image import dilate, erode, local_mean
from ...kernels._probe import exposure_gains
from .exposure import Levels
from .ghosts import find_ghosts
from .lighting import switched_light, uneven_light
from .noise import LEAST_CONTRAST, Contrast, PixelNoise, limits_of, measure_contrast, measure_noise
from .recurrence import Recurrence

THUMBNAIL_PIXELS = 4800

_FIRST_FRAMES, _FIRST_AGREEING = 32, 3
_GAIN_PIXELS, _LEAST_GAIN = 600, 0.1
_GHOST_PENALTY = 20.0
_BODY_RADIUS, _SLIVER_RADIUS = 6, 3
_ROUNDS, _SHARPNESS, _OF_TYPICAL_PLACE = 3, 12, 1.5
_PERSISTENCE, _FLICKER = 1.5, 0.4
_OPENING_RADIUS, _MOST_OVER_SURROUNDINGS, _OBJECT_OVER_SURROUNDINGS = 5, 2.0, 16.0
_STILL, _LIKENESS = 0.2, 0.6  # in least contrasts
_FEW_FRAMES, _GUESS_WEIGHT = 3.0, 0.02


class Survey(NamedTuple):
    gains: Tensor  # (n, C)
    clear: Tensor  # (n, h, w): near 1 where a frame shows the scene, and never 0
    limits: Limits
    contrast: Contrast


def survey(thumbnails: Tensor, seen: Tensor, levels: Levels) -> Survey:
    """`seen` is the share of each thumbnail pixel that was observed."""
    few = thumbnails[:: -(-len(thumbnails) // _FIRST_FRAMES)]
    calm = Recurrence(few, LEAST_CONTRAST * (1 - levels.haze), _FIRST_AGREEING).calm_frames()
    # Its patches come from frames of any exposure, so they are first matched to the calmest one.
    calmest = few.index_select(0, calm.sum((1, 2)).argmax(0, True))[0]
    scene = _mean(few / _gains(few, calmest)[:, :, None, None], calm)
    gains = _gains(thumbnails, scene)
    frames = thumbnails / gains[:, :, None, None]
    contrast, slow = measure_contrast(frames - scene, levels), _slowness(frames)

    def describe(weights: Tensor) -> tuple[Tensor, Limits]:
        weights = weights * seen + 1e-9
        scene = _mean(frames, weights)
        noise = measure_noise(frames - scene, weights, scene, contrast)
        variances = _within_surroundings(torch.stack(noise[1:]), slow)
        return scene, limits_of(
            PixelNoise(noise.hue, *variances), scene, contrast, _OF_TYPICAL_PLACE
        )

    recurrence = Recurrence(frames, contrast.least)
    scene, limits = describe(recurrence.calm_frames())
    ghosts = find_ghosts(
        frames / uneven_light(frames, scene, seen, contrast), scene, limits, _BODY_RADIUS
    )
    frames -= switched_light(frames, scene, limits)
    clear = recurrence.calm_frames(_GHOST_PENALTY * ghosts.hiding.to(frames.dtype))
    for done in range(_ROUNDS):  # calm frames understate the noise, which grows to its true size
        scene, limits = describe(clear)
        frames /= uneven_light(frames, scene, seen, contrast)
        if done == 1:  # whole patches were chosen, and may have brought a sliver of an object
            ghosts = find_ghosts(frames, scene, limits, _SLIVER_RADIUS)
            scene = ghosts.behind.where(ghosts.places, scene)
        activity = local_mean(
            deviations(frames - scene, limits, 1 + _FLICKER * (1 - slow)).clamp_max_(2), 1
        )
        clear = dilate(activity, 1).pow_(_SHARPNESS).add_(1).reciprocal_()
    clear = _without_slow_objects(frames, clear * seen + 1e-9, slow, contrast)
    return Survey(gains, clear, limits, contrast)


def _mean(frames: Tensor, weights: Tensor) -> Tensor:
    return (frames * weights.unsqueeze(1)).sum(0) / weights.sum(0)


def _gains(frames: Tensor, scene: Tensor) -> Tensor:
    stride = scene[0].numel() // _GAIN_PIXELS | 1
    probed, expected = frames.flatten(2)[..., ::stride], scene.flatten(1)[:, ::stride]
    return exposure_gains(probed, expected).clamp_min(_LEAST_GAIN)


def _slowness(frames: Tensor) -> Tensor:
    """1 where changes last from frame to frame, as a slow object's do, and 0 where they flicker."""
    changes = frames.mean(1)
    changes -= changes.mean(0)
    sums = torch.stack([(changes[1:] * changes[:-1]).sum(0), changes.square().sum(0)])
    lagged, total = local_mean(sums, 2)
    return (_PERSISTENCE * lagged / (total + 1e-20)).clamp(0, 1)


def _surroundings(variances: Tensor) -> Tensor:
    """Take out the peaks that are no wider than an object. Water and leaves are wider."""
    return dilate(erode(variances, _OPENING_RADIUS), _OPENING_RADIUS)


def _within_surroundings(variances: Tensor, slow: Tensor) -> Tensor:
    most = _MOST_OVER_SURROUNDINGS * _surroundings(variances) + 1e-20
    return variances * (most / variances).clamp_max(1) ** slow


def _without_slow_objects(
    frames: Tensor, clear: Tensor, slow: Tensor, contrast: Contrast
) -> Tensor:
    """Distrust small places that never settle, and there favour the look of the surroundings."""
    scene = _mean(frames, clear)
    variance = local_mean(_mean((frames - scene).square_(), clear).mean(0), 1)
    usual = _surroundings(variance) + (_STILL * contrast.least) ** 2
    clear = clear / (1 + (slow * variance / usual / _OBJECT_OVER_SURROUNDINGS).clamp_max(1e3) ** 4)
    known = (clear.sum(0) / min(_FEW_FRAMES, len(frames))).clamp_max(1).square()
    distances = (frames - _inpainted(scene, known)).square_().mean(1)
    likeness = distances.div_((_LIKENESS * contrast.least) ** 2).add_(1)
    likeness = (likeness.amin(0) / likeness).pow_(3)
    return torch.lerp(_GUESS_WEIGHT * likeness, clear, known).add_(1e-9)


def _inpainted(image: Tensor, known: Tensor) -> Tensor:
    """Average what is known, from as near as there is any."""
    blurred = torch.cat([image * known, known[None]])
    total = torch.zeros_like(blurred)
    for level in range(4):
        blurred = local_mean(blurred, 2**level)
        total += 0.05**level * blurred
    return total[:-1] / (total[-1] + 1e-30)
