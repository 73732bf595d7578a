"""Low-rank models of a `(T, C, H, W)` picture, fitted to its trusted entries, in rising rank."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers._awrtrd.fit import RingFit
from ...solvers._awrtrd.sketch import sketch_shapes
from ...solvers._engine.loop import Run
from ...solvers._istht import ISTHT
from ...solvers._verdict.warnings import ConvergenceWarning
from ...tensors._ring import ring_parameter_count
from ...tensors._source import Source
from ...tensors._tubal import tubal_parameter_count

_RANKS = (2, 3, 4, 6, 9, 14, 22, 35, 55)
_LEAST_REDUNDANCY = 2  # trusted entries per parameter
_RING_SWEEPS, _TUBAL_STEPS = 8, 60
_MOST_UNSKETCHED = 1 << 22
_TUBAL_TOL = 3e-3


Model = Callable[[Tensor, Tensor], Tensor]  # from the picture and its mask to a dense prediction


def model_families(shape: torch.Size, trusted: int) -> list[list[Model]]:
    """The ring and the tubal models that so many entries can support."""
    frames, channels, height, width = shape
    rings: list[Model] = []
    tubals: list[Model] = []
    bond = min(frames * channels, 3)
    for r in (r for r in _RANKS if 2 * r <= min(height, width)):
        rank = (bond, bond, bond, r)
        if _LEAST_REDUNDANCY * ring_parameter_count(rank, shape) < trusted:
            rings.append(functools.partial(_fit_ring, rank))
        tubal_shape = (height, width, frames * channels)
        if _LEAST_REDUNDANCY * tubal_parameter_count(r, tubal_shape) < trusted:
            tubals.append(functools.partial(_fit_tubal, r))
    return [tubals, rings]


def _fit_ring(rank: tuple[int, ...], x: Tensor, known: Tensor) -> Tensor:
    source = Source(x, known)
    whole = x.numel() <= _MOST_UNSKETCHED
    sketches = [source.shape] * len(rank) if whole else sketch_shapes(source, rank)
    fit = RingFit(
        source, rank, sketches, "descent", 0, Run(source, None, _RING_SWEEPS), robust=False
    )
    return fit.without_audit().to_dense()


def _fit_tubal(rank: int, x: Tensor, known: Tensor) -> Tensor:
    tubes, mask = (part.flatten(0, 1).permute(1, 2, 0).contiguous() for part in (x, known))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = ISTHT(rank, tol=_TUBAL_TOL, max_iter=_TUBAL_STEPS)(tubes, mask=mask)
    return result.low_rank.to_dense().permute(2, 0, 1).reshape(x.shape)
