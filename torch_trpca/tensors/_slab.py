"""One process's slab of a tensor that is split along its first mode."""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime.communicator import GroupCommunicator
from ._arrays import as_tensor, compute_dtype
from ._labelled import is_labelled
from ._source import Source


def slab_source(x: Any, mask: Any, device: Any, group: Any, settings: str) -> Source:
    """Check that the processes agree, and return a source that knows of the whole tensor."""
    home = x.device if isinstance(x, Tensor) else "cpu"
    communicator = GroupCommunicator(group, torch.device(home if device is None else device))
    with communicator.shared_errors():
        if mask is None and is_labelled(x):  # only some slabs may hold NaN
            mask = torch.ones((), dtype=torch.bool, device="cpu")
        source = Source(x, mask, device=device)
        if source.tracked:
            raise ValueError("no gradient flows through a group's solve; pass x.detach()")
        source.scan_if_small()
        observed = source.measure_observed_share()
    masked = source.masked
    usual = compute_dtype(as_tensor(source.array[(slice(1),) * len(source.shape)]).dtype)
    form = f"slices of shape {source.shape[1:]} in {usual}, {'a' if masked else 'no'} mask"
    forms, solvers, lengths, shares, dtypes = zip(
        *communicator.all_gather((form, settings, source.shape[0], observed, source.dtype))
    )
    for described in (forms, solvers):
        if len(set(described)) > 1:
            index = next(k for k, text in enumerate(described) if text != described[0])
            raise ValueError(
                f"process 0 has {described[0]}, but process {index} has {described[index]}; "
                "only the length of the first mode may differ"
            )
    source.communicator, source.first_slice = communicator, sum(lengths[: communicator.index])
    source.dtype = max(dtypes, key=lambda dtype: dtype.itemsize)  # one slab's integers may be wide
    source.whole_shape = (sum(lengths), *source.shape[1:])
    source.observed_share = math.fsum(n * s for n, s in zip(lengths, shares)) / sum(lengths)
    if source.observed_share == 0:
        raise ValueError("mask is false everywhere; it must be true where an entry was observed")
    for mode, empty in list(enumerate(source.empty_slices))[1:]:
        source.empty_slices[mode] = communicator.max((~empty).to(torch.int32)) == 0
    return source
