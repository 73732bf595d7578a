"""The user's array, read block by block in the dtype of the computation."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels._fibers import Fibers, gather_fibers, gather_subtensor
from ..kernels._runtime import is_concrete, is_plain, tiles
from ._checks import check_integer
from ._tape import Select, Tape

Array = Tensor | np.ndarray

# Scanning a larger tensor for NaN would cost more than a sampling solver's whole run.
_SCAN_LIMIT = 1 << 24
_MOST_EXTREMES = 32  # each small tensor that is kept pins a block-sized hole in the heap


def as_array(x: Any, name: str = "x") -> Array:
    """Return x as a tensor where that needs no copy, and otherwise as the NumPy array it is."""
    if not isinstance(x, (Tensor, np.ndarray)):
        raise TypeError(
            f"{name} must be a torch.Tensor or a NumPy array, not {type(x).__name__}; "
            "convert it with torch.as_tensor or numpy.asarray"
        )
    if x.is_complex() if isinstance(x, Tensor) else x.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} has dtype {x.dtype}, but only real numbers are supported; for complex data, "
            "stack the real and imaginary parts along a new mode"
        )
    if isinstance(x, Tensor):
        if x.layout != torch.strided:
            raise TypeError(f"{name} has layout {x.layout}; convert it with {name}.to_dense()")
        return x
    x = np.asarray(x)
    shareable = x.flags.writeable and x.flags.aligned and x.dtype.isnative and x.itemsize <= 8
    if shareable and all(stride >= 0 and stride % x.itemsize == 0 for stride in x.strides):
        return torch.from_numpy(x)
    return x


def as_tensor(block: Array) -> Tensor:
    """Return a block as a tensor, copying a NumPy array whose memory torch cannot share."""
    if isinstance(block, Tensor):
        return block
    dtype = np.float64 if block.itemsize > 8 else block.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(block, dtype=dtype, order="C"))


def compute_dtype(stored: torch.dtype) -> torch.dtype:
    return torch.float64 if stored == torch.float64 else torch.float32


def as_real(x: Any, name: str) -> Tensor:
    """Return a whole array as a tensor in the dtype of the computation."""
    tensor = as_tensor(as_array(x, name))
    return tensor.to(compute_dtype(tensor.dtype))


def as_mask(mask: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    observed = as_tensor(as_array(mask, "mask"))
    if observed.dtype != torch.bool:
        flags = observed != 0
        if is_concrete(observed) and not torch.equal(flags, observed == 1):
            raise ValueError(
                "mask must hold only true/false or 1/0, with true for an observed entry; "
                "convert it with a comparison such as mask > 0"
            )
        observed = flags
    sizes = zip(reversed(observed.shape), reversed(shape))
    if observed.ndim > len(shape) or any(m not in (1, d) for m, d in sizes):
        raise ValueError(
            f"mask of shape {tuple(observed.shape)} does not broadcast to x's shape {shape}; "
            "give it x's shape, with 1 for each axis along which it is the same"
        )
    return observed.to(device)


class Source:
    """Reads parts of x. Samples come with all batch axes merged into one, and 0 where missing."""

    def __init__(self, x: Any, mask: Any = None, batch_dims: int = 0) -> None:
        self.array = as_array(x)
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
        self.device = corner.device
        self.dtype = compute_dtype(corner.dtype)
        self.concrete = is_concrete(corner)
        self.mask = None if mask is None else as_mask(mask, self.full_shape, self.device)
        if not isinstance(x, Tensor) and np.ma.is_masked(x):
            present = torch.from_numpy(~np.ma.getmaskarray(x))
            self.mask = present if self.mask is None else present & self.mask
        self._may_be_nonfinite = self.concrete and corner.is_floating_point()
        self._extremes: list[Tensor] = []
        self._tape: Tape | None = None
        self._gradient: Tensor | None = None

    def record(self, tape: Tape | None, gradient: Tensor | None) -> None:
        """From now on, have the tape add the gradient of what is read into `gradient`."""
        self._tape, self._gradient = tape, gradient

    @property
    def plain(self) -> bool:
        """Whether nothing records operations on x."""
        if self._gradient is not None and torch.is_grad_enabled():
            return False
        return not isinstance(self.array, Tensor) or is_plain(self.array)

    @cached_property
    def observed_share(self) -> float:
        """The share of entries that the mask keeps."""
        if self.mask is None or not self.concrete:
            return 1.0
        share = int(self.mask.count_nonzero()) / self.mask.numel()
        if share == 0:
            raise ValueError(
                "mask is false everywhere; it must be true where an entry was observed"
            )
        return share

    @cached_property
    def empty_slices(self) -> list[Tensor]:
        """Per mode, which slices have no observed entry, `(batch, d)`; no list without a mask."""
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
        return found

    def members(self) -> Iterator["Source"]:
        """Yield each problem of the batch on its own."""
        mask = None if self.mask is None else self.mask.expand(self.full_shape)
        for index in np.ndindex(*self.batch_shape):
            member = Source(self.array[index], None if mask is None else mask[index])
            member.record(self._tape, None if self._gradient is None else self._gradient[index])
            yield member

    def fibers(self, fibers: Fibers) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask of some fibers, each `(batch, d_mode, fibers.size)`."""
        return self._sample(lambda array: gather_fibers(array, fibers), gathers=True)

    def subtensor(self, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask on a grid, each `(batch, |I_0|, …, |I_n|)`."""
        return self._sample(lambda array: gather_subtensor(array, rows), gathers=True)

    def whole(self) -> tuple[Tensor, Tensor | None]:
        """Return all values and their mask, each `(batch, *shape)`; they may share x's memory."""
        return self._sample(lambda array: array)

    def slab(self, rows: slice) -> tuple[Tensor, Tensor | None]:
        """Like `whole`, for a run of the first mode's slices."""
        return self._sample(lambda array: array[(*[slice(None)] * len(self.batch_shape), rows)])

    def tile(self, index: tuple[slice, ...]) -> tuple[Tensor, Tensor | None]:
        """Return the values and the mask of `x[index]`, batch axes and all."""
        return self._read(lambda array: array[index])

    def require_unmasked(self, method: str) -> None:
        if self.mask is not None:
            raise ValueError(
                f"{method} needs every entry and cannot use a mask; for missing entries use "
                "decompose(x, mask=mask) or RobustTucker"
            )

    @torch.no_grad()
    def scan_if_small(self) -> None:
        """Look for NaN and infinity everywhere if that is cheap; else only what is read counts."""
        if self._may_be_nonfinite and math.prod(self.full_shape) <= _SCAN_LIMIT:
            for index in tiles(self.full_shape, self.device):
                self.tile(index)
            self.require_finite()
            self._may_be_nonfinite = False

    def require_finite(self) -> None:
        """Raise if any observed entry read so far was NaN or infinite."""
        extremes, self._extremes = self._extremes, []
        if not extremes or (found := torch.stack(extremes)).isfinite().all():
            return
        kind, remedy = (
            ("NaN", "~x.isnan()") if found.isnan().any() else ("infinity", "x.isfinite()")
        )
        where = "" if self.mask is None else " where the mask is true"
        raise ValueError(
            f"x contains {kind}{where}; mark those entries as missing, as in "
            f"decompose(x, mask={remedy}), or mask=numpy.isfinite(x) for a NumPy array"
        )

    def _read(self, select: Select, gathers: bool = False) -> tuple[Tensor, Tensor | None]:
        values = as_tensor(select(self.array)).to(self.dtype)
        if self._tape is not None and self._gradient is not None and torch.is_grad_enabled():
            values = self._tape.record(values, self._gradient, select, gathers)
        observed = None
        if self.mask is not None:
            observed = select(self.mask.expand(self.full_shape))
            values = torch.where(observed, values, 0)
        if self._may_be_nonfinite:  # judged later, so that reading never waits for the device
            self._extremes.extend(torch.aminmax(values.detach()))
            if len(self._extremes) > _MOST_EXTREMES:
                self._extremes = list(torch.stack(self._extremes).aminmax())
        return values, observed

    def _sample(self, select: Select, gathers: bool = False) -> tuple[Tensor, Tensor | None]:
        values, observed = self._read(select, gathers)
        shape = (self.batch, *values.shape[len(self.batch_shape) :])
        return values.reshape(shape), None if observed is None else observed.reshape(shape)
