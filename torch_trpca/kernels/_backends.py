"""Choosing what runs a fused kernel: its torch reference, or a back end's version of it."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

from .._runtime.tracing import transforms_active
from ._native import builds

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_forced: list[str] = []


@functools.cache
def _build_in_use() -> str | None:
    wanted = _forced[-1] if _forced else os.environ.get("TRPCA_KERNELS", "").strip().lower()
    if wanted == "torch":
        return None
    if _forced and wanted in builds():
        return wanted
    if wanted not in ("", "native"):
        raise ValueError(
            f"TRPCA_KERNELS={wanted} names no back end that this version has; set it to native or "
            "torch, or unset it"
        )
    if wanted and not builds():
        raise ValueError(
            "TRPCA_KERNELS=native, but the C++ kernels were not built or do not load; install a "
            "C++ compiler (g++ or clang++) and then this package again, or unset TRPCA_KERNELS"
        )
    return next(iter(builds()), None)


def backend_in_use() -> str:
    """Describe what runs the fused kernels on a CPU."""
    if build := _build_in_use():
        return f"native ({build})"
    return "torch" if builds() else "torch (the C++ kernels were not built)"


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Force "torch", "native" or one native build on all threads, for tests and benchmarks."""
    _forced.append(backend)
    _build_in_use.cache_clear()
    try:
        yield
    finally:
        _forced.pop()
        _build_in_use.cache_clear()


def try_fused(name: str, *args: Any) -> Any:
    """Run the back end's kernel, or return NotImplemented.

    It declines other devices and dtypes, subclasses of Tensor, and what autograd is following.
    """
    if torch.compiler.is_compiling() or transforms_active() or not (build := _build_in_use()):
        return NotImplemented
    return getattr(builds()[build], name)(*args)


def fused(reference: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark a function as the reference of the kernel of its name. Pass arguments by position."""
    name = reference.__name__

    @functools.wraps(reference)
    def call(*args: Any) -> Any:
        found = try_fused(name, *args)
        return reference(*args) if found is NotImplemented else found  # type: ignore[call-arg]

    return call  # type: ignore[return-value]
