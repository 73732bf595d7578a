"""What solvers ask of the user's array: fibers, subtensors or all of it, and its gaps."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import indices_on, send
from .._runtime.memory import require_memory
from ..kernels import unfold
from ..kernels._backends import side_by_side
from ..kernels._fibers import Fibers, fiber_points, gather_fibers, gather_points, gather_subtensor
from ..kernels._statistics import count_nonzero
from ._gaps import Gaps, empty_in, survey_gaps
from ._reader import Reader
from ._sampling import CURCounts, CURSample, draw_cur_indices, draw_fibers
from ._stored import boxes, cell_shape
from ._tape import Select


class Source(Reader):
    """Samples come with all batch axes merged into one."""

    @cached_property
    def _survey(self) -> Gaps:
        return survey_gaps(self)

    def measure_observed_share(self) -> float:
        if self._nan_is_missing:
            return self._survey.observed_share
        if self.mask is None or not self.concrete:
            return 1.0
        return count_nonzero(self.mask) / self.mask.numel()

    @cached_property
    def observed_share(self) -> float:
        """The share of entries that the mask keeps."""
        share = self.measure_observed_share()
        if share == 0:
            raise ValueError(
                "mask is false everywhere, or x is all NaN; the mask must be true where an entry "
                "was observed"
            )
        return share

    @property
    def observed_entries(self) -> float:
        """How many entries a member has on average."""
        return self.observed_share * math.prod(self.shape)

    @cached_property
    def empty_slices(self) -> list[Tensor]:
        """Per mode, which slices have no observed entry, `(batch, d)`; no list without a mask."""
        if self._nan_is_missing:
            return self._survey.empty_slices
        if self.mask is None:
            return []
        found = empty_in(self.mask, self.batch_shape, self.shape)
        return [send(empty, self.device) for empty in found]

    def overlook_empty_slices(self, modes: Sequence[int]) -> None:
        """For modes along which a fit can tell a slice from its neighbours."""
        if modes:
            self.empty_slices = [e & (k not in modes) for k, e in enumerate(self.empty_slices)]

    @property
    def cell(self) -> tuple[int, ...] | None:
        """For a large array on disk, the shape of the pieces that it is read in."""
        layout = self._stored if self._stored and self._stored.large else self._mapped
        return None if layout is None else layout.cell[len(self.batch_shape) :]

    def draw_fibers(self, rng: np.random.Generator, mode: int, count: int) -> Fibers:
        return draw_fibers(rng, self.shape, mode, count, self.device, self.cell)

    def fibers(self, fibers: Fibers) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask of some fibers, each `(batch, d_mode, fibers.size)`."""
        return self.fiber_sets([fibers])[0]

    def fiber_sets(self, sets: Sequence[Fibers]) -> list[tuple[Tensor, Tensor | None]]:
        """`fibers` for each of several choices, which a GPU reads together."""
        if self.device != self.home:
            entries = [self.shape[fibers.mode] * fibers.size for fibers in sets]
            if self._uploads_in_blocks and min(entries) == math.prod(self.shape):
                return self._unfoldings([fibers.mode for fibers in sets])
            self._require_room_at_home(sum(entries))
            sets = [f._replace(positions=self._at_home(f.positions)) for f in sets]
        if self._mapped:
            for fibers in sets:
                self._mapped.expect_fibers(fibers)
        blocks = (
            map(self._stored.fibers, sets)
            if self._stored
            else side_by_side(gather_points, [fiber_points(self.array, f) for f in sets])
        )
        return [
            self._sample(partial(gather_fibers, fibers=fibers), True, block)
            for fibers, block in zip(sets, blocks)
        ]

    def _unfoldings(self, modes: Sequence[int]) -> list[tuple[Tensor, Tensor | None]]:
        values, observed = self.whole()
        along = [partial(unfold, mode=mode, batch_dims=1) for mode in modes]
        return [(flat(values), None if observed is None else flat(observed)) for flat in along]

    @property
    def _uploads_in_blocks(self) -> bool:
        """Whether to keep the host from holding all of x, which may be larger than its memory."""
        return self.home.type == "cpu" and self.device.type != "cpu" and not self.tracked

    def _require_room_at_home(self, entries: int) -> None:
        size = self.batch * entries * self.dtype.itemsize
        require_memory(
            size, self.home, "reading this sample", "lower the rank or the sample's size"
        )

    def _at_home(self, indices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(indices_on(self.home, own) for own in indices)

    def subtensor(self, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask on a grid, each `(batch, |I_0|, …, |I_n|)`."""
        if self.device != self.home:
            self._require_room_at_home(math.prod(map(len, rows)))
            rows = self._at_home(rows)
        if self._mapped:
            self._mapped.expect_subtensor(rows)
        read = self._stored.subtensor(rows) if self._stored else None
        return self._sample(lambda array: gather_subtensor(array, rows), True, read)

    def cur_sample(self, rng: np.random.Generator, counts: CURCounts) -> CURSample:
        """Draw a subtensor and each mode's fibers, and read them."""
        indices = draw_cur_indices(rng, self.shape, counts, self.device, self.cell)
        fibers = [values for values, _ in self.fiber_sets(indices.fibers)]
        return CURSample(indices, self.subtensor(indices.rows)[0], fibers)

    def whole(self, copies: int = 1) -> tuple[Tensor, Tensor | None]:
        """Return all values and their mask, each `(batch, *shape)`; they may share x's memory."""
        self.require_room(copies)
        everything, read = (slice(None),) * len(self.full_shape), None
        if self._uploads_in_blocks:
            read = torch.empty(self.full_shape, dtype=self.dtype, device=self.device)
            for box in boxes(self.full_shape, cell_shape(self.array)):
                read[box] = send(self._as_tensor(self.array[box]), self.device)
        return self._sample(lambda array: array[everything], read=read)

    def whole_mask(self) -> Tensor | None:
        """Return `whole`'s mask, reading x only if that is where the gaps are marked."""
        if self._nan_is_missing:
            return self.whole()[1]
        if self.mask is None:
            return None
        return self.mask.expand(self.full_shape).reshape(self.batch, *self.shape)

    def slab(self, rows: slice) -> tuple[Tensor, Tensor | None]:
        """Like `whole`, for a run of the first mode's slices."""
        return self._sample(lambda array: array[(*[slice(None)] * len(self.batch_shape), rows)])

    def _sample(
        self, select: Select, gathers: bool = False, read: Any = None
    ) -> tuple[Tensor, Tensor | None]:
        values, observed = self._read(select, self.device, gathers, read)
        shape = (self.batch, *values.shape[len(self.batch_shape) :])
        return values.reshape(shape), None if observed is None else observed.reshape(shape)
