"""Every fused kernel by its name: where the references and the back ends meet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable)


@dataclass
class Kernel:
    """The C++ builds have a function of the same name."""

    reference: Callable
    triton: Callable | None = None  # yields its launches, and returns its result


KERNELS: dict[str, Kernel] = {}

# For a back end that is slow to import: what runs `(name, calls)` on it, or declines.
RUNNERS: dict[str, Callable[[str, Any], Any]] = {}


def register(reference: Function) -> Function:
    KERNELS[reference.__name__] = Kernel(reference)
    return reference


def triton_version_of(reference: Callable) -> Callable[[Function], Function]:
    def add(plan: Function) -> Function:
        KERNELS[reference.__name__].triton = plan
        return plan

    return add
