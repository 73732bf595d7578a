"""The entries that one core's update reads: a random subtensor, or the whole tensor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import empty, spans, upload_indices
from ...kernels._batches import per_member
from ...kernels._fibers import Fibers
from ...kernels._ring import Cut, around, cheapest_cut
from ...tensors._ring import core_shapes
from ...tensors._sampling import generator, others, spread_rows, subtensor_shape
from ...tensors._source import Source

# Missing entries are given a value so remote that they get no weight, which saves a pass.
MISSING = 1e15

_ENTRIES_PER_UNKNOWN = 10
_LEAST_ENTRIES = 1 << 16  # a smaller sketch saves no time
_LEAST_SHARE_OF_LARGEST = 0.3  # a small core's sketch must still span the other modes
# Sample sizes go as this power of the modes' sizes. At 1, a short mode is left too few slices.
_SIZE_POWER = 0.3


class Sketch(NamedTuple):
    """A subtensor in the fit's unit, as a matrix `(b, rows, columns)` along a cut of the ring."""

    values: Tensor
    cut: Cut
    indices: Sequence[Tensor | None]  # per mode; None for all of it


def sketch_shape(
    shape: Sequence[int], mode: int, fibers: float, power: float = _SIZE_POWER
) -> tuple[int, ...]:
    """Keep one mode whole, and so much of the others that there are about `fibers` fibers."""
    chain = around(range(len(shape)), mode)[::-1]
    sides = dict(zip(chain, subtensor_shape([shape[m] for m in chain], fibers, power, round)))
    return tuple(sides.get(m, size) for m, size in enumerate(shape))


def default_fibers(source: Source, rank: Sequence[int]) -> list[float]:
    """Per mode, enough fibers to fit the core, but at most half of them unless they are few."""
    entries, share = math.prod(source.shape), source.observed_share
    if entries * share <= 2 * _LEAST_ENTRIES:
        return [entries / size for size in source.shape]
    needs = [
        min(_ENTRIES_PER_UNKNOWN * math.prod(core) / share, entries / 2)
        for core in core_shapes(rank, source.shape)
    ]
    least = max(_LEAST_ENTRIES / share, _LEAST_SHARE_OF_LARGEST * max(needs))
    return [max(need, least) / size for need, size in zip(needs, source.shape)]


def sketch_shapes(
    source: Source, rank: Sequence[int], fibers: int | None = None, power: float = _SIZE_POWER
) -> list[tuple[int, ...]]:
    counts = [fibers] * len(rank) if fibers else default_fibers(source, rank)
    return [sketch_shape(source.shape, mode, count, power) for mode, count in enumerate(counts)]


class FiberSample(NamedTuple):
    """A subtensor as the fibers of one mode, `(b, d, n)`, and their unit, `(b, 1)`."""

    fibers: Fibers
    values: Tensor
    observed: Tensor | None
    unit: Tensor


class Sketcher:
    """Draws the sketches of one fit. Those that are the whole tensor are read once and kept.

    If `as_fibers`, call `fibers`, and otherwise `draw`.
    """

    def __init__(
        self,
        source: Source,
        rank: tuple[int, ...],
        shapes: Sequence[tuple[int, ...]],
        unit: Tensor,
        seed: int,
        as_fibers: bool,
    ) -> None:
        self._source, self._shapes, self._unit, self._seed = source, shapes, unit, seed
        self.samples = any(shape != source.shape for shape in shapes)
        whole = [mode for mode, shape in enumerate(shapes) if shape == source.shape]
        if as_fibers:
            source.require_room(len(whole))
            self._unfoldings = self._read_fibers(whole, 0)
            return
        self._cuts = [cheapest_cut(shape, rank) for shape in shapes]
        source.require_room(min(len(whole), 1))
        self._whole = {
            cut: self._read(None, source.shape, cut) for cut in {self._cuts[mode] for mode in whole}
        }

    def fibers(self, sweep: int) -> dict[int, FiberSample]:
        """Each mode's sketch."""
        sampled = [mode for mode in range(len(self._shapes)) if mode not in self._unfoldings]
        return self._unfoldings | self._read_fibers(sampled, sweep)

    def _read_fibers(self, modes: Sequence[int], sweep: int) -> dict[int, FiberSample]:
        if not modes:
            return {}
        sizes = [size for mode in modes for size in others(self._source.shape, mode)]
        counts = [count for mode in modes for count in others(self._shapes[mode], mode)]
        rows = spread_rows(generator(self._seed, "sketch", sweep), sizes, counts)
        positions, count = upload_indices(rows, self._source.device), len(self._shapes) - 1
        chosen = [
            Fibers(m, positions[k * count : (k + 1) * count], True) for k, m in enumerate(modes)
        ]
        return {
            fibers.mode: FiberSample(fibers, *read, self._unit.unsqueeze(1))
            for fibers, read in zip(chosen, self._source.fiber_sets(chosen))
        }

    def draw(self, mode: int, sweep: int) -> Sketch:
        source, shape, cut = self._source, self._shapes[mode], self._cuts[mode]
        if shape == source.shape:
            return Sketch(self._whole[cut], cut, [None] * len(shape))
        rng = generator(self._seed, "sketch", sweep * len(shape) + mode)
        rows = spread_rows(rng, source.shape, shape)
        chosen = zip(upload_indices(rows, source.device), source.shape)
        indices = [None if len(r) == size else r for r, size in chosen]
        return Sketch(self._read(rows, shape, cut), cut, indices)

    def _read(self, rows: Sequence[np.ndarray] | None, shape: tuple[int, ...], cut: Cut) -> Tensor:
        source, modes = self._source, (*cut.rows, *cut.columns)
        matrix = empty((source.batch, *[shape[m] for m in modes]), source.dtype, source.device)
        back = (0, *[1 + modes.index(m) for m in range(len(shape))])
        # Slabs follow x's own order, so that each part of its memory is fetched once.
        each = 0 if source.tracked else source.batch * math.prod(shape[1:])  # autograd prefers one
        for slab in spans(shape[0], each, source.device):
            values, observed = (
                source.slab(slab)
                if rows is None
                else source.subtensor(upload_indices([rows[0][slab], *rows[1:]], source.home))
            )
            values = values / per_member(self._unit, values)
            if observed is not None:
                values = torch.where(observed, values, MISSING)
            matrix.permute(back)[:, slab] = values
        return matrix.view(source.batch, math.prod(shape[m] for m in cut.rows), -1)
