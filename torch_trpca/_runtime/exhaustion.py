"""Recognising a lack of memory. This imports no library, since importing one may be what failed."""

import errno
import re

# Allocators, the loader, threads, the driver and CUDA's libraries each fail in their own words.
_SIGNS = re.compile(
    "out of memory|can(no|')t allocate memory|bad_alloc|alloc(ation)?[ _]failed|not enough memory"
    "|failed to map segment|cannot map zero-fill|(start|launch) (new |worker )?thread",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
            return True
        if getattr(error, "errno", None) == errno.ENOMEM or _SIGNS.search(str(error)):
            return True
        error = error.__cause__
    return False
