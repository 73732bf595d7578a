"""How much of an array is missing, and which slices wholly: from its mask, or from a sample."""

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


class Gaps(NamedTuple):
    observed_share: float  # an estimate
    empty_slices: list[Tensor]  # per mode, `(batch, d)`; these are certain


def empty_in(mask: Tensor, batch_shape: Sequence[int], shape: Sequence[int]) -> list[Tensor]:
    """Per mode, the slices in which a mask is false everywhere, `(batch, d)`."""
    batch_dims, found = len(batch_shape), []
    flags = mask[(None,) * (batch_dims + len(shape) - mask.ndim)].view(torch.uint8)
    for size in shape:  # peeling off one mode at a time reads the mask only twice
        inner = tuple(range(batch_dims + 1, flags.ndim))
        seen = flags.amax(inner) if inner else flags
        found.append((seen == 0).expand(*batch_shape, size).reshape(-1, size))
        flags = flags.amax(batch_dims)
    return found


def survey_gaps(source: Sampled) -> Gaps:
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
    return Gaps(sum(shares) / len(shares), empty_slices)
