"""NaN and infinity in a training loop, which spoil their member of the batch and no other."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._runtime.trees import map_tensors
from .._verdict.audit import Fault, Verdict


def spoilt_members(tensors: Iterable[Tensor], batch: int) -> Tensor:
    """Whether any of the tensors has NaN or infinity in a member's part, `(batch,)`."""
    flags = [part.detach().isfinite().reshape(batch, -1).all(1) for part in tensors]
    return ~torch.stack(flags).all(0)


def blanked(x: Tensor, members: Tensor) -> Tensor:
    """x with 0 in these members. Their gradient is multiplied by 0, so NaN in it stays."""
    return (x.nan_to_num(0, 0, 0).reshape(len(members), -1) * ~members.unsqueeze(1)).view(x.shape)


def spoil(x: Tensor, members: Tensor) -> Tensor:
    """x with NaN in these members."""
    if not x.is_floating_point():
        return x
    term = x.new_zeros((len(members), 1)).masked_fill(members.to(x.device).unsqueeze(1), math.nan)
    return (x.reshape(len(members), -1) + term).view(x.shape)


def spoilt_verdict(verdict: Verdict, members: Tensor) -> Verdict:
    verdict = map_tensors(lambda part: spoil(part, members), verdict)
    return verdict.faulted(members.to(verdict.fault.device).view_as(verdict.fault), Fault.DIVERGED)
