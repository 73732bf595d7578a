"""Weighted least squares for one core of a ring, and how well a ring fits some fibers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime.devices import constant
from ._backends import fused, side_by_side
from ._fibers import Fibers
from ._formulas import formula
from ._regression import regress_rows
from ._ring import as_rows, ring_design, ring_fibers
from ._scales import low_mean
from ._statistics import square_sum
from ._weighing import Rows


@fused
def refit_core(
    cores: Sequence[Tensor],
    fibers: Fibers,
    rows: Rows,
    ridge: float,
    shrinkage: float,
    fraction: Tensor,
    /,
) -> Tensor:
    """Move the fibers' core, `as_rows`, by a `(b,)` fraction of a step of reweighted least squares.

    The ridge damps the step, as a share of the design's energy. `shrinkage` draws the rows toward
    0, as a share of the curvature that full weights would give.
    """
    old, design = as_rows(cores[fibers.mode]), ring_design(cores, fibers)
    energy, unknowns = square_sum(design), old.shape[1]
    identity, least = constant(torch.eye, unknowns, like=old), torch.finfo(old.dtype).tiny ** 0.5
    penalty = _multiple(identity, energy, ridge + shrinkage / unknowns, least)
    prior_term = _multiple(old, energy, -shrinkage / unknowns, -math.inf) if shrinkage else None
    change = regress_rows(rows, design, old, penalty, prior_term)
    return torch.addcmul(old, change, fraction.view(-1, 1, 1))


@formula
def _multiple(matrix: Tensor, energy: Tensor, share: float, least: float) -> Tensor:
    return matrix * (energy[:, None, None] * share).clamp_min(least)


@fused
def ring_misfits(
    cores: Sequence[Tensor],
    share: float,
    divisor: float,
    blocks: Sequence[tuple[Fibers, Tensor, Tensor | None]],
    /,
) -> tuple[Tensor, ...]:
    """For each block in turn, the ring's fibers and the `low_mean` of each slice's |residuals|.

    A block is some fibers, their values and their mask.
    """
    sets, values, observed = zip(*blocks)
    fitted = ring_fibers(cores, sets)
    distances = side_by_side(_distances, zip(values, fitted))
    scales = side_by_side(low_mean, [(*pair, share, divisor) for pair in zip(distances, observed)])
    return tuple(part for pair in zip(fitted, scales) for part in pair)


@formula
def _distances(data: Tensor, fitted: Tensor) -> Tensor:
    return (data - fitted).abs()
