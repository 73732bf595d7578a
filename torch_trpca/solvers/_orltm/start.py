"""ORLTM's first basis, from the first few samples of a stream."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import spans
from ...kernels import fold, unfold
from ...kernels._statistics import quantile
from ...kernels._weights import biweight
from ...tensors._sampling import draw_normal, draw_rows
from .regression import (
    WIDTH_PER_SPREAD,
    biweight_regression,
    huber_regression,
    spread_of,
)

_OVERSAMPLING, _POWER_STEPS = 5, 2
_CURVE_ENTRIES = 1024
_FEW_IMAGES, _SAMPLES_PER_IMAGE = 3, 4
_ABOVE_NOISE, _NEAR_STRONGEST = 1.25, 0.6
_SWEEPS, _HUBER_STEPS = 2, 10
_POLISHED_ENTRIES = 1 << 20
_LEAST_SIDE, _MOST_SIDE = 16, 256
_CLIP = 8.0  # in typical magnitudes
_FRAME_ROUNDS, _ENTRY_ROUNDS = (8.0, 6.0, 8.0), (8.0, 6.0, 6.0, 8.0)


def bilateral_projection(
    matrix: Tensor, rank: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Return U, s and Vᵀ of Γ Y₁ (Y₂ᵀ Γ Y₁)⁻¹ Y₂ᵀ Γ, cut to the rank.

    This is Zhou and Tao's power scheme, in which each projection is made from the other.
    """
    size = min(rank + _OVERSAMPLING, *matrix.shape)
    left = torch.linalg.qr(draw_normal(rng, (len(matrix), size), matrix)).Q
    for _ in range(_POWER_STEPS):
        left = torch.linalg.qr(matrix @ (left.mT @ matrix).mT).Q
    right, strengths, turn = torch.linalg.svd((left.mT @ matrix).mT, full_matrices=False)
    return (left @ turn.mT)[:, :rank], strengths[:rank], right.mT[:rank]


def seen_from_mode(
    images: Tensor, shape: Sequence[int], mode: int, rank: int, rng: np.random.Generator
) -> Tensor:
    """Cut the rank of one mode of images `(k, n)` of this shape. Mode 0 runs across them."""
    if mode == 0:
        return images
    stacked = images.view(len(images), *shape)
    left, strengths, right = bilateral_projection(unfold(stacked, mode), rank, rng)
    return fold(left * strengths @ right, mode, stacked.shape).reshape(images.shape)


def robust_images(
    values: Tensor,
    observed: Tensor | None,
    shape: Sequence[int],
    rank: int,
    floor: float,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Fit `(t, n)` samples by as many images as stand out from the noise, up to the rank.

    Returns orthogonal curves of mean square 1, `(k, t)`, and the images, `(k, n)`. The curves are
    found on a few entries, and then all entries are regressed on them.
    """
    count, entries = values.shape
    telling = (values != 0).any(0).nonzero().squeeze(1)
    probe = telling[draw_rows(rng, [len(telling)], [_CURVE_ENTRIES], values.device)]
    most = min(rank, count, max(_FEW_IMAGES, count // _SAMPLES_PER_IMAGE), len(probe))
    curves, width = _curves(values[:, probe], part(observed, probe), most, floor, rng)
    polished = width if values.numel() <= _POLISHED_ENTRIES else None
    images = [
        _images(curves, values[:, run], part(observed, run), polished)
        for run in spans(entries, count, values.device)
    ]
    # A handful of samples fit too well to show their noise.
    most_noise = float(width) ** 2 / count if count >= 2 * _SAMPLES_PER_IMAGE else math.inf
    return curves, _denoised(torch.cat(images, 1), shape, most_noise)


def _denoised(images: Tensor, shape: Sequence[int], most_noise: float) -> Tensor:
    """Cut each mode that has a few strong directions over a flat floor of at most this variance."""
    stacked = images.view(len(images), *shape)
    for mode, size in enumerate(shape, 1):
        columns = images.numel() // size
        if not _LEAST_SIDE <= size <= min(4 * columns, _MOST_SIDE):
            continue
        fibers = unfold(stacked, mode)
        squares, directions = torch.linalg.eigh((fibers @ fibers.mT).double())
        variance = squares[max(size - columns, 0) :].median() / max(size, columns)
        strong = squares > _ABOVE_NOISE**3 * variance * (size**0.5 + columns**0.5) ** 2
        if 1 <= strong.sum() <= min(size, columns) // 8 and variance <= most_noise:
            kept = directions[:, strong].to(images)
            stacked = fold(kept @ (kept.mT @ fibers), mode, stacked.shape)
    return stacked.reshape(images.shape)


def part(observed: Tensor | None, entries: Tensor | slice) -> Tensor | None:
    return None if observed is None else observed[:, entries]


def _curves(
    values: Tensor, observed: Tensor | None, most: int, floor: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Add the directions that the inliers' residuals share, refitting after each addition."""
    count = len(values)
    curves = values.new_zeros((0, count))
    residuals = values
    widths, usual = _widths(residuals, observed, floor)
    while len(curves) < most:
        influence = biweight(residuals / widths, observed)[1]
        directions, strengths, _ = bilateral_projection(influence, most - len(curves), rng)
        # The largest singular value of noise with these rows and columns.
        noise = influence.norm(dim=1).amax() + influence.norm(dim=0).amax()
        wanted = strengths > torch.maximum(_ABOVE_NOISE * noise, _NEAR_STRONGEST * strengths[0])
        added = int(wanted.sum()) if len(curves) else max(1, int(wanted.sum()))
        if not added:
            break
        curves = torch.cat([curves, directions.mT[:added]])
        for _ in range(_SWEEPS):
            curves = torch.linalg.qr(curves.mT).Q.mT * count**0.5
            images = _images(curves, values, observed, values.new_full((), floor))
            widths, usual = _widths(values - curves.mT @ images, observed, floor)
            design = images / widths
            curves = biweight_regression(
                design, values / widths, observed, curves.mT, _FRAME_ROUNDS
            )[0].mT
        residuals = values - curves.mT @ images
        widths, usual = _widths(residuals, observed, floor)
        if usual <= 2 * floor:
            break
    return torch.linalg.qr(curves.mT).Q.mT * count**0.5, usual


def _widths(residuals: Tensor, observed: Tensor | None, floor: float) -> tuple[Tensor, Tensor]:
    """Return each entry's width, and the usual one, which none falls below."""
    own = WIDTH_PER_SPREAD * spread_of(residuals.mT, None if observed is None else observed.mT)
    usual = quantile(own, 0.5).clamp_min(floor)
    return torch.maximum(own, usual), usual


def _images(
    curves: Tensor, values: Tensor, observed: Tensor | None, least_width: Tensor | None
) -> Tensor:
    """Regress entries on the curves. Given a least width, exact solves finish the work."""
    images = huber_regression(curves, values, observed, _CLIP, _HUBER_STEPS)
    if least_width is None:
        return images
    across = None if observed is None else observed.mT
    scaled = biweight_regression(
        curves, values.mT / least_width, across, images.mT / least_width, _ENTRY_ROUNDS
    )[0]
    return scaled.mT * least_width
