"""Launching kernels, alone or side by side.

A kernel is a function of its block's number and of one member's matrices. The entry point that
Triton compiles is written around it here. It takes only pointers and 64-bit integers, on whose
values nothing is specialised, so no offset can overflow and no new shape compiles anything.
"""

import functools
import linecache
import logging
import struct
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from . import tiles

TILE = 1024  # entries; four for each thread
_LONGEST_LOOP = 512  # tiles
_MOST_PARAMETERS = 500  # CUDA allows 4 kB
_MOST_PROGRAMS = (1 << 31) - 1
_DOUBLE, _BITS = struct.Struct("d"), struct.Struct("q")

_started: set = set()
_listening = threading.Lock()


class Declined(Exception):
    """The call is left to the reference."""


class Address(NamedTuple):
    """A tensor that the kernel gets as a bare pointer."""

    tensor: Tensor


class Launch(NamedTuple):
    variant: tuple  # all that the compiled code depends on
    parameters: list  # the numbers of programs and of blocks come first


Result = TypeVar("Result")

# A fused kernel yields launches that do not depend on each other, and returns its result.
Plan = Generator[list[Launch], None, Result]


def launch(kernel: Any, members: int, blocks: int, *args: Any, **constants: Any) -> list[Launch]:
    """Run so many blocks for each member. Tensors are `(b,)`, `(b, n)` or `(b, m, n)`."""
    if not 0 < members * blocks <= _MOST_PROGRAMS:
        raise Declined
    parameters: list = [members * blocks, blocks]
    forms = tuple([_flatten(arg, members, parameters) for arg in args])
    return [Launch((kernel, forms, tuple(constants.items())), parameters)]


def _flatten(arg: Any, members: int, parameters: list) -> Any:
    """Append an argument's parameters, and return its form."""
    if isinstance(arg, Tensor):
        shape, strides = arg.shape, arg.stride()
        if not 0 < len(shape) < 4 or shape[0] not in (1, members) or 0 in shape:
            raise Declined
        missing = 3 - len(shape)
        parameters += arg, strides[0] if shape[0] > 1 else 0, *(1, 1)[:missing], *shape[1:]
        parameters += *(0, 0)[:missing], *strides[1:]
        return arg.dtype
    if isinstance(arg, int):
        parameters.append(int(arg))
        return int
    if isinstance(arg, float):
        parameters += _BITS.unpack(_DOUBLE.pack(arg))
        return float
    if isinstance(arg, Address):
        parameters.append(arg.tensor)
        return Address, arg.tensor.dtype
    kind = type(arg) if hasattr(arg, "_fields") else tuple
    return kind, *[_flatten(item, members, parameters) for item in arg]


def together(plans: Iterable[Plan[Result]]) -> Plan[list[Result]]:
    """Advance independent plans in step, so that those of one variant share their launches."""
    pending, results = dict(enumerate(plans)), {}
    while pending:
        launches = []
        for place, plan in list(pending.items()):
            try:
                launches += next(plan)
            except StopIteration as end:
                results[place] = end.value
                del pending[place]
        yield launches
    return [results[place] for place in range(len(results))]


def execute(plan: Plan[Result]) -> Result:
    while True:
        try:
            launches = next(plan)
        except StopIteration as end:
            return end.value
        groups: dict[tuple, list[list]] = {}
        for variant, parameters in launches:
            groups.setdefault(variant, []).append(parameters)
        for variant, calls in groups.items():
            most = max(1, _MOST_PARAMETERS // len(calls[0]))
            for some in (calls[first : first + most] for first in range(0, len(calls), most)):
                grid = max(call[0] for call in some), len(some)
                start(_entry_point(variant, len(some)), grid, [p for call in some for p in call])


def start(entry_point: Any, grid: tuple[int, int], parameters: list) -> None:
    device = next(p.device for p in parameters if isinstance(p, Tensor))
    # The interpreter computes with NumPy, which would warn of the lanes that are masked.
    setting = torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore")
    with setting, nullcontext() if entry_point in _started else _announcing():
        entry_point[grid](*parameters, **options())
    _started.add(entry_point)


def options() -> dict[str, Any]:
    # Without contracted multiply-adds, a GPU rounds as the interpreter does.
    common = {"num_warps": 8, "enable_fp_fusion": False}
    # NVIDIA's assembler spills a few registers to reach a round number, unless it is offered all.
    return common if torch.version.hip else common | {"maxnreg": 255}


@contextmanager
def _announcing() -> Iterator[None]:
    """Say so if the block compiles a kernel that was not on disk."""

    def heard(**event: Any) -> None:
        if not event["cache_hit"]:
            _announce()
        if earlier:
            earlier(**event)

    with _listening:
        knobs = triton.knobs.compilation
        earlier, knobs.listener = knobs.listener, heard
        try:
            yield
        finally:
            knobs.listener = earlier


@functools.cache
def _announce() -> None:
    logging.getLogger("torch_trpca").warning(
        "torch_trpca is compiling GPU kernels, which can take a minute. They are kept for later "
        "runs; TRPCA_KERNELS=native runs without them"
    )


@functools.cache
def _entry_point(variant: tuple, calls: int) -> Any:
    """The grid's second axis chooses among the calls' parameters."""
    kernel, forms, constants = variant
    scope, is_pointer = {"kernel": kernel, "Matrix": tiles.Matrix}, [False, False]

    def take(pointer: bool = False) -> str:
        is_pointer.append(pointer)
        return f"v{len(is_pointer) - 1}"

    def expression(form: Any) -> str:
        if isinstance(form, torch.dtype):
            return f"Matrix({take(True)} + member * {', '.join(take() for _ in range(5))})"
        if form is int or form is float:
            return take() + ".to(tl.float64, bitcast=True)" * (form is float)
        kind, *items = form
        if kind is Address:
            return take(True)
        listed = "".join(f"{expression(item)}, " for item in items)
        if kind is tuple:
            return f"({listed})"
        scope[kind.__name__] = kind
        return f"{kind.__name__}({listed})"

    arguments = [*map(expression, forms), *(f"{name}={value!r}" for name, value in constants)]

    def body() -> Iterator[str]:
        for k, pointer in enumerate(is_pointer):
            chosen = f"p0_{k}"
            for call in range(1, calls):
                chosen = f"tl.where(tl.program_id(1) == {call}, p{call}_{k}, {chosen})"
            yield f"v{k} = {chosen}" + ".to(tl.int64)" * (not pointer)
        yield "program = tl.program_id(0).to(tl.int64)"
        yield "if program < v0:"
        yield "    member = program // v1"
        yield f"    kernel(program % v1, {', '.join(arguments)})"

    parameters = [
        f"p{call}_{k}" + ": tl.int64" * (not pointer)
        for call in range(calls)
        for k, pointer in enumerate(is_pointer)
    ]
    every = list(range(len(parameters)))
    return written(f"run{kernel.__name__}", parameters, body(), scope, do_not_specialize=every)


def written(
    name: str, parameters: Sequence[str], body: Iterable[str], scope: dict, **options: Any
) -> Any:
    """Make a Triton function of lines of code. Triton reads its source through `linecache`."""
    lines = [f"def {name}({', '.join(parameters)}):\n", *(f"    {line}\n" for line in body)]
    source = "".join(lines)
    path = f"<torch_trpca {name} {len(linecache.cache)} {id(lines)}>"
    linecache.cache[path] = len(source), None, lines, path
    scope = {"__name__": __name__, "tl": tl, **scope}
    exec(compile(source, path, "exec"), scope)
    return triton.jit(scope[name], **options)


def padded(size: int, most: int, least: int = 4) -> int:
    """The side of a tile that holds so many entries."""
    if size > most:
        raise Declined
    return max(least, 1 << (size - 1).bit_length())


def blocks_of(length: int, size: int) -> int:
    return -(-length // size)


def require_short(length: int, size: int) -> None:
    """One program's long loop leaves the GPU idle, and at that size launches no longer matter."""
    if length > _LONGEST_LOOP * size:
        raise Declined


@functools.cache
def filled(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """What stands in for an absent argument, which would otherwise need a variant of its own."""
    return torch.full((1,), value, dtype=dtype, device=device)
