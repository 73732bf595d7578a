"""How far each place of a scene strays by itself, and so how far an object must.

Images are in units, `(C, h, w)`, and residuals `(n, C, h, w)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import spans
from ...kernels._foreground import Limits
from ...kernels._image import local_mean
from ...kernels._statistics import quantile
from .exposure import Levels

LEAST_CONTRAST = 0.05  # of the range, unless the video's own objects are faint

_DEVIATIONS = 3.0
_SHADOW = 0.17  # of the scene's brightness
_LEAST_OF_PEAK, _SHADOW_OF_PEAK = 0.25, 0.3
_LEAST_STEPS = 3.0
_BORROWED_FRAMES, _BORROWING_RADIUS = 3.0, 3


class Contrast(NamedTuple):
    """The least change that counts in a quiet place, and the deepest shadow that does not."""

    least: Tensor
    shadow: Tensor
    haze: Tensor


class PixelNoise(NamedTuple):
    """The terms of `Limits`, with variances in place of the limits."""

    hue: Tensor
    brightness: Tensor
    colour: Tensor


def measure_contrast(residuals: Tensor, levels: Levels) -> Contrast:
    """Shadows, halos and glints are a share of the objects that cause them, if any were seen."""
    sizes = residuals.abs().amax(1)
    patches, rounding = local_mean(sizes, 1), _LEAST_STEPS * levels.step
    usual = quantile(patches.movedim(0, -1).contiguous(), 0.25)
    eventful = (patches > 4 * usual + rounding).flatten(1).any(1)
    peak = quantile(sizes.amax((1, 2))[None], 0.75, eventful[None])[0]
    least = (_LEAST_OF_PEAK * peak).maximum(rounding).clamp_min(1e-5)
    least = least.minimum(LEAST_CONTRAST * (1 - levels.haze))
    return Contrast(least, (_SHADOW_OF_PEAK * peak).clamp_max(1), levels.haze)


def measure_noise(
    residuals: Tensor, weights: Tensor, scene: Tensor, contrast: Contrast
) -> PixelNoise:
    """Pool each place's weighted residuals with its neighbours'."""
    channels = len(scene)
    with_brightness, total = torch.zeros_like(scene), torch.zeros_like(scene[:1])
    for run in spans(len(residuals), scene.numel() // 2, scene.device):
        weighted = residuals[run] * weights[run, None]
        total += (weighted * residuals[run]).sum(0).mean(0)
        with_brightness += weighted.mul_(residuals[run].mean(1, True)).sum(0)
    sums = local_mean(torch.cat([with_brightness, total, weights.sum(0, True)]), 1)
    # A place that was seldom seen takes after its surroundings.
    around = local_mean(local_mean(sums, _BORROWING_RADIUS), _BORROWING_RADIUS)
    sums = sums + _BORROWED_FRAMES * around / around[-1].clamp_min(1e-30)
    with_brightness, total = (sums[:-1] / sums[-1].clamp_min(1e-30)).split([channels, 1])
    brightness = with_brightness.mean(0).clamp_min(0)
    # Where little varies, expect light to, which keeps the scene's own hue.
    own, prior = scene.clamp_min(0) + 0.05, (contrast.least / _DEVIATIONS) ** 2
    hue = (with_brightness + prior * own / own.mean(0)) / (brightness + prior)
    colour = total[0] - (hue * (2 * with_brightness - hue * brightness)).mean(0)
    return PixelNoise(hue, brightness, colour.clamp_min(0))


def limits_of(noise: PixelNoise, scene: Tensor, contrast: Contrast, typical: float = 1.0) -> Limits:
    """No limit is under `typical` times the median: few frames cannot prove a place quiet."""
    brightness, colour = (_DEVIATIONS * variance.sqrt() for variance in noise[1:])
    lighter, least_colour = (
        (typical * quantile(limit.view(1, -1), 0.5)).maximum(contrast.least)
        for limit in (brightness, colour)
    )
    darker = (_SHADOW * (scene.mean(0) - contrast.haze)).minimum(contrast.shadow).maximum(lighter)
    return Limits(
        noise.hue,
        brightness,
        colour,
        lighter.expand_as(darker),
        darker,
        least_colour.expand_as(darker),
    )
