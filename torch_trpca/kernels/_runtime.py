"""What the device and the execution mode allow: block sizes, buffers and precision."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

_HUGE_PAGE_BYTES = 1 << 22
_CACHE_LINE_BYTES = 64
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def is_concrete(x: Tensor) -> bool:
    """Whether the host may read x's values: false while tracing and on fake devices."""
    return not (torch.compiler.is_compiling() or x.is_meta or type(x).__name__ == "FakeTensor")


def is_transformed(x: Tensor) -> bool:
    """Whether `torch.func` or forward-mode autograd follows x."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or forward_ad.unpack_dual(x).tangent is not None


def is_plain(*tensors: Tensor) -> bool:
    """Whether nothing records operations on these tensors, so `out=` buffers are safe."""
    return all(
        is_concrete(x)
        and not (x.requires_grad and torch.is_grad_enabled())
        and not is_transformed(x)
        for x in tensors
    )


def as_signed(x: Tensor) -> Tensor:
    """View a wide unsigned tensor's bits as signed, since torch can do little with such tensors."""
    return x.view(_SIGNED[x.dtype]) if x.dtype in _SIGNED else x


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a small array to a device without waiting for the work that is queued there."""
    tensor = torch.from_numpy(array).to(dtype=dtype)
    if device.type == "cuda" and is_concrete(tensor):
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def untracked() -> AbstractContextManager:
    """Skip autograd's bookkeeping, a sixth of the cost of a small operation. For plain tensors.

    Unlike `inference_mode`, this leaves results that the caller can use in autograd later.
    """
    return getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)()


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per member, `(b,)`, to broadcast against `(b, …)`."""
    return values.view(-1, *[1] * (like.ndim - 1))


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


def full_precision(device: torch.device) -> AbstractContextManager:
    """Suspend autocast and TF32, which would leave matrix products three digits at most."""
    if torch.compiler.is_compiling():  # a graph cannot switch TF32
        return torch.autocast(device.type, enabled=False)
    return _full_precision(device)


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        matmul = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
        if matmul.fp32_precision in ("tf32", "bf16"):
            stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            matmul.fp32_precision = "ieee"
        yield
