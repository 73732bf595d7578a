"""Keeping matrix products in the precision of their operands."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import torch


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
