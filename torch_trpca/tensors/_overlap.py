"""Whether writing to one array would change another, in memory or on disk."""

import os
from collections.abc import Hashable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from .._runtime.tracing import is_concrete, is_transformed
from ._labelled import plain_values

_FILE_START = 1 << 12  # NumPy refuses the address 0


def overlap(first: Any, second: Any) -> bool:
    """Whether two arrays have an entry in common. Interleaved views of one buffer have none."""
    if first is second:
        return True
    ours, theirs = _footprints(first), _footprints(second)
    return any(
        np.shares_memory(ours[space], theirs[space]) for space in ours.keys() & theirs.keys()
    )


def repeats_entries(x: Any) -> bool:
    """Whether x is broadcast along some axis."""
    strides = x.stride() if isinstance(x, Tensor) else getattr(x, "strides", ())
    return any(stride == 0 and size > 1 for stride, size in zip(strides, x.shape))


def _footprints(x: Any) -> dict[Hashable, np.ndarray]:
    """The addresses that x covers in each space that it lies in: a device, a file or a dataset."""
    x = plain_values(x, lazily=True)
    if isinstance(x, Tensor):
        if not is_concrete(x) or is_transformed(x):  # it has no memory of its own
            return {}
        strides = [stride * x.itemsize for stride in x.stride()]
        return {str(x.device): _addresses(x.data_ptr(), x, strides)}
    if isinstance(x, np.ndarray):
        return {"cpu": x} | _in_mapped_file(x)
    whole = _addresses(_FILE_START, np.empty(1), [1])
    if hasattr(x, "store_path"):  # Zarr
        root = getattr(x.store, "root", None)
        return {Path(root, x.path).resolve() if root else str(x.store_path): whole}
    if type(x).__module__.startswith("h5py."):  # each lookup of a dataset gives a new object
        return {x.id: whole}
    return {}


def _in_mapped_file(x: np.ndarray) -> dict[Hashable, np.ndarray]:
    """Two maps of one file have different addresses, so this gives the places in the file."""
    whole = x
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not isinstance(whole, np.memmap) or not whole.filename or not os.path.exists(whole.filename):
        return {}
    status, start = os.stat(whole.filename), whole.offset + x.ctypes.data - whole.ctypes.data
    return {(status.st_dev, status.st_ino): _addresses(_FILE_START + start, x, x.strides)}


def _addresses(start: int, like: Any, strides: Any) -> np.ndarray:
    """An array at any address, for NumPy to compare. It must never be read."""
    layout = {"shape": tuple(like.shape), "strides": tuple(strides), "typestr": f"V{like.itemsize}"}
    interface = {"data": (start, True), "version": 3, **layout}
    return np.asarray(SimpleNamespace(__array_interface__=interface))
