"""What suits a device: block sizes, buffers and uploads."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tracing import is_concrete, transforms_active

_HUGE_PAGE_BYTES = 1 << 22
_CACHE_LINE_BYTES = 64
_MOST_PINNED_BYTES = 1 << 28  # pinned memory is never given back
_WITHOUT_FLOAT64 = {"mps"}


def has_float64(device: torch.device | str) -> bool:
    return torch.device(device).type not in _WITHOUT_FLOAT64


def require_float64(device: torch.device | str) -> None:
    if not has_float64(device):
        raise ValueError(
            f"the device {device} has no float64, which the small factorisations need; pass "
            'device="cpu" to a solver, or move the data with .to(device="cpu")'
        )


def send(x: Tensor, device: torch.device) -> Tensor:
    """Copy to a device, and from the host without waiting for the work that is queued there."""
    if x.device.type != "cpu" or device.type == "cpu" or not is_concrete(x):
        return x.to(device)
    if device.type == "cuda" and x.nbytes <= _MOST_PINNED_BYTES and not x.requires_grad:
        x = torch.empty(x.shape, dtype=x.dtype, device="cpu", pin_memory=True).copy_(x)
    return x.to(device, non_blocking=True)


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    tensor = torch.from_numpy(array)
    return send(tensor if dtype is None else tensor.to(dtype=dtype), device)


def upload_indices(arrays: Sequence[np.ndarray], device: torch.device) -> tuple[Tensor, ...]:
    """Send them in one copy. Each keeps its original, for reading data that is on the host."""
    joined, lengths = torch.from_numpy(np.concatenate(arrays)), list(map(len, arrays))
    originals = joined.split_with_sizes(lengths)
    if device.type == "cpu":
        return originals
    copies = send(joined, device).split_with_sizes(lengths)
    for copy, original in zip(copies, originals):
        vars(copy)["original"] = original
    return copies


def indices_on(device: torch.device, indices: Tensor) -> Tensor:
    """Move indices, without a wait if they came from `upload_indices`."""
    if indices.device == device:
        return indices
    return send(vars(indices).get("original", indices), device)


def constant(make: Callable[..., Tensor], *args: Any, like: Tensor) -> Tensor:
    """A small tensor from a factory such as `torch.eye`, made only once. Do not write to it."""
    if not is_concrete(like) or transforms_active():
        return make(*args, dtype=like.dtype, device=like.device)
    return _constant(make, args, like.dtype, like.device)


@functools.lru_cache(maxsize=256)
def _constant(make: Callable, args: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return make(*args, dtype=dtype, device="cpu").to(device)  # any stream may read it at once


def block_entries(device: torch.device) -> int:
    """Entries per block: cache-sized on a CPU, large enough to hide launches elsewhere."""
    if torch.compiler.is_compiling():
        return 1 << 62  # the compiler fuses the passes, and a loop would only be unrolled
    return 1 << 18 if device.type == "cpu" else 1 << 26


def spans(
    length: int, entries_each: int, device: torch.device, entries: int | None = None
) -> list[slice]:
    """Cut `length` items of `entries_each` entries into even runs, by default of a block each."""
    count = max(1, min(length, -(-length * entries_each // (entries or block_entries(device)))))
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def tiles(
    shape: Sequence[int], device: torch.device, entries: int | None = None
) -> Iterator[tuple[slice, ...]]:
    """Cover an array with tiles, by default of a block each, that are runs in row-major order."""
    axis = 0
    while math.prod(shape[axis + 1 :]) > (entries or block_entries(device)):
        axis += 1
    runs = spans(shape[axis], math.prod(shape[axis + 1 :]), device, entries)
    for leading in itertools.product(*map(range, shape[:axis])):
        for run in runs:
            yield (*(slice(k, k + 1) for k in leading), run)


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate an output. NumPy asks the system for huge pages, which fill far faster."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or torch.compiler.is_compiling() or size < _HUGE_PAGE_BYTES:
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    raw = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return torch.from_numpy(raw[start : start + size]).view(dtype).view(tuple(shape)).detach()
