"""Running a kernel by its name, and comparing it with its reference."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ..._runtime.trees import map_tensors
from .._backends import references_only
from .._examples import EXAMPLES, Draw, differs
from .._registry import KERNELS
from . import (  # noqa: F401  # each registers its kernels
    cur,
    fibers,
    foreground,
    formula,
    image,
    linalg,
    probe,
    regression,
    statistics,
    tucker,
    weighing,
)
from .launch import Declined, execute, together

_FLIPPED = 1e-3  # the share of a formula's entries in which rounding may have turned a comparison


def run(name: str, calls: list[tuple]) -> Any:
    plan = KERNELS[name].triton
    assert plan is not None
    try:
        return execute(together([plan(*args) for args in calls]))
    except Declined:
        return NotImplemented


def check(name: str, calls: list[tuple], device: torch.device, dtypes: frozenset) -> bool:
    """Raise if the kernel differs from its reference on small problems. False if it declines."""
    dtype = torch.float64 if dtypes == {torch.float64} else torch.float32
    draw = Draw(dtype)
    with references_only(), full_precision(torch.device("cpu")):
        if name == "formula":  # as many as are asked for, which saves compiling a second variant
            groups = [[(map_tensors(draw.like, args), *rest) for args, *rest in calls]]
        else:
            groups = [[args] for args in EXAMPLES[name](draw)]
        answers = [[KERNELS[name].reference(*args) for args in group] for group in groups]
    flipped = _FLIPPED if name == "formula" else 0.0
    for group, expected in zip(groups, answers):
        with full_precision(device):
            found = run(name, [_moved(args, device) for args in group])
        if found is NotImplemented:
            return False
        if differs(found, expected, dtype, flipped):
            raise ArithmeticError("its result differs from the reference's")
    return True


def _moved(item: Any, device: torch.device) -> Any:
    if isinstance(item, tuple | list):
        parts = [_moved(part, device) for part in item]
        return getattr(item, "_make", type(item))(parts)
    return item.to(device) if isinstance(item, Tensor) else item
