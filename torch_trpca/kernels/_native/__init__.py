"""The fused kernels in C++, each named after the function in `kernels` that is its reference."""

import functools
import importlib
from types import ModuleType

import torch

from ..._runtime.devices import empty

_DTYPES = torch.float32, torch.float64, torch.bool, torch.int64, torch.uint8
_LIKES = {dtype: torch.empty(0, dtype=dtype, device="cpu") for dtype in _DTYPES}


@functools.cache
def builds() -> dict[str, ModuleType]:
    """The builds that are installed and that this processor can run, best first."""
    found = {}
    portable = _load("portable")
    for name in portable.instruction_sets() if portable else ():
        if module := _load(name):
            found[name] = module
    return found


def _load(name: str) -> ModuleType | None:
    try:
        module = importlib.import_module(f"._{name}", __name__)
    except ImportError:
        return None
    allocate = functools.partial(empty, device=torch.device("cpu"))
    module.bind(
        torch.Tensor, *_DTYPES, torch.is_grad_enabled, torch.get_num_threads, allocate, _LIKES
    )
    return module
