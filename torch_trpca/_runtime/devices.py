"""What suits a device: block sizes, buffers and uploads."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .tracing import is_concrete

_HUGE_PAGE_BYTES = 1 << 22
_CACHE_LINE_BYTES = 64


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a small array to a device without waiting for the work that is queued there."""
    tensor = torch.from_numpy(array) if dtype is None else torch.from_numpy(array).to(dtype=dtype)
    if device.type == "cpu":
        return tensor
    if device.type == "cuda" and is_concrete(tensor):
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def block_entries(device: torch.device) -> int:
    """Entries per block: cache-sized on a CPU, large enough to hide launches elsewhere."""
    if torch.compiler.is_compiling():
        return 1 << 62  # the compiler fuses the passes, and a loop would only be unrolled
    return 1 << 18 if device.type == "cpu" else 1 << 26


def spans(length: int, entries_each: int, device: torch.device) -> list[slice]:
    """Cut `length` items of `entries_each` entries into even, block-sized runs."""
    count = max(1, min(length, -(-length * entries_each // block_entries(device))))
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def tiles(shape: Sequence[int], device: torch.device) -> Iterator[tuple[slice, ...]]:
    """Cover an array with block-sized tiles that are contiguous in row-major order."""
    axis = 0
    while math.prod(shape[axis + 1 :]) > block_entries(device):
        axis += 1
    runs = spans(shape[axis], math.prod(shape[axis + 1 :]), device)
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
