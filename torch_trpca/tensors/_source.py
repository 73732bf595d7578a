"""The user's array, read block by block in the dtype of the computation."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS
from .._runtime.devices import indices_on, require_float64, send, tiles
from .._runtime.memory import has_memory, require_memory
from .._runtime.tracing import is_concrete, is_tracked
from ..kernels import unfold
from ..kernels._backends import side_by_side
from ..kernels._fibers import Fibers, fiber_points, gather_fibers, gather_points, gather_subtensor
from ..kernels._statistics import count_nonzero
from ._arrays import as_array, as_tensor, dtype_for, observed_in, require_real
from ._checks import check_integer
from ._finite import FiniteCheck
from ._gap_survey import Survey, survey_gaps
from ._labelled import LazyValues, aligned, nan_masked, unlabelled
from ._sampling import CURSample, draw_cur_indices, draw_fibers
from ._stored import Mapped, Stored, boxes, cell_shape, is_stored, mapped_if_possible
from ._tape import Select, Tape

# Scanning a larger tensor for NaN would cost more than a sampling solver's whole run.
_SCAN_LIMIT = 1 << 24


class Source:
    """Reads parts of x. Samples come with all batch axes merged into one, and 0 where missing.

    x and the mask stay where they are, in memory or on disk, and samples go to `device`.
    """

    def __init__(self, x: Any, mask: Any = None, batch_dims: int = 0, device: Any = None) -> None:
        x, mask = unlabelled(x, lazily=True), aligned(mask, x)
        x = mapped_if_possible(x) if is_stored(x) else x
        self._stored, self._mapped = Stored(x) if is_stored(x) else None, Mapped.of(x)
        self.array: Any = as_array(x) if self._stored is None else x
        require_real(self.array, "x")
        self.full_shape = tuple(self.array.shape)
        batch_dims = check_integer("batch_dims", batch_dims, 0)
        self.batch_shape, self.shape = self.full_shape[:batch_dims], self.full_shape[batch_dims:]
        if len(self.shape) < 2:
            raise ValueError(
                f"x of shape {self.full_shape} with batch_dims={batch_dims} has fewer than two "
                "modes; reshape it to a matrix or a higher-order tensor"
            )
        if 0 in self.full_shape:
            raise ValueError(f"x is empty, with shape {self.full_shape}; every axis needs an entry")
        self.batch = math.prod(self.batch_shape)
        corner = as_tensor(self.array[(slice(1),) * len(self.full_shape)])
        self.home = corner.device
        require_float64(self.home if device is None else device)
        self.device = self.home if device is None else torch.empty(0, device=device).device
        # These differ if x is one process's slab of a larger tensor.
        self.communicator, self.whole_shape, self.first_slice = SINGLE_PROCESS, self.shape, 0
        self.dtype = dtype_for(self.array)
        self.concrete = is_concrete(corner) and self.device.type != "meta"
        self.mask = observed_in(x, mask, self.full_shape, self.home)
        # A mask of a lazy array's NaN would take reading all of it, so each read finds its own.
        self._nan_is_missing = isinstance(x, LazyValues) and corner.is_floating_point()
        self._may_be_nonfinite = self.concrete and corner.is_floating_point()
        self._finite = FiniteCheck()
        self._tape: Tape | None = None
        self._gradient: Tensor | None = None

    def record(self, tape: Tape | None, gradient: Tensor | None) -> None:
        """From now on, have the tape add the gradient of what is read into `gradient`."""
        self._tape, self._gradient = tape, gradient

    @property
    def repeated(self) -> bool:
        """Whether the solve is run again only for its gradient."""
        return self._tape is not None

    @property
    def tracked(self) -> bool:
        """Whether something records operations on x."""
        if self._gradient is not None and torch.is_grad_enabled():
            return True
        return isinstance(self.array, Tensor) and is_tracked(self.array)

    @property
    def masked(self) -> bool:
        """Whether what is read comes with a mask."""
        return self.mask is not None or self._nan_is_missing

    @cached_property
    def _survey(self) -> Survey:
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
        batch_dims = len(self.batch_shape)
        flags = self.mask[(None,) * (len(self.full_shape) - self.mask.ndim)].view(torch.uint8)
        found = []
        for size in self.shape:  # peeling off one mode at a time reads the mask only twice
            inner = tuple(range(batch_dims + 1, flags.ndim))
            seen = flags.amax(inner) if inner else flags
            found.append((seen == 0).expand(*self.batch_shape, size).reshape(self.batch, size))
            flags = flags.amax(batch_dims)
        return [send(empty, self.device) for empty in found]

    def overlook_empty_slices(self, modes: Sequence[int]) -> None:
        """For modes along which a fit can tell a slice from its neighbours."""
        if modes:
            self.empty_slices = [e & (k not in modes) for k, e in enumerate(self.empty_slices)]

    def members(self) -> Iterator["Source"]:
        """Yield each problem of the batch on its own."""
        mask = None if self.mask is None else self.mask.expand(self.full_shape)
        for index in np.ndindex(*self.batch_shape):
            values = nan_masked(self.array[index]) if self._nan_is_missing else self.array[index]
            member = Source(values, None if mask is None else mask[index], 0, self.device)
            member.dtype = self.dtype
            member.record(self._tape, None if self._gradient is None else self._gradient[index])
            yield member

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

    def cur_sample(
        self, rng: np.random.Generator, rank: Sequence[int], sampling: str, constant: float | None
    ) -> CURSample:
        """Draw a subtensor and each mode's fibers, and read them."""
        indices = draw_cur_indices(
            rng, self.shape, rank, sampling, constant, self.device, self.cell
        )
        fibers = [values for values, _ in self.fiber_sets(indices.fibers)]
        return CURSample(indices, self.subtensor(indices.rows)[0], fibers)

    def _bytes_of(self, copies: int) -> int:
        return copies * math.prod(self.full_shape) * self.dtype.itemsize

    def has_room(self, copies: int) -> bool:
        """Whether so many copies of all of x fit on the device."""
        return has_memory(self._bytes_of(copies), self.device)

    def require_room(self, copies: int) -> None:
        """Refuse a method that needs so many copies of all of x, if they cannot fit."""
        size = self._bytes_of(copies)
        remedy = "use RTCUR, SAWRTRD or a low rank in decompose, which read only a sample"
        require_memory(size, self.device, f"this method, on shape {self.full_shape},", remedy)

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

    def tile(self, index: tuple[slice, ...]) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask of `x[index]`, batch axes and all."""
        return self._read(itemgetter(index), self.device)

    def require_unmasked(self, method: str) -> None:
        self._nan_is_missing = False  # so any that is read is an error
        if self.mask is not None:
            raise ValueError(
                f"{method} needs every entry and cannot use a mask; for missing entries use "
                "decompose(x, mask=mask) or RobustTucker"
            )

    @torch.no_grad()
    def scan_if_small(self) -> None:
        """Look for NaN and infinity everywhere if that is cheap; else only what is read counts."""
        if (
            self._may_be_nonfinite
            and self._stored is None
            and math.prod(self.full_shape) <= _SCAN_LIMIT
        ):
            for index in tiles(self.full_shape, self.home):
                self._read(itemgetter(index), self.home)
            self.require_finite()
            self._may_be_nonfinite = False

    def require_finite(self) -> None:
        """Raise if any observed entry read so far was NaN or infinite."""
        self._finite.require(masked=self.masked)

    def _as_tensor(self, block: Any) -> Tensor:
        if self._stored and not isinstance(block, Tensor):
            block = as_array(np.asarray(block))
        return as_tensor(block)

    def _read(
        self, select: Select, device: torch.device, gathers: bool = False, read: Any = None
    ) -> tuple[Tensor, Tensor | None]:
        """`read` is what `select` would take from x, if that is known."""
        values = self._as_tensor(select(self.array) if read is None else read)
        values = send(values, device).to(self.dtype)
        if self._tape is not None and self._gradient is not None and torch.is_grad_enabled():
            values = self._tape.record(values, self._gradient, select, gathers)
        observed = None
        if self.mask is not None:
            observed = select(self.mask.expand(self.full_shape))
            if observed.device != device:  # an axis along which it repeats is sent once
                distinct = tuple(slice(None if stride else 1) for stride in observed.stride())
                observed = send(observed[distinct], device).expand(observed.shape)
        if self._nan_is_missing:
            observed = ~values.isnan() if observed is None else observed & ~values.isnan()
        if observed is not None:
            values = torch.where(observed, values, 0)
        if self._may_be_nonfinite:
            self._finite.note(values)
        return values, observed

    def _sample(
        self, select: Select, gathers: bool = False, read: Any = None
    ) -> tuple[Tensor, Tensor | None]:
        values, observed = self._read(select, self.device, gathers, read)
        shape = (self.batch, *values.shape[len(self.batch_shape) :])
        return values.reshape(shape), None if observed is None else observed.reshape(shape)
