"""Learning a background from a sample of frames.

`RobustTucker` finds how the background varies in time from a few hundred pixels. Every pixel is
then regressed on those few curves, with one weight for all its channels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..._runtime.devices import spans
from ...kernels._fibers import as_signed
from ...kernels._regression import solve_rows, weighted_grams
from ...kernels._weights import biweight
from ...solvers._robust_tucker import RobustTucker
from ...tensors._sampling import draw_rows, generator
from .frames import planar
from .still_scene import THUMBNAIL_PIXELS, exposure_range, survey

_CURVE_PIXELS, _CURVE_STEPS = 768, 10
_FRAMES_PER_CURVE = 8
_OBJECT_WEIGHT = 1e-4  # lets a pixel that is never uncovered fall back on its mean
_RIDGE = 0.03
_LEAST_WIDTH, _WIDTH_PER_NOISE = 0.15, 5.0


class Background(NamedTuple):
    """Images of shape `(C, H, W)` and `(H, W)`, in multiples of `unit` above `black`."""

    scene: Tensor
    variations: Tensor  # (k, C, H, W), each at its typical strength
    noise: Tensor  # the mean residual of each pixel's worst channel
    black: Tensor
    unit: Tensor


def learn(sample: Tensor, variations: int, dtype: torch.dtype) -> Background:
    """Fit `(n, H, W, C)` frames with a still scene and at most this many variations."""
    count, height, width, channels = sample.shape
    side = max(1, min(round(math.sqrt(height * width / THUMBNAIL_PIXELS)), height, width))
    thumbnails = torch.cat(
        [
            avg_pool2d(sample[run].to(dtype).movedim(3, 1), side, ceil_mode=True).contiguous()
            for run in spans(count, sample[0].numel(), sample.device)
        ]
    )
    black, unit = exposure_range(thumbnails)
    gains, objects = survey((thumbnails - black) / unit)
    rows, columns = (torch.arange(size, device=sample.device) // side for size in (height, width))
    cells = (rows.unsqueeze(1) * objects.shape[2] + columns).flatten()
    # Dark frames say little once their gain is undone.
    clear = (1 - objects.flatten(1)).clamp_min_(_OBJECT_WEIGHT) * gains.mean(1, True).clamp_max(
        1
    ).square()
    pixels = sample.flatten(1, 2)
    inverse = (gains * unit).reciprocal().unsqueeze(2)

    def read(chosen: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Return values `(n, C, pixels)` at unit exposure, and their weights `(n, pixels)`."""
        values = planar(as_signed(pixels)[:, chosen].view(pixels.dtype), dtype)
        values = (values.sub_(black) if black else values).mul_(inverse)
        return values, clear.gather(1, cells[chosen].expand(count, -1))

    (probe,) = draw_rows(generator(0, "curves"), [height * width], [_CURVE_PIXELS], sample.device)
    curves = _curves(*read(probe), variations)
    fits = [
        _regress(*read(run), curves)
        for run in spans(height * width, count * channels // 2, sample.device)
    ]
    images, noise = (torch.cat(parts, -1).unflatten(-1, (height, width)) for parts in zip(*fits))
    return Background(images[0], images[1:], noise, black, unit)


def _curves(values: Tensor, weights: Tensor, wanted: int) -> Tensor:
    """Return a constant and the background's main variations over time, `(1 + k, n)`."""
    constant = torch.ones_like(weights[:, :1]).mT
    weights = weights.unsqueeze(1).expand_as(values).flatten(1)
    values = values.flatten(1)
    changes = values - (values * weights).sum(0) / weights.sum(0)
    rank = min(wanted, len(values) // _FRAMES_PER_CURVE, values.shape[1] // _FRAMES_PER_CURVE)
    observed = weights > 10 * _OBJECT_WEIGHT
    if rank < 1 or observed.float().mean() < 0.25:
        return constant
    found = RobustTucker(rank, tol=None, max_iter=_CURVE_STEPS)(
        changes, mask=observed
    ).low_rank.hosvd()
    strengths = found.core.diagonal().abs() / changes.numel() ** 0.5
    return torch.cat([constant, found.factors[0].mT[strengths > 1e-4] * len(values) ** 0.5])


def _regress(values: Tensor, weights: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's coefficients, `(1 + k, C, pixels)`, and its mean residual."""
    size, (count, channels, _) = len(curves), values.shape
    # A pixel that was mostly hidden should not be extrapolated into the frames that hid it.
    ridge = torch.diag(curves.new_full((size,), _RIDGE * count))
    ridge[0, 0] = 1e-12

    def fit(weights: Tensor) -> tuple[Tensor, Tensor]:
        grams = weighted_grams(curves[None], weights.mT[None])
        moments = curves @ (values * weights.unsqueeze(1)).flatten(1)
        images = solve_rows(grams, moments.view(1, size, channels, -1), ridge[None])[0]
        errors = torch.addmm(values.flatten(1), curves.mT, images.flatten(1), alpha=-1)
        return images, errors.abs_().view_as(values).amax(1)

    def mean(errors: Tensor, weights: Tensor) -> Tensor:
        return (errors * weights).sum(0) / weights.sum(0)

    _, errors = fit(weights)
    width = (_WIDTH_PER_NOISE * mean(errors, weights)).clamp_min_(_LEAST_WIDTH)
    weights = biweight(errors / width, None)[0].add_(1e-6).mul_(weights)
    images, errors = fit(weights)
    return images, mean(errors, weights)
