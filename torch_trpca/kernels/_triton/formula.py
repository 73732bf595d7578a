"""The kernel of `_formulas.py`, written from a formula's steps."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _formulas
from .._formulas import REDUCTIONS, Program
from .._registry import triton_version_of
from . import tiles
from .launch import TILE, Address, Declined, Plan, blocks_of, launch, written

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "divide({}, {})",
    "maximum": "maximum({}, {})",
    "minimum": "minimum({}, {})",
    "lt": "({} < {}).to(real)",
    "le": "({} <= {}).to(real)",
    "eq": "({} == {}).to(real)",
    "where": "tl.where({} != 0, {}, {})",
    "abs": "tl.abs({})",
    "sqrt": "sqrt({})",
    "exp": "tl.exp({})",
    "log": "tl.log({})",
}
_DTYPES = {"flag": torch.bool, "integer": torch.int64}
_HELPERS = ("along", "amax", "divide", "down", "maximum", "minimum", "sqrt")
_MANY_STEPS = 40  # more of them need the registers that further entries would take
_SHORT_ROW, _TILES_PER_RUN = 128, 64


@triton_version_of(_formulas.formula)
def formula(args: tuple, code: bytes, program: Program) -> Plan[Any]:
    inputs = [_input(args, *rest) for name, *rest in program.steps if name == "input"]
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    dtypes, order = {x.dtype for x in tensors}, max(x.ndim for x in tensors)
    real = torch.float64 if torch.float64 in dtypes else torch.float32
    if real not in dtypes or not dtypes <= {torch.float32, real, *_DTYPES.values()}:
        raise Declined
    shape = _common_shape(tensors, order)
    operands = [_operand(x, order) if isinstance(x, Tensor) else float(x) for x in inputs]
    results: dict[int, Tensor] = {}
    reductions: dict[int, list[int]] = {}  # their places among the results, by their first axis
    for place, (name, _, axis) in enumerate(program.outputs):
        if name in REDUCTIONS:
            reductions.setdefault(axis % order, []).append(place)
        else:
            results[place] = tensors[0].new_empty(shape, dtype=_DTYPES.get(name, real))
    entrywise = dict(results)
    for kept, places in reductions.items() or [(0, [])]:
        rows, columns = math.prod(shape[:kept]), math.prod(shape[kept:])
        entries = TILE // 4 if len(program.steps) > _MANY_STEPS else TILE
        width = _SHORT_ROW if places and columns <= _SHORT_ROW else entries
        run = width * (_TILES_PER_RUN if places else 1)
        runs = blocks_of(columns, run)
        totals = {
            place: tensors[0].new_empty((*shape[:kept], runs), dtype=real) for place in places
        }
        outputs = entrywise | totals
        numbers = tuple(not isinstance(x, Tensor) for x in inputs)
        yield launch(
            _kernel(program, numbers, tuple(outputs), order, kept, real == torch.float64),
            1,
            blocks_of(rows, entries // width) * runs,
            *(operands, [Address(x) for x in outputs.values()], shape, rows, columns, run, runs),
            HEIGHT=entries // width,
            WIDTH=width,
        )
        for place, parts in totals.items():
            combine = Tensor.amax if program.outputs[place][0] == "amax" else Tensor.sum
            results[place] = parts[..., 0] if runs == 1 else combine(parts, -1)
        entrywise = {}
    found = tuple(results[place] for place in range(len(results)))
    return found if len(found) > 1 else found[0]


def _input(args: tuple, place: int, field: int, new_axes: int) -> Any:
    x = args[place] if field < 0 else args[place][field]
    for axis in range(new_axes.bit_length()):
        x = x.unsqueeze(axis) if new_axes >> axis & 1 else x
    return x


def _common_shape(tensors: Sequence[Tensor], order: int) -> list[int]:
    shape = [1] * order
    for x in tensors:
        for axis, size in enumerate(x.shape, order - x.ndim):
            if size != 1:
                if shape[axis] not in (1, size):
                    raise Declined
                shape[axis] = size
    return shape


def _operand(x: Tensor, order: int) -> tuple:
    strides = [stride * (size > 1) for size, stride in zip(x.shape, x.stride())]
    return Address(x), *[0] * (order - x.ndim), *strides


@functools.cache
def _kernel(
    program: Program,
    numbers: tuple[bool, ...],
    places: tuple[int, ...],
    order: int,
    kept: int,
    double: bool,
) -> Any:
    """A block takes a run of columns in some rows. Rows are the axes that no reduction removes."""
    outputs = list(enumerate(program.outputs[place] for place in places))
    totals = [(k, name) for k, (name, _, _) in outputs if name in REDUCTIONS]

    def unravelled(index: str, axes: range) -> Iterator[str]:
        for axis in reversed(axes):
            yield f"i{axis} = {index}" + f" % shape[{axis}]" * (axis > axes.start)
            index = f"{index} // shape[{axis}]"

    def before() -> Iterator[str]:
        yield f"real: tl.constexpr = tl.float{64 if double else 32}"
        yield "row, part = down(block // runs * HEIGHT, HEIGHT), block % runs"
        yield "zero = tl.full((HEIGHT, WIDTH), 0, real)"
        yield from unravelled("row", range(kept))
        yield from (f"n{k} = inputs[{k}].to(real)" for k, number in enumerate(numbers) if number)
        for k, name in totals:
            yield f"t{k} = zero" + " - float('inf')" * (name == "amax")
        yield "for first in range(part * run, tl.minimum((part + 1) * run, columns), WIDTH):"

    def loop() -> Iterator[str]:
        yield "column = along(first, WIDTH)"
        yield "place, valid = row * columns + column, (row < rows) & (column < columns)"
        yield from unravelled("column", range(kept, order))
        count = itertools.count()
        for number, (name, *operands) in enumerate(program.steps):
            if name == "constant":
                value = f"tl.full((HEIGHT, WIDTH), float('{operands[0]!r}'), real)"
            elif name != "input":
                value = _EXPRESSIONS[name].format(*(f"s{k}" for k in operands))
            elif numbers[k := next(count)]:
                value = f"zero + n{k}"
            else:
                offset = "".join(f" + i{axis} * inputs[{k}][{axis + 1}]" for axis in range(order))
                value = f"tl.load(inputs[{k}][0] + (0 * place{offset}), valid, 0).to(real)"
            yield f"s{number} = {value}"
        for k, (name, number, _) in outputs:
            if name == "amax":
                yield f"t{k} = tl.where(valid, maximum(t{k}, s{number}), t{k})"
            elif name in REDUCTIONS:
                yield f"t{k} += tl.where(valid, s{number}, 0)"
            else:
                value = f"s{number}" + " != 0" * (name == "flag")
                yield f"tl.store(outputs[{k}] + place, {value}, valid)"

    def after() -> Iterator[str]:
        for k, name in totals:
            value = f"amax(t{k})" if name == "amax" else f"tl.sum(t{k}, 1, keep_dims=True)"
            value = f"divide({value}, columns.to(real))" if name == "mean" else value
            yield f"tl.store(outputs[{k}] + row * runs + part, {value}, row < rows)"

    parameters = "block", "inputs", "outputs", "shape", "rows", "columns", "run", "runs"
    return written(
        "_" + "".join(filter(str.isidentifier, program.function.__name__)).lstrip("_"),
        [*parameters, "HEIGHT: tl.constexpr", "WIDTH: tl.constexpr"],
        [*before(), *(f"    {line}" for line in loop()), *after()],
        {name: getattr(tiles, name) for name in _HELPERS},
    )
