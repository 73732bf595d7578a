"""The range of a video's values, and how brightly each frame shows its scene."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._statistics import quantiles, value_spacing
from ...tensors._sampling import draw_rows, generator
from .frames import pixels_at

BRIGHTEST = 2.0  # in units; beyond this, or below black, a value is no measure of light
NEAR_BLACK = 0.02  # added to both sides of a ratio, where noise would decide it

_RANGE_PIXELS, _TRIMMED, _LEAST_VARYING = 2048, 0.002, 0.1
_CANDIDATES, _AGREEMENT, _SUPPORT_FOR_ONE = 12, 0.05, 0.1


class Levels(NamedTuple):
    """Values are measured in `unit`s above `black`, so that most lie between 0 and 1."""

    black: Tensor
    unit: Tensor
    step: Tensor  # in units, between the levels that values were rounded to
    haze: Tensor  # in units: what fog or a pedestal adds to everything


def shown_range(frames: Tensor, earlier: tuple[float, float] | None = None) -> tuple[float, float]:
    """The values to show as black and white. The range of earlier frames is only ever widened."""
    if frames.dtype == torch.uint8:
        return 0.0, 255.0
    lowest, highest = torch.stack(_extremes(*_probed(frames, torch.float32))).tolist()
    lowest = 0.0 if 0 < lowest < highest / 4 else lowest
    if earlier is None or earlier[0] == earlier[1]:
        return lowest, highest
    return earlier if lowest == highest else (min(lowest, earlier[0]), max(highest, earlier[1]))


def measure_levels(frames: Tensor, dtype: torch.dtype) -> Levels:
    values, ordinary = _probed(frames, dtype)
    lowest, highest = _extremes(values, ordinary)
    # Zero is black, unless values are negative or ride on a pedestal, as a thermal camera's do.
    black = torch.maximum(lowest.clamp_max(0), 2 * lowest - highest)
    unit = torch.where(highest > black, highest - black, highest.abs().where(highest != 0, 1))
    step = value_spacing(values[None], unit[None])[0]
    # The darkest value is at most half a unit. Up to a quarter, the scene merely has no black.
    return Levels(black, unit, step, (2 * (lowest - black) / unit - 0.5).clamp_min(0))


def _probed(frames: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Some values, and which of them count: borders and stuck pixels never change."""
    count, height, width, _ = frames.shape
    (places,) = draw_rows(generator(0, "range"), [height * width], [_RANGE_PIXELS], frames.device)
    values = pixels_at(frames[:: -(-count // 32)], places, dtype)
    varying = (values != values[0]).any(0)
    ordinary = varying | (varying.to(dtype).mean() < _LEAST_VARYING)
    return values.flatten(), ordinary.expand_as(values).flatten()


def _extremes(values: Tensor, ordinary: Tensor) -> tuple[Tensor, Tensor]:
    lowest, highest = quantiles(values[None], (_TRIMMED, 1 - _TRIMMED), ordinary[None])
    return lowest[0], highest[0]


def exposure_gains(values: Tensor, scene: Tensor, weights: Tensor | None = None) -> Tensor:
    """The commonest ratio of `(n, C, m)` values to the scene's, `(C, m)`, both in units: `(n, C)`.

    Unlike a median, it holds when objects hide most of the scene.
    """
    ratios = ((values.clamp(0, 1e6) + NEAR_BLACK) / (scene + NEAR_BLACK)).log_()
    weights = (scene.mean(0) + 1e-6) * (1 if weights is None else weights)
    weights = (weights / weights.sum(-1, True).clamp_min(1e-9)).unsqueeze(-2)

    def agreement(differences: Tensor, width: float) -> Tensor:
        return differences.square().mean(1).div_(-(width**2)).add_(1).clamp_min_(0)

    step = -(-ratios.shape[2] // _CANDIDATES)
    candidates = torch.cat([torch.zeros_like(ratios[..., :1]), ratios[..., ::step]], 2)
    support = agreement(ratios.unsqueeze(2) - candidates.unsqueeze(3), _AGREEMENT)
    support = support.mul_(weights).sum(2)
    support[:, 0] += _SUPPORT_FOR_ONE
    gains = candidates.gather(2, support.argmax(1).view(-1, 1, 1).expand(-1, len(scene), 1))
    for _ in range(2):
        near = agreement(ratios - gains, 2 * _AGREEMENT).square_().unsqueeze(1) * weights
        gains = gains + ((ratios - gains) * near).sum(2, True) / (near.sum(2, True) + 0.01)
    return gains.squeeze(2).exp_()
