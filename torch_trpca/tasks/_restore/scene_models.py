"""Low-rank models of a `(T, C, H, W)` picture, fitted to its trusted entries, in rising rank."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers._awrtrd.fit import RingFit
from ...solvers._awrtrd.sketch import sketch_shape
from ...solvers._engine.loop import Run
from ...solvers._istht import ISTHT
from ...solvers._verdict.warnings import ConvergenceWarning
from ...tensors._ring import core_shapes, ring_parameter_count
from ...tensors._source import Source
from ...tensors._tubal import tubal_parameter_count

_RANKS = (2, 3, 4, 6, 9, 14, 22, 35, 55)
_LEAST_REDUNDANCY = 2  # trusted entries per parameter
_RING_SWEEPS, _TUBAL_STEPS, _TUBAL_TOL = 5, 60, 3e-3
_ENTRIES_PER_UNKNOWN, _LEAST_ENTRIES = 100, 1 << 15  # that an update reads


Model = Callable[[Tensor, Tensor], Tensor]  # from the picture and its mask to a dense prediction


def scene_models(shape: torch.Size, trusted: int, holes: float) -> list[Model]:
    """The models that so many entries can support, given the share of the gaps that are holes.

    Tubal ones carry a pattern across a hole. For scattered gaps rings do as well, and far sooner.
    """
    frames, channels, height, width = shape
    bond, models = min(frames * channels, 3), []
    for r in (r for r in _RANKS if 2 * r <= min(height, width)):
        if holes > 0.5:
            count = tubal_parameter_count(r, (height, width, frames * channels))
            models.append((functools.partial(_fit_tubal, r), count))
        elif r >= bond:  # a narrower ring gains too little to tell whether wider ones would help
            rank = (bond, bond, bond, r)
            models.append((functools.partial(_fit_ring, rank), ring_parameter_count(rank, shape)))
    return [model for model, count in models if _LEAST_REDUNDANCY * count < trusted]


def _fit_ring(rank: tuple[int, ...], x: Tensor, known: Tensor) -> Tensor:
    source, sketches = Source(x, known), []
    for mode, (left, size, right) in enumerate(core_shapes(rank, source.shape)):
        fibers = max(_ENTRIES_PER_UNKNOWN * left * right, _LEAST_ENTRIES / size)
        fibers /= source.observed_share
        nearly_all = 3 * fibers * size > x.numel()  # which is then read once, not in every sweep
        sketches.append(source.shape if nearly_all else sketch_shape(source.shape, mode, fibers))
    fit = RingFit(source, rank, sketches, "auto", 0, Run(source, None, _RING_SWEEPS), robust=False)
    return fit.without_audit().to_dense()


def _fit_tubal(rank: int, x: Tensor, known: Tensor) -> Tensor:
    tubes, mask = (part.flatten(0, 1).permute(1, 2, 0).contiguous() for part in (x, known))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = ISTHT(rank, tol=_TUBAL_TOL, max_iter=_TUBAL_STEPS)(tubes, mask=mask)
    return result.low_rank.to_dense().permute(2, 0, 1).reshape(x.shape)
