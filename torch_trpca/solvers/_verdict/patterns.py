"""Measuring what is low rank in the residuals, and in the mask."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import may_be_any
from ...tensors._source import Source
from .noise import Noise
from .residuals import Residual

_SIDE = 512
_STANDARD_ERRORS = 5
_CLIPS = (0.01, 0.1, 1.0, 10.0)  # in L's sizes; a pattern shows best when clipped at its own
_DOMINANT = 0.7  # of the clipped residual: a pattern of rank 4 or less


class Patterns(NamedTuple):
    """Root mean squares, per member."""

    in_inliers: Tensor
    in_all: Tensor
    dominant: Tensor  # the same, if it makes up most of the residual
    in_gaps: Tensor  # whether the mask has one


def patterns_of(residuals: Sequence[Residual], noise: Noise, size: Tensor) -> Patterns:
    """Outliers in whole fibers make a pattern in one unfolding. What L lacks makes one in all."""
    clips = torch.stack([clip * size for clip in _CLIPS], 1)
    fine, coarse, dominant = torch.zeros_like(size), None, torch.full_like(clips, torch.inf)
    gaps = fine > 0
    for residual, errors in zip(residuals, noise.errors):
        part = (slice(None), *(slice(None, None, -(-n // _SIDE)) for n in errors.shape[1:]))
        errors, observed = errors[part], residual.block.observed
        _, m, n = errors.shape
        if min(m, n) == 1:
            continue
        count, present = torch.full_like(size, m * n).view(-1, 1, 1), None
        rectangles = torch.full_like(size, m * (m - 1) * n * (n - 1), dtype=torch.float64)
        if observed is not None:
            present = observed[part].to(errors.dtype)
            count, rectangles = present.sum((1, 2), True).clamp_min(1), _rectangle_sum(present)
            gaps = gaps | (pattern_size(present - count / (m * n), rectangles) > 0)
        if may_be_any(noise.noisy):
            inliers = errors * (errors.abs() <= noise.threshold.view(-1, 1, 1))
            fine = fine.maximum(pattern_size(inliers, rectangles) * noise.noisy)
        if coarse is None or may_be_any(coarse > 0):
            clipped = (errors.unsqueeze(1) / clips.clamp_min(1e-30)[:, :, None, None]).clamp_(-1, 1)
            clipped -= clipped.sum((2, 3), True) / count.unsqueeze(1)  # outliers may have one sign
            clipped = clipped if present is None else clipped.mul_(present.unsqueeze(1))
            found = pattern_size(clipped, rectangles.unsqueeze(1))
            whole = torch.linalg.vector_norm(clipped, dim=(2, 3)) / count[:, 0].sqrt()
            coarse = found * clips if coarse is None else coarse.minimum(found * clips)
            dominant = dominant.minimum(found * clips * (found > _DOMINANT * whole))
    coarse = torch.zeros_like(clips) if coarse is None else coarse
    return Patterns(fine, coarse.amax(1), dominant.minimum(coarse).amax(1), gaps)


def pattern_size(errors: Tensor, rectangles: Tensor) -> Tensor:
    """A lower bound on the root mean square of the low-rank part of `(…, m, n)` errors.

    The product of a rectangle's four corners averages 0 for independent errors of mean 0, whatever
    their distribution, and ρ⁴ / k for a pattern of size ρ and rank k. A few standard errors are
    deducted, so that chance shows none. `rectangles` is the `_rectangle_sum` of the mask.
    """
    squares = errors.square()
    rows, columns = squares.sum(-1).double(), squares.sum(-2).double()
    chance = 2 * rows.square().sum(-1) * columns.square().sum(-1)
    chance = chance / rows.sum(-1).square().clamp_min(1e-100)
    excess = _rectangle_sum(errors) - _STANDARD_ERRORS * chance
    return (excess.clamp_min(0) / rectangles.clamp_min(1)).pow(0.25).to(errors.dtype)


def _rectangle_sum(matrices: Tensor) -> Tensor:
    """Sum the products of four corners over all rectangles with distinct rows and columns."""
    wide = matrices if matrices.shape[-2] < matrices.shape[-1] else matrices.mT
    squares = wide.square()
    products = (wide @ wide.mT).double().square()
    products.diagonal(dim1=-2, dim2=-1).zero_()
    same_column = (
        squares.sum(-2).double().square().sum(-1) - squares.square().sum((-2, -1)).double()
    )
    return products.sum((-2, -1)) - same_column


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
