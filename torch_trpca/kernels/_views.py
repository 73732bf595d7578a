"""Views of a tensor, for broadcasting and indexing."""

import torch
from torch import Tensor

_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def as_signed(x: Tensor) -> Tensor:
    """View a wide unsigned tensor's bits as signed, since torch can do little with such tensors."""
    return x.view(_SIGNED[x.dtype]) if x.dtype in _SIGNED else x


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per member, `(b,)`, to broadcast against `(b, …)`."""
    return values.view(-1, *[1] * (like.ndim - 1))
