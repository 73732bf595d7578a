"""Measuring what is low rank in the residuals, and in the mask."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import may_be_any
from ...kernels._formulas import formula
from ...kernels._statistics import geometric_series, rectangle_moments
from ...tensors._source import Source
from .noise import Noise
from .residuals import Residual

_SIDE = 512  # of the part of a block that is searched
_CHANCES = 5  # standard errors


class Patterns(NamedTuple):
    """Root mean squares, per member."""

    in_inliers: Tensor
    in_all: Tensor
    dominant: Tensor  # the same, if it makes up most of the residual, and so has a rank under 5
    in_gaps: Tensor


def patterns_of(residuals: Sequence[Residual], noise: Noise, size: Tensor) -> Patterns:
    """Outliers in whole fibers make a pattern in one unfolding. What L lacks makes one in all."""
    clips = size.unsqueeze(1) * _clips(size)
    in_inliers = in_gaps = torch.zeros_like(size)
    noisy, in_all = may_be_any(noise.noisy), None
    for residual, errors in zip(residuals, noise.errors):
        errors, observed = _searched(errors), residual.block.observed
        _, m, n = errors.shape
        if min(m, n) == 1:
            continue
        count: Any = m * n
        rectangles: Any = m * (m - 1) * n * (n - 1)
        if observed is not None:
            present = (observed := _searched(observed)).to(errors)
            rectangles, _, count = (t[:, None].clamp_min(1) for t in rectangle_moments(present))
            count = count.to(errors)
            centred = present - present.mean((1, 2), keepdim=True)
            in_gaps = in_gaps.maximum(_low_rank_part(centred[:, None], rectangles)[0][:, 0])
        if noisy:
            inliers = errors * (errors.abs() <= noise.threshold[:, None, None])
            in_inliers = in_inliers.maximum(_low_rank_part(inliers[:, None], rectangles)[0][:, 0])
        if in_all is None or may_be_any(in_all):
            mean = _clipped(errors, None, clips, None) / count  # outliers may have one sign
            found, squares = _low_rank_part(_clipped(errors, observed, clips, mean), rectangles)
            dominant = found * (found.square() > squares / count / 2)
            both = torch.stack([found, dominant]) * clips
            in_all = both if in_all is None else in_all.minimum(both)
    in_all = in_gaps.new_zeros(2, len(size)) if in_all is None else in_all.amax(2)
    return Patterns(in_inliers, in_all[0], in_all[1], in_gaps)


def has_pattern(errors: Tensor) -> Tensor:
    """Whether `patterns_of` would find one in a block without gaps, for an L of size 1: `(b,)`."""
    errors, clips = _searched(errors), _clips(errors).unsqueeze(0)
    mean = _clipped(errors, None, clips, None) / math.prod(errors.shape[1:])
    corners, chance, _ = rectangle_moments(_clipped(errors, None, clips, mean).flatten(0, 1))
    return (corners > _CHANCES * chance).view(len(errors), -1).any(1)


def _searched(block: Tensor) -> Tensor:
    _, down, across = (-(-n // _SIDE) for n in block.shape)
    return block if down == across == 1 else block[:, ::down, ::across]


def _clips(like: Tensor) -> Tensor:
    """A pattern shows best when the residual is clipped at its size, so several are tried."""
    return geometric_series(0.01, 10, 4, like)


@formula
def _clipped(errors: Tensor, observed: Tensor | None, clips: Tensor, mean: Tensor | None) -> Tensor:
    """In each of the clips, less a mean; or without one, their sum."""
    clipped = (errors[:, None] * (1 / clips[:, :, None, None].clamp_min(1e-30))).clamp(-1, 1)
    if mean is None:
        return clipped.sum((2, 3))
    return (clipped - mean[:, :, None, None]) * (1 if observed is None else observed[:, None])


def _low_rank_part(errors: Tensor, rectangles: Tensor | int) -> tuple[Tensor, Tensor]:
    """A lower bound on its root mean square in `(b, k, m, n)` errors, and their sum of squares.

    The product of a rectangle's four corners averages 0 for independent errors of mean 0, whatever
    their distribution, and ρ⁴ / r for a pattern of size ρ and rank r. Some standard errors are
    deducted, so that chance shows none. `rectangles` counts the observed ones.
    """
    moments = torch.stack(rectangle_moments(errors.flatten(0, 1))).view(3, *errors.shape[:2])
    found = (moments[0].sub(moments[1], alpha=_CHANCES).clamp_min(0) / rectangles) ** 0.25
    return found.to(errors), moments[2].to(errors)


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
