"""Measuring what is low rank in the residuals, and in the mask."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ..._runtime.tracing import may_be_any
from ...kernels._formulas import formula
from ...kernels._statistics import geometric_series, rectangle_moments
from ...tensors._source import Source
from .noise import Noise
from .residuals import Residual

_SIDE = 512
_STANDARD_ERRORS = 5
# In L's sizes: the first, their ratio and their number. A pattern shows best clipped at its own.
_CLIPS = 0.01, 10.0, 4
_DOMINANT = 0.7  # of the clipped residual: a pattern of rank 4 or less


class Patterns(NamedTuple):
    """Root mean squares, per member."""

    in_inliers: Tensor
    in_all: Tensor
    dominant: Tensor  # the same, if it makes up most of the residual
    in_gaps: Tensor  # whether the mask has one


def patterns_of(residuals: Sequence[Residual], noise: Noise, size: Tensor) -> Patterns:
    """Outliers in whole fibers make a pattern in one unfolding. What L lacks makes one in all."""
    clips = size.unsqueeze(1) * geometric_series(*_CLIPS, size)
    fine, coarse, dominant = torch.zeros_like(size), None, None
    gaps, noisy, searches = torch.zeros_like(noise.noisy), may_be_any(noise.noisy), True
    for residual, errors in zip(residuals, noise.errors):
        searches = searches and (coarse is None or may_be_any(coarse))
        observed = residual.block.observed
        if max(errors.shape[1:]) > _SIDE:
            part = (slice(None), *(slice(None, None, -(-n // _SIDE)) for n in errors.shape[1:]))
            errors, observed = errors[part], None if observed is None else observed[part]
        _, m, n = errors.shape
        if min(m, n) == 1 or not (searches or noisy or observed is not None):
            continue
        count, rectangles = (
            constant(torch.full, (1, 1), total, like=size)
            for total in (m * n, m * (m - 1) * n * (n - 1))
        )
        if observed is not None:
            present = observed.to(errors.dtype)
            rectangles, _, count = (total.unsqueeze(1) for total in rectangle_moments(present))
            count = count.clamp_min(1).to(errors.dtype)
            centred = present - count.unsqueeze(2) / (m * n)
            gaps = gaps | (_pattern_sizes(centred, rectangles)[0][:, 0] > 0)
        if noisy:
            inliers = _inliers(errors, noise.threshold)
            fine = fine.maximum(_pattern_sizes(inliers, rectangles)[0][:, 0] * noise.noisy)
        if searches:
            mean = _clipped_sum(errors, clips) / count  # outliers may have one sign
            found, squares = _pattern_sizes(
                _centred(errors, observed, clips, mean).flatten(0, 1), rectangles, len(size)
            )
            coarse, dominant = _in_all_so_far(found, squares, count, clips, coarse, dominant)
    if coarse is None or dominant is None:
        return Patterns(fine, torch.zeros_like(size), torch.zeros_like(size), gaps)
    return Patterns(fine, coarse.amax(1), dominant.amax(1), gaps)


@formula
def _inliers(errors: Tensor, threshold: Tensor) -> Tensor:
    return errors * (errors.abs() <= threshold[:, None, None])


def _clipped(errors: Tensor, clips: Tensor) -> Tensor:
    return (errors[:, None] * (1 / clips[:, :, None, None].clamp_min(1e-30))).clamp(-1, 1)


@formula
def _clipped_sum(errors: Tensor, clips: Tensor) -> Tensor:
    return _clipped(errors, clips).sum((2, 3))


@formula
def _centred(errors: Tensor, observed: Tensor | None, clips: Tensor, mean: Tensor) -> Tensor:
    centred = _clipped(errors, clips) - mean[:, :, None, None]
    return centred if observed is None else centred * observed[:, None]


@formula
def _in_all_so_far(
    found: Tensor,
    squares: Tensor,
    count: Tensor,
    clips: Tensor,
    coarse: Tensor | None,
    dominant: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """At each clip, the least pattern of any unfolding, and the least that is dominant."""
    size = found * clips
    ruling = size * (found > _DOMINANT * (squares / count).sqrt())
    if coarse is None or dominant is None:
        return size, ruling
    return coarse.minimum(size), dominant.minimum(ruling)


def _pattern_sizes(errors: Tensor, rectangles: Tensor, batch: int = 0) -> tuple[Tensor, Tensor]:
    """A lower bound on the root mean square of the low-rank part of `(batch · k, m, n)` errors.

    The product of a rectangle's four corners averages 0 for independent errors of mean 0, whatever
    their distribution, and ρ⁴ / k for a pattern of size ρ and rank k. A few standard errors are
    deducted, so that chance shows none. `rectangles` counts the observed ones. Returns the bound
    and the errors' sum of squares, each `(batch, k)`.
    """
    corners, chance, squares = (m.view(batch or len(m), -1) for m in rectangle_moments(errors))
    return _beyond_chance(corners, chance, rectangles).to(errors.dtype), squares.to(errors.dtype)


@formula
def _beyond_chance(corners: Tensor, chance: Tensor, rectangles: Tensor) -> Tensor:
    excess = (corners - _STANDARD_ERRORS * chance).clamp_min(0)
    return (excess / rectangles.clamp_min(1)).sqrt().sqrt()


def is_disconnected(source: Source) -> Tensor:
    """Whether two modes' slices fall into groups that no observed entry links, `(batch,)`.

    One group's rows of a factor can then be scaled up and its columns down, which changes the gaps
    alone. Empty slices are not counted.
    """
    found = torch.zeros(source.batch, dtype=torch.bool, device=source.device)
    if source.mask is None or not source.concrete or source.communicator.size > 1:
        return found
    mask = source.mask[(None,) * (len(source.full_shape) - source.mask.ndim)].view(torch.uint8)
    axes = [axis for axis in range(len(source.batch_shape), mask.ndim) if mask.shape[axis] > 1]
    for pair in itertools.combinations(axes, 2):
        rest = [axis for axis in range(len(source.batch_shape), mask.ndim) if axis not in pair]
        links = mask.amax(rest) if rest else mask
        found |= _has_islands(links).expand(source.batch_shape).flatten().to(source.device)
    return found


def _has_islands(links: Tensor) -> Tensor:
    """Spread out from the first row that has a link, `(…, m, n)`, and see whether any is left."""
    rows = links.amax(-1, keepdim=True)
    reached = rows * (rows.cumsum(-2) == 1)
    while True:
        further = (links & (links & reached).amax(-2, keepdim=True)).amax(-1, keepdim=True)
        if torch.equal(further, reached) or torch.equal(further, rows):
            return (further != rows).any(-2).squeeze(-1)
        reached = further
