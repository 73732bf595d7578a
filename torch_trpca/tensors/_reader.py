"""Opening the user's array, and reading blocks of it in the dtype of the computation."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS
from .._runtime.devices import require_float64, send, tiles
from .._runtime.memory import has_memory, require_memory
from .._runtime.tracing import is_concrete, is_tracked, is_transformed
from ._arrays import as_array, as_tensor, dtype_for, observed_in, require_real
from ._checks import check_integer
from ._finite import FiniteCheck
from ._labelled import LazyValues, aligned, nan_masked, unlabelled
from ._stored import Mapped, Stored, is_stored, mapped_if_possible
from ._tape import Select, Tape

# Scanning a larger tensor for NaN would cost more than a sampling solver's whole run.
_SCAN_LIMIT = 1 << 24


class Reader:
    """x and the mask stay where they are, in memory or on disk, and what is read goes to `device`.

    It has 0 where an entry is missing, is checked for NaN, and may be recorded for a gradient.
    """

    def __init__(
        self,
        x: Any,
        mask: Any = None,
        batch_dims: int = 0,
        device: Any = None,
        *,
        complete_for: str | None = None,
    ) -> None:
        """`complete_for` names a method that needs every entry, so that a gap is an error."""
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
        if complete_for and self.mask is not None:
            raise ValueError(
                f"{complete_for} needs every entry and cannot use a mask; for missing entries use "
                "decompose(x, mask=mask) or RobustTucker"
            )
        # A mask of a lazy array's NaN would take reading all of it, so each read finds its own.
        is_lazy = isinstance(x, LazyValues) and corner.is_floating_point()
        self._nan_is_missing = is_lazy and not complete_for
        self._may_be_nonfinite = self.concrete and corner.is_floating_point()
        self._finite = FiniteCheck()
        self._tape: Tape | None = None
        self._gradient: Tensor | None = None

    def record(self, tape: Tape | None, gradient: Tensor | None) -> None:
        """From now on, have the tape add the gradient of what is read into `gradient`."""
        self._tape, self._gradient = tape, gradient

    @property
    def must_read_again(self) -> bool:
        """Whether a step is being run again for its gradient, so the tape has to see its reads."""
        return self._tape is not None and torch.is_grad_enabled()

    @property
    def tracked(self) -> bool:
        """Whether something records operations on x."""
        if self._gradient is not None and torch.is_grad_enabled():
            return True
        return isinstance(self.array, Tensor) and is_tracked(self.array)

    @property
    def is_at_hand(self) -> bool:
        """Whether x is in the memory of the device that computes."""
        in_memory = isinstance(self.array, Tensor) and self._mapped is None
        return in_memory and self.home == self.device

    @property
    def masked(self) -> bool:
        """Whether what is read comes with a mask."""
        return self.mask is not None or self._nan_is_missing

    def members(self) -> Iterator[Self]:
        """Yield each problem of the batch on its own."""
        mask = None if self.mask is None else self.mask.expand(self.full_shape)
        for index in np.ndindex(*self.batch_shape):
            values = nan_masked(self.array[index]) if self._nan_is_missing else self.array[index]
            member = type(self)(values, None if mask is None else mask[index], 0, self.device)
            member.dtype = self.dtype
            member.record(self._tape, None if self._gradient is None else self._gradient[index])
            yield member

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

    def tile(self, index: tuple[slice, ...]) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask of `x[index]`, batch axes and all."""
        return self._read(itemgetter(index), self.device)

    @torch.no_grad()
    def scan_if_small(self) -> None:
        """Look for NaN and infinity everywhere if that is cheap; else only what is read counts."""
        if (
            self._may_be_nonfinite
            and self._stored is None
            and math.prod(self.full_shape) <= _SCAN_LIMIT
        ):
            is_plain = self.is_at_hand and not self.masked and not is_transformed(self.array)
            cleared = is_plain and math.isfinite(self.array.sum())
            for index in () if cleared else tiles(self.full_shape, self.home):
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
        if values.dtype != self.dtype or values.device != device:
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
