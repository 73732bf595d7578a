"""RTCUR's sample: the first threshold that it suggests, and its layout for the tuned step.

A Fiber sample is so small that a step's cost is the number of torch calls, on a CPU and on a GPU
alike. So the modes are padded with zeros to one shape and treated as a batch, unless the padding
would outweigh the saving. Both layouts present a list of groups, of all modes or of one each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.devices import upload
from ..._runtime.fusion import current_backend
from ...kernels._fibers import contract_rows, fiber_coefficients
from ...kernels._statistics import typical_magnitude
from ...tensors._sampling import CURIndices, CURSample, others

_STACKED_CORE_LIMIT = 1 << 10
_STACKED_PADDING_LIMIT = 1 << 19


# The first threshold is the sample's peak, unless that is over this many times its typical size.
_PEAK_LIMIT = 300.0


class Group(NamedTuple):
    """The fibers of g modes, with b·g as the batch axis."""

    fibers: Tensor  # C_i of X, (b·g, d, |J|)
    crossing: Tensor | None  # its rows I_i, or None where they are the subtensor unfolded
    rows: Tensor  # I_i as an index for `gather` on a basis, (b·g, r, |I|)


class Sample:
    """The entries of X that a step reads, with each mode as its own group."""

    def __init__(
        self, indices: CURIndices, subtensor: Tensor, fibers: Sequence[Tensor], rank: Sequence[int]
    ) -> None:
        self.indices, self.subtensor, self.fibers, self.rank = indices, subtensor, fibers, rank
        self.groups = self._make_groups()

    def _make_groups(self) -> list[Group]:
        return [
            Group(
                values,
                None if chosen.grid else values.index_select(1, rows),
                rows.expand(len(values), r, -1),
            )
            for values, chosen, rows, r in zip(
                self.fibers, self.indices.fibers, self.indices.rows, self.rank
            )
        ]

    @property
    def core_shape(self) -> tuple[int, ...]:
        return tuple(self.rank)

    def live_rows(self, like: Tensor) -> list[Tensor | float]:
        """Per group, 1 for each row of a basis that lies within its mode's rank, else 0."""
        return [1.0] * len(self.groups)

    def per_group(self, values: Tensor) -> Tensor:
        """Repeat one value per member for each mode of a group: `(b,)` → `(b·g, 1, 1)`."""
        return values.view(-1, 1, 1)

    def per_mode(self, grouped: Sequence[Tensor], lengths: Sequence[int]) -> Sequence[Tensor]:
        """Turn one `(b·g, r, length)` per group into one `(b, r, lengths[i])` per mode."""
        return grouped

    def coefficients(self, core: Tensor, bases: Sequence[Tensor]) -> list[Tensor]:
        """Per group, Bᵀ such that L's fibers are `basis.mT @ Bᵀ`."""
        return [fiber_coefficients(core, bases, chosen) for chosen in self.indices.fibers]


class StackedSample(Sample):
    """All modes in one group. Padded indices point at a last row that is always zero."""

    def _make_groups(self) -> list[Group]:
        order, batch, rank = len(self.fibers), len(self.subtensor), max(self.rank)
        size = max(values.shape[1] for values in self.fibers) + 1
        count = max(values.shape[2] for values in self.fibers)
        fibers = self.subtensor.new_zeros((batch, order, size, count))
        for mode, values in enumerate(self.fibers):
            fibers[:, mode, : values.shape[1], : values.shape[2]] = values
        fibers = fibers.view(-1, size, count)
        rows = _stack_padded(self.indices.rows, size - 1).repeat(batch, 1)
        crossing = fibers.gather(1, rows.unsqueeze(2).expand(-1, -1, count))

        # Where, in a member's flattened bases, the factor rows that each fiber needs are.
        lists = [chosen.positions[k] for k in range(order - 1) for chosen in self.indices.fibers]
        starts = [
            (others(range(order), mode)[k] * rank + row) * size
            for k in range(order - 1)
            for mode in range(order)
            for row in range(rank)
        ]
        offsets = upload(np.array(starts), rows.device).view(-1, rank, 1)
        self._lookup = (_stack_padded(lists, size - 1).unsqueeze(1) + offsets).view(1, -1)
        return [Group(fibers, crossing, rows.unsqueeze(1).expand(-1, rank, -1))]

    @property
    def core_shape(self) -> tuple[int, ...]:
        return (max(self.rank),) * len(self.rank)

    def live_rows(self, like: Tensor) -> list[Tensor | float]:
        live = np.array([[row < r for row in range(max(self.rank))] for r in self.rank])
        return [upload(live, like.device, like.dtype).repeat(len(self.subtensor), 1).unsqueeze(2)]

    def per_group(self, values: Tensor) -> Tensor:
        return values.view(-1, 1).expand(-1, len(self.rank)).reshape(-1, 1, 1)

    def per_mode(self, grouped: Sequence[Tensor], lengths: Sequence[int]) -> Sequence[Tensor]:
        _, rank, padded = grouped[0].shape
        modes = grouped[0].view(-1, len(lengths), rank, padded).unbind(1)
        return [m if n == padded else m[:, :, :n] for m, n in zip(modes, lengths)]

    def coefficients(self, core: Tensor, bases: Sequence[Tensor]) -> list[Tensor]:
        batch, rank, order = len(core), core.shape[1], core.ndim - 1
        count = self.groups[0].fibers.shape[2]
        found = bases[0].view(batch, -1).gather(1, self._lookup.expand(batch, -1))
        rows = found.view(batch, order - 1, -1).transpose(0, 1).reshape(order - 1, -1, rank, count)
        cores = torch.stack([core, *(core.movedim(axis, 1) for axis in range(2, order + 1))], 1)
        return [contract_rows(cores, rows.unbind())]


def _stack_padded(lists: Sequence[Tensor], filler: int) -> Tensor:
    length = max(map(len, lists))
    return torch.stack(
        [v if len(v) == length else pad(v, (0, length - len(v)), value=filler) for v in lists]
    )


def laid_out(sample: CURSample, rank: Sequence[int]) -> Sample:
    indices, subtensor, fibers = sample
    if current_backend() is not None:  # a fused pass needs the rows in one piece
        fibers = [values.contiguous() for values in fibers]
    sizes, counts = zip(*(values.shape[1:] for values in fibers))
    padding = len(rank) * max(sizes) * max(counts) - sum(d * n for d, n in zip(sizes, counts))
    stacked = (
        not indices.fibers[0].grid
        and max(rank) ** len(rank) <= _STACKED_CORE_LIMIT
        and padding <= _STACKED_PADDING_LIMIT
    )
    layout = StackedSample if stacked else Sample
    return layout(indices, subtensor, fibers, rank)


def first_threshold(sample: CURSample, *, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """Return an estimate of ζ⁽⁰⁾, in multiples of X's typical magnitude; and that magnitude."""
    unit, largest = typical_magnitude([sample.subtensor, *sample.fibers])
    unit = unit.detach()  # it cancels
    largest = largest if differentiable else largest.detach()
    return (largest / unit * 1.001).clamp(1, _PEAK_LIMIT), unit
