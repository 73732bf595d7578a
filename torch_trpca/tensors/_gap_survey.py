"""What a sample tells of the gaps in an array that has no mask in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..kernels import unfold
from ..kernels._fibers import Fibers
from ._sampling import generator

_FIBERS, _READ_ENTRIES = 128, 1 << 22


class Sampled(Protocol):
    """What a survey needs of a `Source`."""

    shape: tuple[int, ...]
    device: torch.device

    def draw_fibers(self, rng: np.random.Generator, mode: int, count: int) -> Fibers: ...

    def fibers(self, fibers: Fibers) -> tuple[Tensor, Tensor | None]: ...

    def subtensor(self, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]: ...


class Survey(NamedTuple):
    observed_share: float  # an estimate
    empty_slices: list[Tensor]  # per mode, `(batch, d)`; these are certain


def survey_gaps(source: Sampled) -> Survey:
    """Read some fibers of each mode, and all of each slice in which they meet no entry."""
    rng, shares, empty_slices = generator(0, "gaps"), [], []
    everything = [torch.arange(size, device=source.device) for size in source.shape]
    for mode, size in enumerate(source.shape):
        observed = source.fibers(source.draw_fibers(rng, mode, _FIBERS))[1]
        assert observed is not None
        shares.append(float(observed.float().mean()))
        empty, each = ~observed.any(2), math.prod(source.shape) // size
        unseen = empty.any(0).nonzero()[:, 0]
        for chosen in unseen.split(max(1, _READ_ENTRIES // each)) if len(unseen) else ():
            observed = source.subtensor([*everything[:mode], chosen, *everything[mode + 1 :]])[1]
            assert observed is not None
            empty[:, chosen] = ~unfold(observed, mode, batch_dims=1).any(2)
        empty_slices.append(empty)
    return Survey(sum(shares) / len(shares), empty_slices)
