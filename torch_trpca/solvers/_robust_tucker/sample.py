"""RobustTucker's sample: some fibers of every mode, or all of them."""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS
from ..._runtime.devices import constant, upload, upload_indices
from ...kernels._fibers import Fibers, take_columns
from ...tensors._checks import attainable
from ...tensors._sampling import draw_fibers, generator, others
from ...tensors._source import Source

# Observed entries per slice. So many per parameter bring L's error to a thirtieth of the noise.
_SECOND_FIBERS = 2048
_FIRST_FIBERS, _FIBERS_PER_RANK, _AMPLE_REDUNDANCY = 512, 64, 900
_LEAST_ENTRIES, MOST_ENTRIES = 1 << 15, 1 << 26  # in one mode's sample
_MOST_SAMPLED_RANK, _MOST_SAMPLED_DESIGN = 32, 1024
_PROBE = 96  # observed entries that set a slice's scale; an eighth of them, if that is more
_LEAST_OWN = 32  # fibers of a thin slab
_COPIES = 12  # of the tensor, at the peak of a fit that reads it all


class Stage(IntEnum):
    """Ever larger samples: for a first fit, for further starts, for noisy data, and everything."""

    FIRST, SECOND, AMPLE, WHOLE = range(4)


class ModeSample:
    """One mode's fibers.

    Attributes:
        values, observed: `(b, d, fibers)`, with 0 and false where an entry is missing.
        counts: the observed entries in each slice, `(b, d)`.
        probe, probe_fibers: the fibers on which each slice's scale is measured.
        across_slices, across_fibers: the processes that hold this mode's other slices, and those
            that hold other fibers. `size`, `total_fibers` and `coverage` count them all.
    """

    def __init__(self, source: Source, mode: int, count: int, rng: np.random.Generator) -> None:
        self.mode, self.communicator = mode, (communicator := source.communicator)
        self.across_slices, self.across_fibers = (
            (SINGLE_PROCESS, communicator) if mode else (communicator, SINGLE_PROCESS)
        )
        self.size, self.share = source.whole_shape[mode], source.observed_share
        self.whole_shape, total = source.whole_shape, math.prod(source.whole_shape) // self.size
        if count >= total:
            everywhere = [np.arange(d) for d in others(source.shape, mode)]
            self.fibers = Fibers(mode, upload_indices(everywhere, source.device), grid=True)
        elif self.across_slices.size > 1:  # all draw the same, however each stores its slab
            self.fibers = draw_fibers(rng, source.shape, mode, count, source.device)
        elif self.across_fibers.size > 1:
            own = max(math.ceil(count * source.shape[0] / source.whole_shape[0]), _LEAST_OWN)
            rng = rng.spawn(communicator.size)[communicator.index]
            self.fibers = source.draw_fibers(rng, mode, own)
        else:
            self.fibers = source.draw_fibers(rng, mode, count)
        self.total_fibers = sum(self.across_fibers.all_gather(self.fibers.size))
        self.coverage = self.total_fibers / total
        values, observed = source.fibers(self.fibers)
        self.values = values.contiguous()
        own = self.fibers.size
        length = min(own, max(math.ceil(_PROBE / self.share), min(own // 8, 8 * _PROBE)))
        self.probe = upload(np.sort(rng.choice(own, length, replace=False)), source.device)
        self.probe_values = self.on_probe(self.values)
        self.observed = observed = None if observed is None else observed.contiguous()
        self.probe_observed = None if observed is None else self.on_probe(observed)
        full = constant(torch.full, (), own, like=values).expand(values.shape[:2])
        counts = full if observed is None else observed.sum(2, dtype=values.dtype)
        self.counts = self.across_fibers.sum(counts)

    @cached_property
    def probe_fibers(self) -> Fibers:
        return self.fibers.chosen(self.probe)

    def on_probe(self, x: Tensor) -> Tensor:
        """The columns of `(b, m, fibers)` that belong to the probe."""
        return x if x.shape[2] == self.probe.shape[0] else take_columns(x, self.probe)


Samples = Sequence[ModeSample]


def can_sample(rank: Sequence[int]) -> bool:
    """Whether single fibers are affordable. Each costs a pass over the core."""
    return max(rank) <= _MOST_SAMPLED_RANK and math.prod(rank) // max(rank) <= _MOST_SAMPLED_DESIGN


def affordable_rank(rank: Sequence[int]) -> tuple[int, ...]:
    """Cut a rank to what can be fitted on a sample."""
    cuts = (attainable([min(r, most) for r in rank]) for most in range(max(rank), 0, -1))
    return next(filter(can_sample, cuts))


def fiber_counts(source: Source, rank: Sequence[int], stage: Stage) -> tuple[int, ...]:
    """How many fibers each mode samples at a stage."""
    least = min(_FIRST_FIBERS, _FIRST_FIBERS * max(*rank, 3) // 5)  # low ranks need fewer
    first = max(least, _FIBERS_PER_RANK * max(rank), 4 * math.prod(rank) // max(rank))
    second = max(_SECOND_FIBERS, 4 * first)
    wanted = (first, second, max(second, _AMPLE_REDUNDANCY * sum(rank)), 0)[stage]
    counts = []
    for size in source.whole_shape:
        total = math.prod(source.whole_shape) // size
        count = min(max(wanted, _LEAST_ENTRIES / size), max(first, MOST_ENTRIES / size))
        count = math.ceil(count / source.observed_share)
        counts.append(count if 1.5 * count < total and can_sample(rank) and wanted else total)
    return tuple(counts)


def draw_samples(source: Source, counts: Sequence[int], seed: int) -> Samples:
    if all(count * size == math.prod(source.shape) for count, size in zip(counts, source.shape)):
        source.require_room(_COPIES)
    rng = generator(seed, "fibers", sum(counts))
    return [ModeSample(source, mode, count, rng) for mode, count in enumerate(counts)]
