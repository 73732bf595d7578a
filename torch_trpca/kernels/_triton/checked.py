"""Running a kernel by its name, and comparing it with its reference."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ..._runtime.trees import leaves, map_tensors
from .._backends import references_only
from .._registry import KERNELS
from . import (  # noqa: F401  # each registers its kernels
    cur,
    examples,
    fibers,
    formula,
    image,
    linalg,
    regression,
    statistics,
    tucker,
    weighing,
)
from .launch import Declined, execute, together

_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-8}  # of a result's largest entry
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
    draw = examples.Draw(dtype)
    with references_only(), full_precision(torch.device("cpu")):
        if name == "formula":  # as many as are asked for, which saves compiling a second variant
            groups = [[(map_tensors(draw.like, args), *rest) for args, *rest in calls]]
        else:
            groups = [[args] for args in examples.EXAMPLES[name](draw)]
        answers = [[KERNELS[name].reference(*args) for args in group] for group in groups]
    flipped = _FLIPPED if name == "formula" else 0.0
    for group, expected in zip(groups, answers):
        with full_precision(device):
            found = run(name, [_moved(args, device) for args in group])
        if found is NotImplemented:
            return False
        for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
            if _share_wrong(ours.cpu(), theirs, _TOLERANCE[dtype]) > flipped:
                raise ArithmeticError("its result differs from the reference's")
    return True


def _moved(item: Any, device: torch.device) -> Any:
    if isinstance(item, tuple | list):
        parts = [_moved(part, device) for part in item]
        return getattr(item, "_make", type(item))(parts)
    return item.to(device) if isinstance(item, Tensor) else item


def _share_wrong(found: Tensor, expected: Tensor, tolerance: float) -> float:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return 1.0
    size = float(expected.double().nan_to_num(0, 0, 0).abs().max())
    close = found.double().isclose(expected.double(), 0, tolerance * size, equal_nan=True)
    return int((~close).sum()) / close.numel()
