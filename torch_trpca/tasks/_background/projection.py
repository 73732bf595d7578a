"""Finding the background of any frame, seen or not, by robust regression on a few pixels."""

from functools import cached_property

import torch
from torch import Tensor

from ...kernels._fibers import as_signed
from ...kernels._regression import solve_rows
from ...kernels._statistics import quantile
from ...kernels._weights import biweight
from ...tensors._sampling import draw_rows, generator
from .fit import Background
from .foreground import ForegroundRule, unrest_of
from .frames import planar

_PROBE_PIXELS = 1024
_WIDTHS = (8.0, 3.0, 1.5)  # in foreground thresholds, one per round of reweighting
_EXPOSURE_RIDGE, _VARIATION_RIDGE = 1e-3, 1.0


class Projector:
    """Expresses frames in a basis: the scene's channels, a constant, and the variations."""

    def __init__(self, parts: Background) -> None:
        scene, variations, noise, self.black, unit = parts
        channels = torch.eye(len(scene), dtype=scene.dtype, device=scene.device)
        exposure = torch.cat([channels[:, :, None, None] * scene, torch.ones_like(scene)[None]])
        self.basis = torch.cat([exposure, variations]).mul_(unit).flatten(1)
        self._unit = unit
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

    @cached_property
    def interleaved(self) -> Tensor:
        """The basis with channels last, as frames have them."""
        return self.basis.view(len(self.basis), len(self._scene), -1).mT.flatten(1)

    def project(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients of `(n, H, W, C)` frames in `basis`, and each one's unrest."""
        values = planar(
            as_signed(frames).flatten(1, 2)[:, self._probe].view(frames.dtype), self.basis.dtype
        )
        values = values.sub_(self.black).div_(self._scale)
        count, channels, _ = values.shape
        size = len(self.basis)
        start = values.new_zeros((count, size))
        ratios = values[:, :, ::4] / self._scene[:, ::4]
        start[:, :channels] = quantile(ratios, 0.5, ratios.isfinite()).nan_to_num(1.0, 1.0)

        def errors(coefficients: Tensor) -> Tensor:
            return torch.addmm(values.flatten(1), coefficients, self._design, alpha=-1).view_as(
                values
            )

        coefficients = start
        for width in _WIDTHS:
            error = errors(coefficients)
            weights, _ = biweight(error.abs().amax(1).div_(width), None)
            grams = (self._pairs @ weights.mT).view(1, size, size, count).double()
            targets = self._design @ error.mul_(weights.unsqueeze(1)).flatten(1).mT
            targets = (targets - ((coefficients - start) * self._ridge).mT).double()
            change = solve_rows(grams, targets[None, :, None], self._ridge.diag()[None])
            coefficients = coefficients + change[0, :, 0].mT.to(start.dtype)
        unrest = unrest_of(errors(coefficients)[:, :, self._restless].abs().amax(1), self._usual)
        coefficients[:, channels] += self.black / self._unit
        return coefficients, unrest
