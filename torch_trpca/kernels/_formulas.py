"""Running a function of entrywise torch operations as one kernel.

The function is its own reference. It is called once on stand-ins, which note its steps.
"""

import functools
import math
import struct
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from ._backends import try_at_once, try_fused
from ._registry import KERNELS, Kernel

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# In the order of the C++ kernel's. The last six write a result.
REDUCTIONS = ("sum", "mean", "amax")
_OPERATIONS = (
    *("input", "constant", "add", "sub", "mul", "div", "maximum", "minimum", "lt", "le", "eq"),
    *("where", "abs", "sqrt", "exp", "log", "real", "flag", "integer", *REDUCTIONS),
)
_STEP = struct.Struct("iiiid")


def formula(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Fuse a function whose tensors all broadcast to one shape. Pass arguments by position.

    The first is a tensor. The others may also be numbers, or named tuples of both; or None, True
    or False, on which alone it may branch. It returns a tensor or a tuple of them. Each has that
    common shape, or is a last `sum`, `mean` or `amax` over all axes from some axis on. Anything
    else raises a TypeError.
    """
    programs: dict[tuple, Program] = {}

    def program_for(args: tuple) -> Program:
        # What a program depends on. A tensor's order is negated, to differ from True and False.
        kinds = tuple(
            [~a.ndim if isinstance(a, Tensor) else a if type(a) is bool else type(a) for a in args]
        )
        return programs.get(kinds) or programs.setdefault(kinds, Program(function, args))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not torch.compiler.is_compiling():
            program = program_for(args)
            if (found := try_fused("formula", args, program.code, program)) is not NotImplemented:
                return program.restore(found)
        return function(*args)  # type: ignore[call-arg]

    def at_once(calls: list[tuple]) -> Any:
        own = list(map(program_for, calls))
        found = try_at_once("formula", [(args, p.code, p) for args, p in zip(calls, own)])
        return found if found is NotImplemented else [p.restore(f) for p, f in zip(own, found)]

    vars(call)["at_once"] = at_once
    return call  # type: ignore[return-value]


KERNELS[formula.__name__] = Kernel(lambda args, _, program: program.function(*args))


class Program:
    """A function's steps, for arguments of some kinds.

    Attributes:
        steps: each an operation and the numbers of earlier steps, or a constant, or an input: its
            argument, its field or -1, and the bits of its new axes.
        outputs: how each is written, its step, and the first axis that is reduced.
        code: both, packed for the C++ kernel.
        restore: gives a back end's results the function's own type.
    """

    def __init__(self, function: Callable, args: tuple) -> None:
        steps: dict[tuple, int] = {}

        def term(arg: Any, place: int, field: int) -> _Term:
            return _Term(steps, ("input", place, field, 0), getattr(arg, "ndim", 0))

        def stand_in(arg: Any, place: int) -> Any:
            if hasattr(arg, "_fields"):
                return arg._make(term(part, place, field) for field, part in enumerate(arg))
            return arg if arg is None or type(arg) is bool else term(arg, place, -1)

        found = function(*[stand_in(arg, place) for place, arg in enumerate(args)])
        terms = found if isinstance(found, tuple) else [found]
        if len({t.order for t in terms}) > 1 or any(t.written_as == "flattened" for t in terms):
            raise TypeError("a formula's results must all have its common shape, or reduce it")
        self.outputs = [(t.written_as, t.number, t.axis) for t in terms]
        self.function, self.steps = function, list(steps)
        self.code = b"".join(
            _STEP.pack(
                _OPERATIONS.index(name), *((0, 0, 0, *rest) if name == "constant" else (*rest, 0))
            )
            for name, *rest in [*steps, *((*output, 0) for output in self.outputs)]
        )
        self.restore = getattr(type(found), "_make", lambda results: results)


def _operation(name: str, written_as: str = "real", swapped: bool = False) -> Any:
    def apply(self: "_Term", *others: Any) -> "_Term":
        numbers = list(map(self._number_of, (self, *others)))[:: -1 if swapped else 1]
        order = max(term.order for term in (self, *others) if isinstance(term, _Term))
        return _Term(self._steps, (name, *(numbers * 3)[:3]), order, written_as)

    return apply


def _reduction(name: str) -> Any:
    def apply(self: "_Term", axes: int | tuple[int, ...]) -> "_Term":
        self._require_unfinished(flattened=True)
        order = self.axis + 1 if self.written_as == "flattened" else self.order
        chosen = sorted(axis % order for axis in ((axes,) if isinstance(axes, int) else axes))
        if chosen != list(range(chosen[0], order)):
            raise TypeError("a formula can reduce only its last axes")
        return _Term(self._steps, self._step, self.order, name, chosen[0])

    return apply


class _Term:
    """A value in a formula, with those of Tensor's methods that formulas use. Flags are 0 or 1."""

    def __init__(
        self,
        steps: dict[tuple, int],
        step: tuple,
        order: int = 0,
        written_as: str = "real",
        axis: int = 0,
    ) -> None:
        self._steps, self._step = steps, step
        self.order, self.written_as, self.axis = order, written_as, axis

    @property
    def number(self) -> int:
        """Its place among the steps, which it joins when it is first used."""
        return self._steps.setdefault(self._step, len(self._steps))

    def _require_unfinished(self, flattened: bool = False) -> None:
        if self.written_as in (*REDUCTIONS, "integer"):
            raise TypeError("a reduction or long() must be a formula's last step")
        if self.written_as == "flattened" and not flattened:
            raise TypeError("a formula can flatten only just before a reduction")

    def _number_of(self, other: Any) -> int:
        if not isinstance(other, _Term):
            return _Term(self._steps, ("constant", float(other))).number
        other._require_unfinished()
        return other.number

    def _written_as(self, kind: str, axis: int = 0) -> "_Term":
        self._require_unfinished()
        return _Term(self._steps, self._step, self.order, kind, axis)

    def __getattr__(self, name: str) -> Any:
        raise TypeError(f"a formula cannot use {name}; compute it outside")

    def __bool__(self) -> bool:
        raise TypeError("a formula can branch only on None, True and False")

    def __getitem__(self, index: Any) -> "_Term":
        """New axes for an argument, as in `x[:, None]`."""
        self._require_unfinished()
        index = index if isinstance(index, tuple) else (index,)
        is_argument = self._step[0] == "input" and not self._step[3]
        if not is_argument or any(item is not None and item != slice(None) for item in index):
            raise TypeError("a formula can only give its arguments new axes")
        axes = sum(1 << axis for axis, item in enumerate(index) if item is None)
        return _Term(self._steps, (*self._step[:3], axes), self.order + axes.bit_count())

    __add__ = __radd__ = _operation("add")
    __mul__ = __rmul__ = _operation("mul")
    __sub__, __rsub__ = _operation("sub"), _operation("sub", swapped=True)
    __truediv__, __rtruediv__ = _operation("div"), _operation("div", swapped=True)
    __lt__, __gt__ = _operation("lt", "flag"), _operation("lt", "flag", swapped=True)
    __le__, __ge__ = _operation("le", "flag"), _operation("le", "flag", swapped=True)
    __and__, __or__ = _operation("mul", "flag"), _operation("maximum", "flag")
    __eq__ = _operation("eq", "flag")
    maximum = clamp_min = _operation("maximum")
    minimum = clamp_max = _operation("minimum")
    abs, sqrt, exp, log = map(_operation, ("abs", "sqrt", "exp", "log"))
    sum, mean, amax = map(_reduction, REDUCTIONS)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __invert__(self) -> "_Term":
        return self == 0

    def __neg__(self) -> "_Term":
        return self * -1

    def __pow__(self, power: Any) -> "_Term":
        if power != 0.5 and not (isinstance(power, int) and power > 0):
            raise TypeError("a formula's powers are 0.5 or positive integers")
        return self.sqrt() if power == 0.5 else functools.reduce(_Term.__mul__, [self] * power)

    def square(self) -> "_Term":
        return self * self

    def clamp(self, low: Any, high: Any) -> "_Term":
        return self.maximum(low).minimum(high)

    def where(self, condition: "_Term", other: Any) -> "_Term":
        return _operation("where")(condition, self, other)

    def isfinite(self) -> "_Term":
        return self.abs() < math.inf

    def detach(self) -> "_Term":
        return self

    def to(self, like: "_Term") -> "_Term":
        if not isinstance(like, _Term):
            raise TypeError("a formula can convert only to the type of another tensor")
        return self._written_as("real")

    def bool(self) -> "_Term":
        return self != 0

    def long(self) -> "_Term":
        return self._written_as("integer")

    def flatten(self, axis: int) -> "_Term":
        return self._written_as("flattened", axis)
