"""Arrays that stay on disk: memory maps, HDF5 datasets, Zarr arrays and their like."""

import itertools
import math
import mmap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from ..kernels._fibers import Fibers
from ._labelled import LazyValues

_ROW_BYTES = 1 << 13  # of an array without chunks, this much costs no more to read than one entry
_BOX_ENTRIES = 1 << 22
_LARGE_BYTES = 1 << 28  # a smaller array is soon cached, so its layout does not matter

Box = tuple[slice, ...]


def is_stored(x: Any) -> bool:
    """Whether x is no array itself, but gives NumPy arrays when it is sliced."""
    if isinstance(x, (Tensor, np.ndarray, np.generic)):
        return False
    if hasattr(x, "iloc") or hasattr(x, "toarray"):  # tables and sparse matrices
        return False
    sliceable = hasattr(x, "__getitem__") and hasattr(x, "shape")
    return sliceable and isinstance(getattr(x, "dtype", None), np.dtype)


def mapped_if_possible(x: Any) -> Any:
    """Map a large HDF5 dataset that lies in one piece: HDF5 itself would read far ahead."""
    file: Any = getattr(x, "file", None)
    if getattr(file, "driver", None) != "sec2" or getattr(file, "mode", None) != "r":
        return x
    size = math.prod(x.shape) * x.dtype.itemsize
    if size <= _LARGE_BYTES or x.id.get_offset() is None or x.id.get_storage_size() != size:
        return x
    with suppress(OSError, ValueError), open(file.id.get_vfd_handle(), "rb", closefd=False) as same:
        return np.memmap(same, x.dtype, "r", x.id.get_offset(), x.shape)
    return x


def _memory_map(x: Any) -> mmap.mmap | None:
    while isinstance(x, np.ndarray):
        x = x.base
    return x if isinstance(x, mmap.mmap) else None


def cell_shape(x: Any) -> tuple[int, ...]:
    """The shape of the pieces in which x is stored: its chunks, or short runs of memory."""
    if isinstance(x, Tensor):
        return (1,) * x.ndim
    chunks = getattr(x, "chunks", None)
    if isinstance(chunks, tuple) and all(isinstance(side, int) for side in chunks):
        return tuple(map(min, chunks, x.shape))
    axes = list(reversed(range(len(x.shape))))
    if strides := getattr(x, "strides", None):
        axes.sort(key=lambda axis: abs(strides[axis]))
    cell, room = [1] * len(axes), _ROW_BYTES // x.dtype.itemsize
    for axis in axes:
        cell[axis] = max(1, min(x.shape[axis], room))
        room //= x.shape[axis]
    return tuple(cell)


def boxes(shape: Sequence[int], cell: Sequence[int], entries: int = _BOX_ENTRIES) -> Iterator[Box]:
    """Cover an array with boxes of whole cells, each of about so many entries."""
    sides = list(cell)
    for axis in sorted(range(len(shape)), key=lambda axis: (cell[axis] == 1, -axis)):
        sides[axis] = min(shape[axis], sides[axis] * max(1, entries // math.prod(sides)))
    return itertools.product(
        *(
            [slice(k, min(k + side, size)) for k in range(0, size, side)]
            for size, side in zip(shape, sides)
        )
    )


class Stored:
    """Reads samples of a sliceable array one box at a time, each within one column of cells."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.cell = array, tuple(array.shape), cell_shape(array)
        self.large = math.prod(self.shape) * array.dtype.itemsize > _LARGE_BYTES
        self.large |= isinstance(array, LazyValues)  # each read is decoded or computed anew

    def fibers(self, fibers: Fibers) -> np.ndarray:
        """Like `gather_fibers`."""
        positions = [p.cpu().numpy() for p in fibers.positions]
        batch_dims = len(self.shape) - len(positions) - 1
        along = batch_dims + fibers.mode
        if fibers.grid:
            positions.insert(fibers.mode, np.arange(self.shape[along]))
            block = np.moveaxis(self._grid(positions), along, batch_dims)
            return block.reshape(*block.shape[: batch_dims + 1], -1)
        axes = [axis for axis in range(batch_dims, len(self.shape)) if axis != along]
        out = np.empty((*self.shape[:batch_dims], self.shape[along], fibers.size), self.array.dtype)
        cells = np.stack([p // self.cell[axis] for p, axis in zip(positions, axes)], 1)
        for members in _groups(np.unique(cells, axis=0, return_inverse=True)[1].ravel()):
            box = [slice(0, size) for size in self.shape]
            for p, axis in zip(positions, axes):
                box[axis] = slice(int(p[members].min()), int(p[members].max()) + 1)
            inside = [p[members] - box[axis].start for p, axis in zip(positions, axes)]
            across = math.prod(side.stop - side.start for side in box) // self.shape[along]
            for run in self._runs(along, across):
                box[along] = run
                block = np.moveaxis(np.asarray(self.array[tuple(box)]), along, batch_dims)
                out[..., run, members] = block[(..., *inside)]
        return out

    def subtensor(self, rows: Sequence[Tensor]) -> np.ndarray:
        """Like `gather_subtensor`, for rows in rising order."""
        return self._grid([r.cpu().numpy() for r in rows])

    def _grid(self, positions: list[np.ndarray]) -> np.ndarray:
        batch = [np.arange(size) for size in self.shape[: len(self.shape) - len(positions)]]
        positions = [*batch, *positions]
        out = np.empty(tuple(map(len, positions)), self.array.dtype)
        sides = list(self.cell)
        for axis, p in enumerate(positions):  # neighbouring cells that are all wanted go together
            if len(np.unique(p // sides[axis])) == -(-self.shape[axis] // sides[axis]):
                sides[axis] *= max(
                    1, min(_BOX_ENTRIES // math.prod(sides), self.shape[axis] // sides[axis] + 1)
                )
        for parts in itertools.product(*(_groups(p // side) for p, side in zip(positions, sides))):
            chosen = [p[part] for p, part in zip(positions, parts)]
            block = np.asarray(self.array[tuple(slice(int(c[0]), int(c[-1]) + 1) for c in chosen)])
            out[np.ix_(*parts)] = block[np.ix_(*(c - c[0] for c in chosen))]
        return out

    def _runs(self, axis: int, across: int) -> Iterator[slice]:
        side, size = self.cell[axis], self.shape[axis]
        length = side * max(1, _BOX_ENTRIES // (across * side))
        return (slice(k, min(k + length, size)) for k in range(0, size, length))


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct key, in the keys' order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


class Mapped:
    """Asks the system for just the pages that a sample of a memory map lies on, all at once.

    Left to itself, it would fetch them one by one, each with its neighbours.
    """

    def __init__(self, array: np.ndarray, memory: mmap.mmap) -> None:
        self._array, self._memory, self.cell = array, memory, cell_shape(array)
        self._start = array.ctypes.data - np.frombuffer(memory, np.uint8).ctypes.data

    @staticmethod
    def of(x: Any) -> "Mapped | None":
        memory = None if isinstance(x, Tensor) else _memory_map(x)
        return Mapped(x, memory) if memory is not None and x.nbytes > _LARGE_BYTES else None

    def expect_fibers(self, fibers: Fibers) -> None:
        strides = list(self._array.strides[-len(fibers.positions) - 1 :])
        along = np.arange(self._array.shape[fibers.mode - len(strides)]) * strides.pop(fibers.mode)
        steps = [p.cpu().numpy() * stride for p, stride in zip(fibers.positions, strides)]
        self._expect([along, *(steps if fibers.grid else [np.sum(steps, 0)])], len(strides) + 1)

    def expect_subtensor(self, rows: Sequence[Tensor]) -> None:
        strides = self._array.strides[-len(rows) :]
        self._expect([r.cpu().numpy() * stride for r, stride in zip(rows, strides)], len(rows))

    def _expect(self, steps: list[np.ndarray], order: int) -> None:
        """Every sum of one offset from each list, in every member of the batch, will be read."""
        if not hasattr(mmap, "MADV_WILLNEED"):
            return
        batch = zip(self._array.shape[:-order], self._array.strides)
        offsets = np.array([self._start])
        for step in [*(np.arange(size) * stride for size, stride in batch), *steps]:
            offsets = np.add.outer(offsets, step).ravel()
        wanted = np.zeros(len(self._memory) // mmap.PAGESIZE + 3, np.int8)
        wanted[1 + offsets // mmap.PAGESIZE] = 1
        for first, end in np.flatnonzero(np.diff(wanted)).reshape(-1, 2).tolist():
            for page in range(first, end, 32):  # the system fetches only so much per request
                length = min(32, end - page) * mmap.PAGESIZE
                self._memory.madvise(mmap.MADV_WILLNEED, page * mmap.PAGESIZE, length)
