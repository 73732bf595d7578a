"""Running plain Python while the compiler traces.

Importing this module imports the compiler, so it is imported only from traced code.
"""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def as_constant(function: Callable, *arguments: Any) -> Any:
    return function(*arguments)
