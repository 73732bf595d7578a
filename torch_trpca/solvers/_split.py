"""Computing a fit's two parts as dense arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import empty, tiles
from .._runtime.memory import require_memory
from .._runtime.tracing import can_write_in_place, is_concrete
from ..kernels._formulas import formula
from ..tensors._factorized import FactorizedTensor
from ..tensors._finite import NonFiniteError
from ..tensors._labelled import is_frame
from ..tensors._overlap import overlap, repeats_entries
from ..tensors._source import Source
from ..tensors._stored import boxes, cell_shape, is_stored
from ._verdict.audit import Fault, Verdict


def split(model: FactorizedTensor, verdict: Verdict, source: Source) -> tuple[Tensor, Tensor]:
    shape = model.shape
    size = 2 * math.prod(shape) * model.dtype.itemsize
    require_memory(size, source.device, "split", "pass out=, with two arrays on disk")
    if is_stored(source.array):
        out = [empty(shape, model.dtype, source.device) for _ in range(2)]
        return split_into(model, verdict, source, out)
    low_rank = model.to(source.device).to_dense()
    threshold = thresholds(verdict, model.shape, source.device)
    if not source.tracked and can_write_in_place(low_rank):
        sparse = empty(shape, low_rank.dtype, source.device)
        for index in tiles(shape, source.device):
            values, observed = source.tile(index)
            sparse[index] = _outliers(values, low_rank[index], threshold(index), observed)
    else:
        values, observed = source.tile((slice(None),))
        sparse = _outliers(values.to(low_rank.dtype), low_rank, threshold(()), observed)
    _require_finite(source, verdict)
    return low_rank, sparse


def _require_finite(source: Source, verdict: Verdict) -> None:
    """Unless the solver has met those entries too, and given NaN for them."""
    try:
        source.require_finite()
    except NonFiniteError:
        if not (verdict.fault == Fault.DIVERGED).any():
            raise


@torch.no_grad()
def split_into(
    model: FactorizedTensor, verdict: Verdict, source: Source, out: Sequence[Any]
) -> tuple[Any, Any]:
    low_rank, threshold = model.to(source.device), thresholds(verdict, model.shape, source.device)
    # Writing part of a chunk costs the most, and reading part of one the next most.
    arrays = [
        array
        for array in (*out, source.array)
        if getattr(array, "chunks", None) and is_stored(array)
    ]
    for box in boxes(source.full_shape, cell_shape((arrays or out)[0])):
        values, observed = source.tile(box)
        source.require_finite()
        fitted = low_rank[box]
        parts = fitted, _outliers(values, fitted, threshold(box), observed)
        for target, part in zip(out, parts):
            target[box] = part if isinstance(target, Tensor) else part.cpu().numpy()
    return out[0], out[1]


def thresholds(
    verdict: Verdict, full_shape: Sequence[int], device: torch.device
) -> Callable[[tuple[slice, ...]], Tensor]:
    """Return the function that gives the least size of an outlier in a tile."""
    level, scales = verdict.threshold.to(device), verdict.slice_scales.to(device)
    batch, shape = level.shape, full_shape[level.ndim :]
    level = level.reshape(batch + (1,) * len(shape))
    parts = [level]
    if not is_concrete(scales) or (scales != 1).any():
        for mode, scale in enumerate(scales.split(shape, -1)):
            along = [size if axis == mode else 1 for axis, size in enumerate(shape)]
            parts.append(scale.reshape(*batch, *along))

    def in_tile(index: tuple[slice, ...]) -> Tensor:
        cuts = [tuple(s if n > 1 else slice(None) for s, n in zip(index, p.shape)) for p in parts]
        return functools.reduce(torch.mul, [part[cut] for part, cut in zip(parts, cuts)])

    return in_tile


@formula
def _outliers(values: Tensor, fitted: Tensor, threshold: Tensor, observed: Tensor | None) -> Tensor:
    error = values - fitted
    kept = error.abs() > threshold
    return error * (kept if observed is None else kept & observed)


def checked_outputs(out: Any, shape: Sequence[int], x: Any) -> Sequence[Any]:
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise TypeError("out must be a pair of arrays, for the low-rank part and the outliers")
    for array in out:
        if is_frame(array):
            raise TypeError("a DataFrame cannot be filled in place; drop out to get two new ones")
        if tuple(getattr(array, "shape", ())) != tuple(shape) or "float" not in str(
            getattr(array.dtype, "name", array.dtype)
        ):
            raise ValueError(f"each array in out must have shape {tuple(shape)} and a float dtype")
        if isinstance(array, np.ndarray) and not array.flags.writeable:
            raise ValueError('an array in out is read-only; open it with mode "r+" or "w+"')
        if repeats_entries(array):
            raise ValueError("an array in out is an expanded view; allocate one of the full shape")
    if overlap(*out) or any(overlap(array, x) for array in out):
        raise ValueError(
            "the arrays in out must differ from each other and from x, but they overlap, so one "
            "would overwrite another; give each its own memory, file or dataset"
        )
    return out
