"""Keeping matrix products in the precision of their operands."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import torch

_BACKENDS = ("cuda", "mkldnn")

# torch's older setting, and each back end's own, which is "none" where it is inherited.
_Settings = tuple[str, dict[str, str]]


def full_precision(device: torch.device) -> AbstractContextManager:
    """Suspend autocast and TF32, which would leave matrix products three digits at most."""
    if torch.compiler.is_compiling():  # a graph cannot switch TF32
        return torch.autocast(device.type, enabled=False)
    return _full_precision(device)


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        _SUSPENSION.begin("cuda" if device.type == "cuda" else "mkldnn")
        stack.callback(_SUSPENSION.end)
        yield


class _Suspension:
    """The settings belong to the process, so the last thread to finish restores them."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._saved: _Settings | None = None

    def begin(self, backend: str) -> None:
        with self._lock:
            if _get(backend, "matmul") in ("tf32", "bf16"):
                self._saved = _switch_off()
            self._holders += 1

    def end(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders or self._saved is None:
                return
            (older, own), self._saved = self._saved, None
            if all(_get(backend, "matmul") == "ieee" for backend in own):  # else they were set anew
                torch.set_float32_matmul_precision(older)
                for backend, precision in own.items():
                    _set(backend, "matmul", precision)


_SUSPENSION = _Suspension()

# The public properties do not reach every level that a setting is inherited from.
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


def _switch_off() -> _Settings:
    """Set the older setting too: torch refuses to read either while the two disagree."""
    own = {backend: _own_precision(backend) for backend in _BACKENDS}
    for backend in _BACKENDS:
        _set(backend, "matmul", "ieee")
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return older, own


def _own_precision(backend: str) -> str:
    """Reading a level gives what it inherits, unless those above it are cleared for a moment."""
    with ExitStack() as stack:
        for level in (("generic", "all"), (backend, "all")):
            stack.callback(_set, *level, _get(*level))
            _set(*level, "none")
        return _get(backend, "matmul")
