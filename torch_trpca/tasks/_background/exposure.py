"""The range of a video's values."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._statistics import quantiles, value_spacing
from ...tensors._sampling import draw_rows, generator
from .frames import pixels_at, points_at

BRIGHTEST = 2.0  # in units; beyond this, or below black, a value is no measure of light

_RANGE_PIXELS, _TRIMMED, _LEAST_VARYING = 2048, 0.002, 0.1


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


def measure_levels(frames: list[Tensor], dtype: torch.dtype) -> Levels:
    values, ordinary = _probed(frames, dtype)
    lowest, highest = _extremes(values, ordinary)
    # Zero is black, unless values are negative or ride on a pedestal, as a thermal camera's do.
    black = torch.maximum(lowest.clamp_max(0), 2 * lowest - highest)
    unit = torch.where(highest > black, highest - black, highest.abs().where(highest != 0, 1))
    step = value_spacing(values[None], unit[None])[0]
    # The darkest value is at most half a unit. Up to a quarter, the scene merely has no black.
    return Levels(black, unit, step, (2 * (lowest - black) / unit - 0.5).clamp_min(0))


def _probed(frames: Tensor | list[Tensor], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Some values, and which of them count: borders and stuck pixels never change."""
    (height, width, channels), few = frames[0].shape, frames[:: -(-len(frames) // 32)]
    (places,) = draw_rows(generator(0, "range"), [height * width], [_RANGE_PIXELS], few[0].device)
    points, runs = (
        points_at(places, width, channels),
        [few] if isinstance(few, Tensor) else [f[None] for f in few],
    )
    values = torch.cat([pixels_at(run, points, dtype) for run in runs])
    varying = (values != values[0]).any(0)
    ordinary = varying | (varying.to(dtype).mean() < _LEAST_VARYING)
    return values.flatten(), ordinary.expand_as(values).flatten()


def _extremes(values: Tensor, ordinary: Tensor) -> tuple[Tensor, Tensor]:
    lowest, highest = quantiles(values[None], (_TRIMMED, 1 - _TRIMMED), ordinary[None])
    return lowest[0], highest[0]
