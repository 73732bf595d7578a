"""Tensor rings for a `(T, C, H, W)` picture, fitted to its trusted entries, in rising rank."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers._awrtrd.fit import RingFit
from ...solvers._awrtrd.sketch import sketch_shape
from ...solvers._engine.loop import Run
from ...tensors._ring import core_shapes, ring_parameter_count
from ...tensors._source import Source

_RANKS = (3, 4, 6, 9, 14, 22, 35, 55)
_LEAST_REDUNDANCY = 2  # trusted entries per parameter
_SWEEPS = 5
_ENTRIES_PER_UNKNOWN, _LEAST_ENTRIES = 100, 1 << 15  # that an update reads


Model = Callable[[Tensor, Tensor], Tensor]  # from the picture and its mask to a dense prediction


def scene_models(shape: torch.Size, trusted: int) -> list[Model]:
    """The rings that so many entries can support."""
    frames, channels, height, width = shape
    bond = min(frames * channels, 3)
    ranks = [(bond, bond, bond, r) for r in _RANKS if 2 * r <= min(height, width)]
    return [
        functools.partial(_fit_ring, rank)
        for rank in ranks
        if _LEAST_REDUNDANCY * ring_parameter_count(rank, shape) < trusted
    ]


def _fit_ring(rank: tuple[int, ...], x: Tensor, known: Tensor) -> Tensor:
    source, sketches = Source(x, known), []
    for mode, (left, size, right) in enumerate(core_shapes(rank, source.shape)):
        fibers = max(_ENTRIES_PER_UNKNOWN * left * right, _LEAST_ENTRIES / size)
        fibers /= source.observed_share
        nearly_all = 3 * fibers * size > x.numel()  # which is then read once, not in every sweep
        sketches.append(source.shape if nearly_all else sketch_shape(source.shape, mode, fibers))
    fit = RingFit(source, rank, sketches, "auto", 0, Run(source, None, _SWEEPS), robust=False)
    return fit.without_audit().to_dense()
