"""Choosing what runs a fused kernel: its torch reference, or a back end's version of it."""

import functools
import importlib
import importlib.util
import os
import shutil
import sysconfig
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .._runtime.tracing import transforms_active
from ._native import builds
from ._registry import RUNNERS, register

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_forced: list[str] = []

# Few machines that test this package can run this build, so each kernel is checked at first use.
_CHECKED_BUILD = "avx512"
_matched: set[str] = set()
_faulty: set[str] = set()


class _Thread(threading.local):
    references_only = False


_thread = _Thread()


class _Choice(NamedTuple):
    build: str | None = None  # of the C++
    triton: str | None = None  # the type of device that it serves


@functools.cache
def _choice() -> _Choice:
    wanted = _forced[-1] if _forced else os.environ.get("TRPCA_KERNELS", "").strip().lower()
    best = next((build for build in builds() if build not in _faulty), None)
    if not wanted:
        return _Choice(best, "cuda")
    if wanted == "torch":
        return _Choice()
    if wanted in builds().keys() - _faulty:
        return _Choice(wanted)
    if wanted == "triton":
        return _Choice(None, "cpu") if _interprets() else _Choice(best, "cuda")
    if wanted != "native" and wanted not in _faulty:
        raise ValueError(
            f"TRPCA_KERNELS={wanted} names no back end that runs here; set it to "
            f"{', '.join([*builds(), 'triton'])}, native or torch, or unset it"
        )
    if best is None:
        raise ValueError(
            "TRPCA_KERNELS=native, but the C++ kernels were not built or do not load; install a "
            "C++ compiler (g++ or clang++) and then this package again, or unset TRPCA_KERNELS"
        )
    return _Choice(best)


def _interprets() -> bool:
    """Whether Triton, which has been asked for, runs on the CPU."""
    if not _has_triton():
        raise ValueError(
            "TRPCA_KERNELS=triton, but Triton is not installed; run pip install triton, or unset "
            "TRPCA_KERNELS"
        )
    interprets = importlib.import_module("triton").knobs.runtime.interpret
    if not (interprets or torch.cuda.is_available()):
        raise ValueError(
            "TRPCA_KERNELS=triton, but torch finds no GPU; unset it, or set TRITON_INTERPRET=1 to "
            "run the kernels slowly on the CPU"
        )
    return interprets


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def missing_for_triton() -> str | None:
    """What this machine lacks for the small C module that Triton builds to reach the driver."""
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "a C compiler (gcc or clang)"
    folders = {sysconfig.get_path("include"), sysconfig.get_config_var("INCLUDEPY")}
    if not any(Path(folder, "Python.h").exists() for folder in folders if folder):
        return "Python's headers (python3-dev)"
    return None


def backend_in_use() -> str:
    """Describe what runs the fused kernels."""
    build, triton = _choice()
    if triton == "cpu":
        return "triton (interpreted)"
    on_cpu = "torch" if builds() else "torch (the C++ kernels were not built)"
    on_cpu = f"native ({build})" if build else on_cpu
    if not torch.cuda.is_available():
        return on_cpu
    if not (triton and _has_triton()):
        return f"{on_cpu}, and torch on CUDA"
    if lack := missing_for_triton():
        return f"{on_cpu}, and torch on CUDA, for lack of {lack}"
    return f"{on_cpu}, and triton on CUDA"


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Force a back end or one native build on all threads, for tests and benchmarks."""
    _forced.append(backend)
    _choice.cache_clear()
    try:
        yield
    finally:
        _forced.pop()
        _choice.cache_clear()


@contextmanager
def references_only() -> Iterator[None]:
    """Use no back end on this thread."""
    before, _thread.references_only = _thread.references_only, True
    try:
        yield
    finally:
        _thread.references_only = before


def try_fused(name: str, *args: Any) -> Any:
    """Run the back end's kernel, or return NotImplemented.

    It declines other devices and dtypes, subclasses of Tensor, and what autograd is following.
    """
    if is_compiling() or transforms_active() or _thread.references_only:
        return NotImplemented
    build = _choice().build
    native = build and getattr(builds()[build], name, None)
    if native and (found := native(*args)) is not NotImplemented:
        trusted = name in _matched or build != _CHECKED_BUILD or _matches(name, build)
        return found if trusted else try_fused(name, *args)
    found = try_at_once(name, [args])
    return found if found is NotImplemented else found[0]


def _matches(name: str, build: str) -> bool:
    """Compare a kernel with its reference. If they differ, give up its build."""
    if RUNNERS["check"](name, getattr(builds()[build], name)):
        _matched.add(name)
        return True
    _faulty.add(build)
    _choice.cache_clear()
    other = _choice().build
    warnings.warn(
        f"the {build} build of the kernel {name} differs from its reference, so the {other} build "
        f"serves from now on. Please report it; TRPCA_KERNELS={other} avoids this warning",
        stacklevel=2,
    )
    return False


def try_at_once(name: str, calls: Sequence[tuple]) -> Any:
    """Run several calls of a Triton kernel together. Return their results, or NotImplemented."""
    if is_compiling() or not (calls and _is_for_triton(calls)):
        return NotImplemented
    if transforms_active() or _thread.references_only:
        return NotImplemented
    return RUNNERS["triton"](name, calls)


def _is_for_triton(first: Any) -> bool:
    while isinstance(first, tuple | list):
        first = first[0]
    if not isinstance(first, Tensor):
        return False
    return ("cpu" if first.is_cpu else first.device.type) == _choice().triton and _has_triton()


def fused(reference: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark a function as the reference of the kernel of its name. Pass arguments by position."""
    name = register(reference).__name__

    @functools.wraps(reference)
    def call(*args: Any) -> Any:
        found = try_fused(name, *args)
        return reference(*args) if found is NotImplemented else found  # type: ignore[call-arg]

    vars(call)["at_once"] = functools.partial(try_at_once, name)
    return call  # type: ignore[return-value]


def side_by_side(kernel: Callable[..., Returned], calls: Iterable[tuple]) -> list[Returned]:
    """Call a fused kernel or a formula with each of these arguments: on a GPU, in one launch."""
    calls = list(calls)
    at_once = calls and not is_compiling() and _is_for_triton(calls)
    found = vars(kernel)["at_once"](calls) if at_once else NotImplemented
    return [kernel(*args) for args in calls] if found is NotImplemented else found
