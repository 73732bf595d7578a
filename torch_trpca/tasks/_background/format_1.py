"""Background models that were saved in format 1, which keep giving the answers that they gave.

Nothing here is used by a new fit. Old pickles name all three classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._image import box_sum, dilate, erode
from ...kernels._regression import solve_rows
from ...kernels._statistics import quantile
from ...kernels._weights import biweight
from ...tensors._sampling import draw_rows, generator
from .frames import FrameBlock, pixels_at, planar, points_at
from .projection import Projection

_PROBE_PIXELS = 1024
_WIDTHS = (8.0, 3.0, 1.5)  # in foreground thresholds, one per round of reweighting
_EXPOSURE_RIDGE, _VARIATION_RIDGE = 1e-3, 1.0
_MOST_UNREST = 4.0
_LEAST_THRESHOLD = 0.085  # of the video's range
_NOISE_MULTIPLE = 4.5
_SHADOW = 0.08  # how much more, as a share of the scene's brightness, a pixel must darken
_VOTES_AT_THRESHOLD, _MOST_VOTES = 5, 10  # 25 neighbours' votes fit in a byte
_SMALL_FRAME = 96


class Background(NamedTuple):
    """Images of shape `(C, H, W)` and `(H, W)`, in multiples of `unit` above `black`."""

    scene: Tensor
    variations: Tensor  # (k, C, H, W), each at its typical strength
    noise: Tensor  # the mean residual of each pixel's worst channel
    black: Tensor
    unit: Tensor


class ForegroundRule:
    """A pixel is foreground if, with its neighbours, it is further off than it usually is."""

    def __init__(self, scene: Tensor, noise: Tensor, unit: Tensor) -> None:
        """`scene`, `(C, H, W)`, and each pixel's mean residual `noise` are in `unit`s."""
        self.noise = torch.maximum(noise, box_sum(noise, 1) / 9) * unit
        self._least = _LEAST_THRESHOLD * unit
        self._shadow = -_SHADOW * scene.amax(0).clamp_min(0) * unit
        side = min(noise.shape)
        self._vote_radius = 1 if side < _SMALL_FRAME else 2
        self._closing_radius = min(side // _SMALL_FRAME, 6)

    def thresholds(self, unrest: Tensor | float = 1.0) -> Tensor:
        """The residual at which a pixel counts as changed, with its noise `unrest` times usual."""
        return (self.noise * (_NOISE_MULTIPLE * unrest)).clamp_min_(self._least)

    def __call__(self, residual: Tensor, unrest: Tensor) -> Tensor:
        """Turn `(n, C, H, W)` residuals and each frame's unrest into a bool `(n, H, W)` mask."""
        darker = torch.sub(self._shadow, residual.amin(1))
        change = torch.maximum(darker, residual.amax(1), out=darker)
        votes = change.div_(self.thresholds(unrest.view(-1, 1, 1))).mul_(_VOTES_AT_THRESHOLD)
        votes = box_sum(votes.clamp_(0, _MOST_VOTES).to(torch.uint8), self._vote_radius)
        mask = votes.ge_(_VOTES_AT_THRESHOLD * (2 * self._vote_radius + 1) ** 2)
        return erode(dilate(mask, self._closing_radius), self._closing_radius).view(torch.bool)


class Projector:
    """Expresses frames in a basis: the scene's channels, a constant, and the variations."""

    def __init__(self, parts: Background) -> None:
        scene, variations, noise, self.black, unit = parts
        channels = torch.eye(len(scene), dtype=scene.dtype, device=scene.device)
        exposure = torch.cat([channels[:, :, None, None] * scene, torch.ones_like(scene)[None]])
        self.basis = torch.cat([exposure, variations]).mul_(unit).flatten(1)
        self._unit, self._shape = unit, scene.shape
        self.rule = ForegroundRule(scene, noise, unit)

        (self._probe,) = draw_rows(
            generator(0, "probe"), [noise.numel()], [_PROBE_PIXELS], noise.device
        )
        self._scale = self.rule.thresholds().flatten()[self._probe]
        design = self.basis.view(len(self.basis), len(scene), -1)[:, :, self._probe] / self._scale
        self._scene, self._design = design[: len(scene)].sum(0), design.flatten(1)
        self._pairs = (design.unsqueeze(0) * design.unsqueeze(1)).sum(2).flatten(0, 1)
        ridges = [_EXPOSURE_RIDGE] * len(exposure) + [_VARIATION_RIDGE] * len(variations)
        self._ridge = torch.tensor(ridges).to(scene)
        usual = self.rule.noise.flatten()[self._probe] / self._scale
        self._usual, self._restless = usual.topk(max(1, len(usual) // 4))

    def project(self, block: FrameBlock) -> Projection:
        points = points_at(self._probe, *block.values.shape[2:])
        values = pixels_at(block.values, points, self.basis.dtype)
        seen = None if block.observed is None else block.observed.flatten(1)[:, self._probe]
        values = values.sub_(self.black).div_(self._scale)
        count, channels, _ = values.shape
        size = len(self.basis)
        start = values.new_zeros((count, size))
        ratios = values[:, :, ::4] / self._scene[:, ::4]
        usable = ratios.isfinite() if seen is None else ratios.isfinite() & seen[:, None, ::4]
        start[:, :channels] = quantile(ratios, 0.5, usable).nan_to_num(1.0, 1.0)

        def errors(coefficients: Tensor) -> Tensor:
            return torch.addmm(values.flatten(1), coefficients, self._design, alpha=-1).view_as(
                values
            )

        coefficients = start
        for width in _WIDTHS:
            error = errors(coefficients)
            weights, _ = biweight(error.abs().amax(1).div_(width), seen)
            grams = (self._pairs @ weights.mT).view(1, size, size, count).double()
            targets = self._design @ error.mul_(weights.unsqueeze(1)).flatten(1).mT
            targets = (targets - ((coefficients - start) * self._ridge).mT).double()
            change = solve_rows(grams, targets[None, :, None], self._ridge.diag()[None])
            coefficients = coefficients + change[0, :, 0].mT.to(start.dtype)
        sizes = errors(coefficients).abs().amax(1)
        ratios = (sizes if seen is None else sizes * seen)[:, self._restless] / self._usual
        unrest = quantile(ratios.nan_to_num(1.0), 0.5).clamp(1, _MOST_UNREST)
        coefficients[:, channels] += self.black / self._unit
        return Projection(coefficients, unrest)

    def backgrounds(self, found: Projection) -> Tensor:
        return (found.coefficients @ self.basis).view(-1, *self._shape).movedim(1, 3)

    def masks(self, block: FrameBlock, found: Projection) -> Tensor:
        residual = planar(block.values, self.basis.dtype)
        residual.flatten(1).addmm_(found.coefficients, self.basis, alpha=-1)
        if block.observed is not None:
            residual *= block.observed.unsqueeze(1)
        return self.rule(residual, found.unrest)
