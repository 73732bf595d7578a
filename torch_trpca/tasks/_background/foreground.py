"""Deciding which pixels are foreground, given a frame's residual from its background."""

import torch
from torch import Tensor

from ...kernels._image import box_sum, dilate, erode
from ...kernels._statistics import quantile

_MOST_UNREST = 4.0
_LEAST_THRESHOLD = 0.085  # of the video's range
_NOISE_MULTIPLE = 4.5
_SHADOW = 0.08  # how much more, as a share of the scene's brightness, a pixel must darken
_VOTES_AT_THRESHOLD, _MOST_VOTES = 5, 10  # 25 neighbours' votes fit in a byte
_SMALL_FRAME = 96


def unrest_of(errors: Tensor, usual: Tensor) -> Tensor:
    """How much further off than usual each frame's restless pixels are, as in a gust or a jolt."""
    return quantile((errors / usual).nan_to_num(1.0), 0.5).clamp(1, _MOST_UNREST)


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
