"""Recognising a lack of memory. This imports no library, since importing one may be what failed."""

import errno
import re
from contextlib import suppress
from pathlib import Path

# Allocators, the loader, threads, the driver and CUDA's libraries each fail in their own words.
_SIGNS = re.compile(
    "out of memory|can(no|')t allocate memory|bad_alloc|alloc(ation)?[ _]failed|not enough memory"
    "|failed to map segment|cannot map zero-fill|(start|launch) (new |worker )?thread",
    re.IGNORECASE,
)
_THREAD_BYTES = 1 << 27  # of address space, for its stack and its heap


def left_of_limit(limit: str, usage: str) -> float:
    """What one of `ulimit`'s limits leaves, by their names in /proc."""
    with suppress(OSError):
        most = re.search(rf"Max {limit}\s+(\d+)", Path("/proc/self/limits").read_text())
        used = re.search(rf"{usage}:\s+(\d+)".encode(), Path("/proc/self/status").read_bytes())
        if most and used:
            return max(0, int(most[1]) - 1024 * int(used[1]))
    return float("inf")


def is_out_of_memory(error: BaseException) -> bool:
    code = getattr(error, "errno", None)
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    if code == errno.ENOMEM or _SIGNS.search(str(error)):
        return True
    # At the limit, codecs and extensions also fail without saying why.
    vague = code == errno.EAGAIN or type(error).__name__ in ("ExternalError", "SystemError")
    if vague and left_of_limit("address space", "VmPeak") < _THREAD_BYTES:
        return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)
