"""Refusing at once what cannot fit in memory."""

import os
import re
from contextlib import suppress
from pathlib import Path

import torch

_WORTH_ASKING = 1 << 28
_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")


def readable_size(size: float) -> str:
    power = min((len(str(int(size))) - 1) // 3, len(_UNITS) - 1)
    return f"{size / 1000**power:,.{1 if power else 0}f} {_UNITS[power]}"


def available_memory() -> float:
    """What this process could still take, swap included, within its container's limit."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        free = re.findall(r"(?:MemAvailable|SwapFree):\s+(\d+)", Path("/proc/meminfo").read_text())
        limits = [1024 * sum(map(int, free))] if len(free) == 2 else limits
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(size: int, device: torch.device | str, what: str, remedy: str) -> None:
    """A GPU's allocator fails at once by itself, where a host's would swap or be killed."""
    if size < _WORTH_ASKING or torch.compiler.is_compiling() or torch.device(device).type != "cpu":
        return
    if size > (available := available_memory()):
        raise MemoryError(
            f"{what} needs about {readable_size(size)} of memory, and {readable_size(available)} "
            f"is available; {remedy}"
        )
