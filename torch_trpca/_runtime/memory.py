"""Refusing at once what cannot fit in memory."""

import os
import re
from contextlib import suppress
from pathlib import Path

import torch

from .exhaustion import left_of_limit

_WORTH_ASKING = 1 << 28
_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
_CGROUP = Path("/sys/fs/cgroup")
# For its versions 2 and 1. The usage counts cached files, which give way.
_CONTAINER_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def readable_size(size: float) -> str:
    power = min((len(str(int(size))) - 1) // 3, len(_UNITS) - 1)
    return f"{size / 1000**power:,.{1 if power else 0}f} {_UNITS[power]}"


def address_space_left() -> float:
    """Under `ulimit -v`, mapped files count too."""
    return left_of_limit("address space", "VmSize")


def available_memory() -> float:
    """What this process could still take, swap included, within every limit on it."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        free = re.findall(r"(?:MemAvailable|SwapFree):\s+(\d+)", Path("/proc/meminfo").read_text())
        limits = [1024 * sum(map(int, free))] if len(free) == 2 else limits
    for folder, limit, usage, prefix in _CONTAINER_FILES:
        with suppress(OSError, ValueError):
            limits.append(int((_CGROUP / folder / limit).read_text()))
            used, counts = ((_CGROUP / folder / n).read_text() for n in (usage, "memory.stat"))
            cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", counts, re.MULTILINE)
            limits.append(max(0, limits[-1] - int(used) + sum(map(int, cached))))
    return min(*limits, address_space_left(), left_of_limit("data size", "VmData"))


def has_memory(size: int, device: torch.device) -> bool:
    """Whether so many more bytes fit on a device. Only a CPU's and CUDA's can be asked."""
    if size < _WORTH_ASKING or device.type not in ("cpu", "cuda"):
        return True
    if device.type == "cpu":
        return size <= available_memory()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return size <= torch.cuda.mem_get_info(device)[0] + cached


def require_memory(size: int, device: torch.device | str, what: str, remedy: str) -> None:
    """A GPU's allocator fails at once by itself, where a host's would swap or be killed."""
    if torch.compiler.is_compiling() or size < _WORTH_ASKING or torch.device(device).type != "cpu":
        return
    if size > (available := available_memory()):
        raise MemoryError(
            f"{what} needs about {readable_size(size)} of memory, and {readable_size(available)} "
            f"is available; {remedy}"
        )
