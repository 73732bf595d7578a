"""RobustTucker's sample: some fibers of every mode."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._runtime.communicator import SINGLE_PROCESS
from ...kernels._fibers import take_columns
from ...tensors._sampling import draw_fibers
from ...tensors._source import Source

_LEAST_PROBE, _MOST_PROBE = 96, 1024
_LEAST_OWN = 32  # fibers of a thin slab


class ModeSample:
    """One mode's fibers, and in each slice a probe: the few entries that set its scale.

    Attributes:
        values, observed: `(b, d, fibers)`, with 0 in both where an entry is missing.
        counts: the observed entries in each slice, `(b, d)`.
        probe: `(b, d, n)` observed values, repeated in a slice that has fewer.
        columns: the fibers that those lie on, `(b, d, n)`, or `(n,)` if the same in all slices.
        across_slices, across_fibers: the processes that hold this mode's other slices, and those
            that hold other fibers. `size` and `total_fibers` count them all.
    """

    def __init__(self, source: Source, mode: int, count: int, rng: np.random.Generator) -> None:
        communicator, self.size = source.communicator, source.whole_shape[mode]
        self.communicator = communicator
        self.across_slices, self.across_fibers = (
            (SINGLE_PROCESS, communicator) if mode else (communicator, SINGLE_PROCESS)
        )
        if self.across_fibers.size > 1:
            count = max(math.ceil(count * source.shape[0] / source.whole_shape[0]), _LEAST_OWN)
            rng = rng.spawn(communicator.size)[communicator.index]
        # All processes draw the same fibers along the first mode, however each stores its slab.
        if self.across_slices.size > 1:
            self.fibers = draw_fibers(rng, source.shape, mode, count, source.device)
        else:
            self.fibers = source.draw_fibers(rng, mode, count)
        self.total_fibers = sum(self.across_fibers.all_gather(self.fibers.size))
        values, observed = source.fibers(self.fibers)
        self.values, self.share = values.contiguous(), source.observed_share
        count = self.fibers.size
        expected = max(1, round(count * self.share))
        length = min(max(_LEAST_PROBE, expected // 8), _MOST_PROBE, expected)
        self.probe_share = length / expected
        spaced = torch.arange(length, device=source.device)
        self.observed: Tensor | None = None
        if observed is None:
            self.columns = spaced * count // length
            self.counts = torch.full_like(values[:, :, 0], count, dtype=torch.int32)
            self.probe = take_columns(self.values, self.columns)
        else:
            self.observed = observed.contiguous().view(torch.uint8).to(values.dtype)
            seen = observed.contiguous().cumsum(2, dtype=torch.int32)
            self.counts = seen[:, :, -1].clone()
            wanted = (spaced * self.counts.unsqueeze(2) // length + 1).int()
            self.columns = torch.searchsorted(seen, wanted).clamp_max(count - 1)
            self.probe = self.values.gather(2, self.columns)

    def on_probe(self, basis: Tensor, coefficients: Tensor) -> Tensor:
        """Evaluate the fibers `basis.mT @ coefficients` on the probe alone."""
        if self.observed is None:
            return torch.bmm(basis.mT, take_columns(coefficients, self.columns))
        batch, rank, size = basis.shape
        columns = self.columns.view(batch, 1, -1).expand(-1, rank, -1)
        return (
            coefficients.gather(2, columns).view(batch, rank, size, -1) * basis.unsqueeze(3)
        ).sum(1)
