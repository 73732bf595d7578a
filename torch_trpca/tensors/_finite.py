"""Finding NaN and infinity in what is read, without waiting for a device at each read."""

import math

import torch
from torch import Tensor

from .._runtime.devices import block_entries
from ..kernels._statistics import extremes

_MOST_HELD = 32  # each small tensor that is kept pins a block-sized hole in the heap
_SHARE_OF_BLOCK = 1 / 16


class FiniteCheck:
    """Small reads wait to be looked at together, which takes fewer launches."""

    def __init__(self) -> None:
        self._held: list[Tensor] = []

    def note(self, values: Tensor) -> None:
        if values.numel() > _SHARE_OF_BLOCK * block_entries(values.device):
            self._held += extremes(values)
        else:
            self._held.append(values.detach())
        held = sum(block.numel() for block in self._held)
        if len(self._held) > _MOST_HELD or held > _SHARE_OF_BLOCK * block_entries(values.device):
            self._reduce()

    def _reduce(self) -> None:
        self._held = list(torch.cat([block.flatten() for block in self._held]).aminmax())

    def require(self, masked: bool) -> None:
        """Raise if anything noted so far was NaN or infinite."""
        if not self._held:
            return
        self._reduce()
        found, self._held = torch.stack(self._held).tolist(), []
        if all(map(math.isfinite, found)):
            return
        has_nan = any(map(math.isnan, found))
        kind, remedy = ("NaN", "~x.isnan()") if has_nan else ("infinity", "x.isfinite()")
        raise ValueError(
            f"x contains {kind}{' where the mask is true' * masked}; mark those entries as "
            f"missing, as in decompose(x, mask={remedy}), or mask=numpy.isfinite(x) for a NumPy "
            "array"
        )
