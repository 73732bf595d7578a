"""Running plain Python while the compiler traces.

Importing this module imports the compiler, so it is imported only from traced code.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch


@torch.compiler.assume_constant_result
def as_constant(function: Callable, *arguments: Any) -> Any:
    return function(*arguments)


def outside_any_trace(function: Callable, *arguments: Any) -> Any:
    """`torch.export` runs Python under modes that record it, and another thread has none."""
    if not torch.compiler.is_exporting():
        return function(*arguments)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()
