"""Every fused kernel by its name: where the references and the back ends meet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable)


@dataclass
class Kernel:
    """Its version in a C++ build, if it has one, is the function of the same name."""

    reference: Callable
    triton: Callable | None = None  # yields its launches, and returns its result


KERNELS: dict[str, Kernel] = {}

# What imports every kernel, and so is imported only when it is needed: "triton" runs
# `(name, calls)` or declines, and "check" compares `(name, kernel)` with its reference.
RUNNERS: dict[str, Callable[[str, Any], Any]] = {}


def register(reference: Function) -> Function:
    KERNELS[reference.__name__] = Kernel(reference)
    return reference


def triton_version_of(reference: Callable) -> Callable[[Function], Function]:
    def add(plan: Function) -> Function:
        KERNELS[reference.__name__].triton = plan
        return plan

    return add
