"""Finding the background of any frame, seen or not, by robust regression on a few pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ...kernels._foreground import Backgrounds, Limits, draw_backgrounds, foreground
from ...kernels._probe import Probe, fit_probe
from ...tensors._sampling import draw_rows, generator
from .cells import reduced
from .fit import Background, in_range
from .frames import FrameBlock, pixels_at, points_at, without_nan

_PROBE_PIXELS, _GAIN_STRIDE = 1024, 8
_EXPOSURE_RIDGE, _VARIATION_RIDGE = 1e-3, 1.0
_MEDIAN_PER_LIMIT = 0.225
_SMALL_FRAME = 96


class Projection(NamedTuple):
    """What the model makes of n frames."""

    coefficients: Tensor  # (n, C + 1 + k)
    unrest: Tensor  # (n,): how much further off than usual the restless places are, as in a gust


class Projector:
    """Expresses frames by a gain on each channel of the scene, an offset, and the variations."""

    def __init__(self, parts: Background) -> None:
        scene, variations, hue, limits, black, unit, side = parts
        channels, height, width = scene.shape
        self._side, self._limits = int(side), Limits(hue, *limits)
        exposed = in_range(scene, black, unit)
        self._unlit = torch.where(exposed, black, scene)
        self._lit = scene - self._unlit
        offset = reduced(exposed.to(scene.dtype), self._side).round_() * unit
        self._images = torch.cat([offset[None], variations])
        self._vote_radius = 1 if min(height, width) < _SMALL_FRAME else 2
        self._closing_radius = min(min(height, width) // _SMALL_FRAME, 6)

        (self._places,) = draw_rows(
            generator(0, "probe"), [height * width], [_PROBE_PIXELS], scene.device
        )
        self._points = points_at(self._places, width, channels)
        self._probe = self._probed(self._places // width, self._places % width, unit)

    def _probed(self, rows: Tensor, columns: Tensor, unit: Tensor) -> Probe:
        cells = rows // self._side, columns // self._side
        brightness, colour, least = (limit[cells] for limit in self._limits[1:4])
        scale, scene = torch.hypot(brightness, colour).maximum(least), self._lit[:, rows, columns]
        gains = torch.eye(len(scene), dtype=scene.dtype, device=scene.device).unsqueeze(2)
        design = torch.cat([gains * scene, self._images[:, :, *cells]]) / scale
        ridge = scene.new_full((len(design),), _VARIATION_RIDGE)
        ridge[: len(scene) + 1] = _EXPOSURE_RIDGE
        order, quarter = brightness.argsort(), max(1, len(brightness) // 4)
        return Probe(
            origin=self._unlit[:, rows, columns],
            scene=scene,
            unit=unit,
            scale=scale,
            design=design.flatten(1),
            pairs=(design.unsqueeze(0) * design.unsqueeze(1)).sum(2).flatten(0, 1),
            ridge=ridge,
            quiet=order[:quarter],
            restless=order[-quarter:],
            usual=(_MEDIAN_PER_LIMIT * brightness / scale)[order[-quarter:]],
            gain_stride=_GAIN_STRIDE if len(rows) == _PROBE_PIXELS else 1,
        )

    def project(self, block: FrameBlock) -> Projection:
        pixels = pixels_at(block.values, self._points, self._lit.dtype)
        seen = None if block.observed is None else block.observed.flatten(1)[:, self._places]
        return Projection(*fit_probe(self._probe, pixels, seen))

    def _parts(self, coefficients: Tensor) -> Backgrounds:
        gains, strengths = coefficients.split([len(self._lit), len(self._images)], 1)
        return Backgrounds(self._unlit, self._lit, gains, self._images, strengths, self._side)

    def separate(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return a few frames' backgrounds, in uint8 if they are, and their masks. NaN is a gap."""
        block = without_nan(frames)
        with full_precision(frames.device):
            found = self.project(block)
            backgrounds = draw_backgrounds(
                self._parts(found.coefficients), frames.dtype == torch.uint8
            )
            masks = self.masks(block, found)
        return backgrounds, masks if block.observed is None else masks & block.observed

    def backgrounds(self, found: Projection) -> Tensor:
        return draw_backgrounds(self._parts(found.coefficients), False)

    def masks(self, block: FrameBlock, found: Projection) -> Tensor:
        frames, parts = block.values, self._parts(found.coefficients)
        frames = frames if frames.dtype == torch.uint8 else frames.to(self._lit.dtype)
        if block.observed is not None:
            frames = frames.where(block.observed.unsqueeze(3), draw_backgrounds(parts, False))
        return foreground(
            parts, self._limits, found.unrest, frames, self._vote_radius, self._closing_radius
        )
