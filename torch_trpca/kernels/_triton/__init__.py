"""The fused kernels in Triton, each registered under the name of its reference.

No kernel serves a device until it has matched its reference there. After any error or mismatch,
that device uses the references.
"""

import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._backends import missing_for_triton
from .._registry import KERNELS

_PLAIN: tuple[type, ...] = (Tensor, torch.nn.Parameter)
_COPYING, _REALS = {"gather_points", "pooled"}, {torch.float32, torch.float64}

_checked: set[tuple] = set()
_failed: set[torch.device] = set()
_checking = threading.RLock()


def run(name: str, calls: list[tuple]) -> Any:
    """Return the results of these calls of one kernel, or NotImplemented."""
    tensors = list(_tensors(calls))
    device, tracks = tensors[0].device, torch.is_grad_enabled()
    if device in _failed or not all(_is_plain(x, device, tracks) for x in tensors):
        return NotImplemented
    others = (torch.bool, torch.int64, *[torch.uint8] * (name == "foreground"))
    reals = frozenset(x.dtype for x in tensors if x.dtype not in others)
    if not _takes(name, tensors, reals):
        return NotImplemented
    key = (device, reals, *({args[-1] for args in calls} if name == "formula" else [name]))
    try:
        from . import checked  # importing Triton may fail too

        if KERNELS[name].triton is None:
            return NotImplemented
        if key not in _checked:
            with _checking:
                if device in _failed or not checked.check(name, calls, device, reals):
                    return NotImplemented
                _checked.add(key)
        return checked.run(name, calls)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _give_up(device, name, error)
        return NotImplemented


def _tensors(items: Any) -> Iterator[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, tuple | list):
            yield from _tensors(item)


def _is_plain(x: Tensor, device: torch.device, tracks: bool) -> bool:
    followed = tracks and x.requires_grad
    return type(x) in _PLAIN and x.device == device and not (followed or x.is_neg())


def _takes(name: str, tensors: list[Tensor], reals: frozenset) -> bool:
    if name == "formula":  # it may mix precisions, and need not read all that it is given
        return bool(reals) and reals <= _REALS
    of_one_real = len(reals) == 1 and reals <= _REALS
    return (of_one_real or name in _COPYING) and all(x.numel() for x in tensors)


def _give_up(device: torch.device, name: str, error: Exception) -> None:
    with _checking:
        if device in _failed:
            return
        _failed.add(device)
    cause = (str(error).strip().splitlines() or [""])[-1]
    lack = device.type != "cpu" and missing_for_triton()
    remedy = f"Triton needs {lack}: install that" if lack else "Please report it"
    warnings.warn(
        f"the Triton kernel {name} failed on {device} ({type(error).__name__}: {cause}), so "
        f"torch's own operations serve that device from now on, more slowly. {remedy}; "
        "TRPCA_KERNELS=native leaves Triton out",
        stacklevel=2,
    )
