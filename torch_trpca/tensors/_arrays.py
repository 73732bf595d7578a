"""Turning what users pass into arrays and masks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.memory import require_memory
from .._runtime.tracing import is_concrete
from ._labelled import Labelled, is_instance, plain_values
from ._stored import boxes, cell_shape, is_stored

Dense = Tensor | np.ndarray
Array = Dense | Labelled

MOST_CHANNELS = 4  # of a picture; a longer axis is taken for space or time
_EXACT_IN_FLOAT32, _READ_FROM_DISK = 1 << 24, 64


def require_real(x: Any, name: str) -> None:
    if x.is_complex() if isinstance(x, Tensor) else x.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} has dtype {x.dtype}, but only real numbers are supported; for complex data, "
            "stack the real and imaginary parts along a new mode"
        )


def _remedy(x: Any, name: str) -> str:
    if is_instance(x, "scipy.sparse", "spmatrix") or is_instance(x, "scipy.sparse", "sparray"):
        return (
            f"convert it with {name}.toarray(). If what it does not store is missing rather than "
            f"0, also pass mask={name}.toarray() != 0"
        )
    if is_instance(x, "xarray", "Dataset"):
        return f'choose a variable with {name}["name"], or stack them with {name}.to_dataarray()'
    return "convert it with torch.as_tensor or numpy.asarray"


def as_array(x: Any, name: str = "x") -> Dense:
    """Return x as a tensor where that needs no copy, and otherwise as the NumPy array it is."""
    x = plain_values(x, name)
    if not isinstance(x, (Tensor, np.ndarray)):
        raise TypeError(
            f"{name} must be a torch.Tensor or a NumPy array, a DataFrame or a DataArray, not "
            f"{type(x).__name__}; {_remedy(x, name)}"
        )
    require_real(x, name)
    if isinstance(x, Tensor):
        if x.layout != torch.strided:
            raise TypeError(f"{name} has layout {x.layout}; convert it with {name}.to_dense()")
        return x
    x = np.asarray(x)
    shareable = x.flags.writeable and x.flags.aligned and x.dtype.isnative and x.itemsize <= 8
    if shareable and all(stride >= 0 and stride % x.itemsize == 0 for stride in x.strides):
        return torch.from_numpy(x)
    return x


def as_tensor(block: Dense) -> Tensor:
    """Return a block as a tensor, copying a NumPy array whose memory torch cannot share."""
    if isinstance(block, Tensor):
        return block
    dtype = np.float64 if block.itemsize > 8 else block.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(block, dtype=dtype, order="C"))


def compute_dtype(stored: torch.dtype) -> torch.dtype:
    return torch.float64 if stored == torch.float64 else torch.float32


def dtype_for(array: Any) -> torch.dtype:
    """`compute_dtype`, or float64 for integers that float32 cannot tell apart.

    Those are sought in the first and the last fiber of every axis, which cross all slices.
    """
    corner = as_tensor(array[(slice(1),) * len(array.shape)])
    if corner.is_floating_point() or corner.dtype.itemsize < 4 or not is_concrete(corner):
        return compute_dtype(corner.dtype)
    fiber = slice(_READ_FROM_DISK if is_stored(array) else None)
    for axis in range(corner.ndim):
        for ends in ([slice(1)] * corner.ndim, [slice(d - 1, d) for d in array.shape]):
            values = as_tensor(array[(*ends[:axis], fiber, *ends[axis + 1 :])])
            if (values.double().abs() > _EXACT_IN_FLOAT32).any():
                return torch.float64
    return torch.float32


def as_real(x: Any, name: str) -> Tensor:
    """Return a whole array as a tensor in the dtype of the computation."""
    tensor = as_tensor(as_array(x, name))
    return tensor.to(compute_dtype(tensor.dtype))


def _flags(mask: Any) -> Tensor:
    observed = as_tensor(as_array(mask, "mask"))
    if observed.dtype == torch.bool:
        return observed
    flags = observed != 0
    if is_concrete(observed) and not torch.equal(flags, observed == 1):
        raise ValueError(
            "mask must hold only true/false or 1/0, with true for an observed entry; "
            "convert it with a comparison such as mask > 0"
        )
    return flags


def _as_mask(mask: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    mask = plain_values(mask, "mask", lazily=True)
    if is_stored(mask):
        require_memory(math.prod(mask.shape), "cpu", "the mask", "give one that broadcasts")
        observed = torch.empty(mask.shape, dtype=torch.bool, device="cpu")
        for box in boxes(mask.shape, cell_shape(mask)):
            observed[box] = _flags(mask[box])
    else:
        observed = _flags(mask)
    sizes = zip(reversed(observed.shape), reversed(shape))
    if observed.ndim > len(shape) or any(m not in (1, d) for m, d in sizes):
        raise ValueError(
            f"mask of shape {tuple(observed.shape)} does not broadcast to x's shape {shape}; "
            "give it x's shape, with 1 for each axis along which it is the same"
        )
    return observed.to(device)


def observed_in(x: Any, mask: Any, shape: tuple[int, ...], device: torch.device) -> Tensor | None:
    """Join the mask that was given with that of a NumPy masked array."""
    observed = None if mask is None else _as_mask(mask, shape, device)
    if isinstance(x, Tensor) or not np.ma.is_masked(x):
        return observed
    present = torch.from_numpy(~np.ma.getmaskarray(x))
    return present if observed is None else present & observed
