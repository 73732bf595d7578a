"""Compiling a solver's steps from inside its Python loop."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .devices import spans
from .trees import map_tensors

Backend = str | Callable
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_backend: ContextVar[Backend | None] = ContextVar("backend", default=None)
_MOST_VARIANTS = 64  # of one function, over all of a program's solvers and shapes
_FUSED_BLOCKS = 4
_LEAST_ROWS = 64  # keeps a block on a CPU to 4096 columns, beyond which Inductor sums far slower
_INDUCTOR: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # multiply-add
_ONE_PASS = {"realize_reads_threshold": 64, "realize_opcount_threshold": 200}


def current_backend() -> Backend | None:
    return _backend.get()


@contextmanager
def fusing(backend: Backend | None) -> Iterator[None]:
    """Run `fusable` functions compiled by this backend."""
    if backend is None:
        yield
        return
    token = _backend.set(backend)
    try:
        with torch._dynamo.config.patch(recompile_limit=_MOST_VARIANTS, specialize_float=True):
            yield
    finally:
        _backend.reset(token)


def fusable(
    *, dynamic: bool
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Mark a pure function to be compiled under `fusing`, unless autograd is recording.

    A `dynamic` one is compiled once for all sizes, which suits blocks of a larger array.
    """

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.lru_cache(maxsize=8)
        def compiled(backend: Backend) -> Callable[..., Returned]:
            options = _INDUCTOR | (_ONE_PASS if dynamic else {}) if backend == "inductor" else None
            return torch.compile(function, backend=backend, dynamic=dynamic, options=options)

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
            if torch.compiler.is_compiling() or _backend.get() is None or torch.is_grad_enabled():
                return function(*args, **kwargs)
            # The compiler would make a second variant for tensors that could take a gradient.
            return compiled(_backend.get())(*map_tensors(Tensor.detach, args), **kwargs)

        return call

    return decorate


def fused_spans(length: int, entries_each: int, device: torch.device) -> list[slice]:
    """`spans` for a `fusable` function: compiled, it makes one pass, and costs more to call."""
    if not torch.compiler.is_compiling() and _backend.get() and not torch.is_grad_enabled():
        entries_each = max(-(-entries_each // _FUSED_BLOCKS), min(entries_each, _LEAST_ROWS))
    return spans(length, entries_each, device)


def materialize(x: Tensor) -> Tensor:
    """Have a compiler compute x once, rather than again for each entry of a larger array."""
    if not torch.compiler.is_compiling():
        return x
    x = x.contiguous()
    return x.as_strided(x.shape, x.stride())
