"""Finding the background of any frame, seen or not, by robust regression on a few pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ...kernels._foreground import Backgrounds, Limits, draw_backgrounds, foreground
from ...kernels._regression import solve_rows
from ...kernels._statistics import quantile
from ...kernels._weights import biweight
from ...tensors._sampling import draw_rows, generator
from .cells import reduced
from .exposure import exposure_gains
from .fit import Background, in_range
from .frames import FrameBlock, pixels_at, without_nan

_PROBE_PIXELS, _GAIN_STRIDE = 1024, 8
_WIDTHS = (4.0, 2.0, 1.5)  # in limits, one per round of reweighting
_EXPOSURE_RIDGE, _VARIATION_RIDGE = 1e-3, 1.0
_MEDIAN_PER_LIMIT, _MOST_UNREST, _MOST_HIDDEN = 0.225, 3.0, 0.25
_SMALL_FRAME = 96


class Projection(NamedTuple):
    """What the model makes of n frames."""

    coefficients: Tensor  # (n, C + 1 + k)
    unrest: Tensor  # (n,): how much further off than usual the restless places are, as in a gust


class Projector:
    """Expresses frames by a gain on each channel of the scene, an offset, and the variations."""

    def __init__(self, parts: Background) -> None:
        scene, variations, hue, limits, black, self._unit, side = parts
        channels, height, width = scene.shape
        self._side, self._limits = int(side), Limits(hue, *limits)
        exposed = in_range(scene, black, self._unit)
        self._unlit = torch.where(exposed, black, scene)
        self._lit = scene - self._unlit
        offset = reduced(exposed.to(scene.dtype), self._side).round_() * self._unit
        self._images = torch.cat([offset[None], variations])
        self._vote_radius = 1 if min(height, width) < _SMALL_FRAME else 2
        self._closing_radius = min(min(height, width) // _SMALL_FRAME, 6)

        (self._probe,) = draw_rows(
            generator(0, "probe"), [height * width], [_PROBE_PIXELS], scene.device
        )
        rows, columns = self._probe // width, self._probe % width
        cells = rows // self._side, columns // self._side
        brightness, colour, least = limits[:3, *cells]
        self._scale = torch.hypot(brightness, colour).maximum(least)
        self._origin, self._scene = self._unlit[:, rows, columns], self._lit[:, rows, columns]
        gains = torch.eye(channels, dtype=scene.dtype, device=scene.device).unsqueeze(2)
        design = torch.cat([gains * self._scene, self._images[:, :, *cells]]) / self._scale
        self._design = design.flatten(1)
        self._pairs = (design.unsqueeze(0) * design.unsqueeze(1)).sum(2).flatten(0, 1)
        self._ridge = scene.new_full((len(design),), _VARIATION_RIDGE)
        self._ridge[: channels + 1] = _EXPOSURE_RIDGE
        order, quarter = brightness.argsort(), max(1, len(brightness) // 4)
        self._quiet, self._restless = order[:quarter], order[-quarter:]
        self._usual = (_MEDIAN_PER_LIMIT * brightness / self._scale)[self._restless]

    def project(self, block: FrameBlock) -> Projection:
        values = pixels_at(block.values, self._probe, self._scale.dtype).sub_(self._origin)
        count, channels, _ = values.shape
        seen = None if block.observed is None else block.observed.flatten(1)[:, self._probe]
        few = slice(None, None, _GAIN_STRIDE if len(self._probe) == _PROBE_PIXELS else 1)
        start = values.new_zeros((count, len(self._ridge)))
        start[:, :channels] = exposure_gains(
            values[..., few] / self._unit,
            self._scene[:, few] / self._unit,
            None if seen is None else seen[:, few],
        )
        values = values.div_(self._scale).clamp_(-1e6, 1e6)

        def errors(coefficients: Tensor) -> Tensor:
            found = torch.addmm(values.flatten(1), coefficients, self._design, alpha=-1)
            return found.view_as(values)

        coefficients = start
        for width in _WIDTHS:
            error = errors(coefficients)
            weights, _ = biweight(error.abs().amax(1).div_(width), seen)
            grams = (self._pairs @ weights.mT).unflatten(0, (1, len(self._ridge), -1)).double()
            targets = self._design @ error.mul_(weights.unsqueeze(1)).flatten(1).mT
            targets = (targets - ((coefficients - start) * self._ridge).mT).double()
            change = solve_rows(grams, targets[None, :, None], self._ridge.diag()[None])
            coefficients = coefficients + change[0, :, 0].mT.to(start.dtype)
        sizes = errors(coefficients).mean(1).abs_()
        return Projection(coefficients, self._unrest(sizes if seen is None else sizes * seen))

    def _unrest(self, errors: Tensor) -> Tensor:
        ratios = (errors[:, self._restless] / self._usual).nan_to_num(1.0)
        # A gust or a jolt spares the quiet places. A large object does not.
        hidden = (errors[:, self._quiet] > 1).to(errors.dtype).mean(1)
        credit = (1 - hidden / _MOST_HIDDEN).clamp_min(0)
        return quantile(ratios, 0.5).clamp(1, _MOST_UNREST) ** credit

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
