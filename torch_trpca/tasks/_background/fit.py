"""Learning a background from a sample of frames.

`RobustTucker` finds how the background varies in time from a few hundred cells. Every cell is then
regressed on those few curves, with one weight for all its channels. Only the still scene is
learned pixel by pixel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import spans
from ...kernels._image import enlarged
from ...kernels._regression import solve_rows, weighted_grams
from ...kernels._weights import biweight
from ...solvers._robust_tucker import RobustTucker
from ...tensors._sampling import draw_rows, generator
from .cells import cell_means, cell_side, reduced, spot_residuals, weighted_mean
from .exposure import BRIGHTEST, measure_levels
from .frames import FrameBlock, filled
from .noise import PixelNoise, limits_of, measure_noise
from .survey import THUMBNAIL_PIXELS, Survey, survey

DEFAULT_RANK = 10

_MOST_FRAMES, _FEWEST_FRAMES, _SAMPLE_ENTRIES = 128, 32, 400_000_000
_CURVE_CELLS, _CURVE_STEPS = 384, 6
_FRAMES_PER_CURVE = 8
_RIDGE = 0.03
_VARIANCE_GROWTH = 0.4
_LEAST_WIDTH, _WIDTH_PER_NOISE = 3.0, 5.0  # in least contrasts, and in mean residuals


class Background(NamedTuple):
    """A scene, `(C, H, W)`, and what is known of its cells. All are in the frames' own unit."""

    scene: Tensor
    variations: Tensor  # (k, C, h, w), each at its typical strength
    hue: Tensor  # with `limits`, the other five stacked, the fields of `Limits`
    limits: Tensor
    black: Tensor
    unit: Tensor
    side: Tensor  # of a cell, in pixels


class Findings(NamedTuple):
    """What a fit saw on its way."""

    cells: Tensor  # (n, C, h, w), in units
    survey: Survey


def sample_size(entries_each: int) -> int:
    """How many frames to learn from: 128 up to 720p, and 64 in full HD."""
    return min(_MOST_FRAMES, max(_FEWEST_FRAMES, _SAMPLE_ENTRIES // entries_each))


def in_range(scene: Tensor, black: Tensor, unit: Tensor) -> Tensor:
    """Where exposure acts, which it does not on borders and stuck pixels."""
    return (scene >= black) & (scene <= black + BRIGHTEST * unit)


def learn(
    sample: FrameBlock | list[Tensor], variations: int, dtype: torch.dtype
) -> tuple[Background, Findings]:
    """Fit a still scene and at most this many variations. A list holds frames without gaps."""
    observed = None if isinstance(sample, list) else sample.observed
    frames = sample if isinstance(sample, list) else list(filled(sample, dtype))
    size, levels = frames[0].shape[:2], measure_levels(frames, dtype)
    side, (black, unit) = cell_side(*size), levels[:2]
    cells = cell_means(frames, side, levels)
    coarser = max(1, round(math.sqrt(cells[0, 0].numel() / THUMBNAIL_PIXELS)))
    seen = 1.0 if observed is None else reduced(observed.to(dtype), side)
    thumbnails = reduced(cells, coarser)
    shown = (
        reduced(seen, coarser) if isinstance(seen, Tensor) else torch.ones_like(thumbnails[:, 0])
    )
    found = survey(thumbnails, shown, levels)

    # Dark frames say little once their gain is undone.
    trust = found.gains.mean(1).clamp_max(1).square()
    weights = enlarged(found.clear * trust.view(-1, 1, 1), coarser, cells.shape[2:])
    curves, images, weights = _fit_cells(cells, weights.mul(seen).add_(1e-12), variations, found)

    # A weighted mean of the frames holds the same mean of their gains and variations.
    shares = (weights / weights.sum(0)).contiguous()
    mean = weighted_mean(frames, shares, side)
    mixed = (curves.unsqueeze(1) * found.gains.mT).flatten(0, 1) @ shares.flatten(1)
    mixed = mixed.view_as(images)
    drift = (mixed[1:] * images[1:]).sum(0) * unit
    lit = (mean - black).sub_(enlarged(drift, side, size)).div_(enlarged(mixed[0], side, size))
    exposed = in_range(mean, black, unit)
    lit = lit.clamp_min_(0).mul_(exposed)
    unlit = torch.where(exposed, black, mean, out=mean)

    residuals, present = spot_residuals(frames, observed, unlit, lit, found.gains, side)
    residuals.div_(unit).flatten(1).addmm_(curves[1:].mT, images[1:].flatten(1), alpha=-1)
    noise = measure_noise(residuals.clamp_(-1, 1), present.mul_(weights), images[0], found.contrast)
    # In a large picture a ripple spans all the pixels that vote, so their number protects less.
    noise = PixelNoise(noise.hue, *(variance * side**_VARIANCE_GROWTH for variance in noise[1:]))
    hue, *limits = limits_of(noise, images[0], found.contrast)
    parts = unlit.add_(lit), images[1:] * unit, hue, torch.stack(limits) * unit, black, unit
    return Background(*parts, unit.new_tensor(side)), Findings(cells, found)


def _fit_cells(
    cells: Tensor, weights: Tensor, variations: int, found: Survey
) -> tuple[Tensor, Tensor, Tensor]:
    """Return curves `(1 + k, n)`, their images, and weights that leave out small objects too."""
    size, values, weights = cells.shape[2:], cells.flatten(2), weights.flatten(1)
    (probe,) = draw_rows(generator(0, "curves"), [weights.shape[1]], [_CURVE_CELLS], cells.device)
    gains = found.gains.unsqueeze(2)
    curves = _curves(values[:, :, probe] / gains, weights[:, probe], variations)
    fits = [
        _regress(values[:, :, run] / gains, weights[:, run], curves, found.contrast.least)
        for run in spans(weights.shape[1], values[:, :, 0].numel() // 4, cells.device)
    ]
    images, weights = (torch.cat(parts, -1).unflatten(-1, size) for parts in zip(*fits))
    return curves, images, weights


def _curves(values: Tensor, weights: Tensor, wanted: int) -> Tensor:
    """Return a constant and the background's main variations over time, `(1 + k, n)`."""
    constant = torch.ones_like(weights[:, :1]).mT
    weights = weights.unsqueeze(1).expand_as(values).flatten(1)
    values = values.flatten(1)
    changes = values - (values * weights).sum(0) / weights.sum(0)
    rank = min(wanted, len(values) // _FRAMES_PER_CURVE, values.shape[1] // _FRAMES_PER_CURVE)
    observed = weights > 0.2 * weights.amax(1, True).clamp_min(0.01)
    if rank < 1 or observed.float().mean() < 0.25:
        return constant
    found = RobustTucker(rank, tol=None, max_iter=_CURVE_STEPS)(
        changes, mask=observed
    ).low_rank.hosvd()
    strengths = found.core.diagonal().abs() / changes.numel() ** 0.5
    return torch.cat([constant, found.factors[0].mT[strengths > 1e-4] * len(values) ** 0.5])


def _regress(
    values: Tensor, weights: Tensor, curves: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each cell's coefficients, `(1 + k, C, cells)`, and weights. Values are overwritten."""
    size, (count, channels, _) = len(curves), values.shape
    # A cell that was mostly hidden should not be extrapolated into the frames that hid it.
    ridge = torch.diag(curves.new_full((size,), _RIDGE * count))
    ridge[0, 0] = 0
    mean = (values * weights.unsqueeze(1)).sum(0) / weights.sum(0)
    changes = values.sub_(mean)
    errors = changes.abs().amax(1)
    width = (_WIDTH_PER_NOISE * (errors * weights).sum(0) / weights.sum(0)).maximum(
        _LEAST_WIDTH * least
    )
    weights = biweight(errors.div_(width), None)[0].add_(1e-6).mul_(weights)
    grams = weighted_grams(curves[None], weights.mT[None])
    moments = curves @ changes.mul_(weights.unsqueeze(1)).flatten(1)
    images = solve_rows(grams, moments.view(1, size, channels, -1), ridge[None])[0]
    images[0] += mean
    return images, weights
