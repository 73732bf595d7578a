"""Finding NaN and infinity in what is read, without waiting for a device at each read."""

import math

import torch
from torch import Tensor

from .._runtime.devices import block_entries
from .._runtime.tracing import refuse_vmap
from ..kernels._statistics import extremes

_MOST_HELD = 32  # each small tensor that is kept pins a block-sized hole in the heap
_SHARE_OF_BLOCK = 1 / 16


class NonFiniteError(ValueError):
    """The data holds NaN or infinity."""


class FiniteCheck:
    """Small reads wait to be looked at together, which takes fewer launches."""

    def __init__(self) -> None:
        self._held: list[Tensor] = []

    def note(self, values: Tensor) -> None:
        refuse_vmap(values)
        room = _SHARE_OF_BLOCK * block_entries(values.device)
        self._held += extremes(values) if values.numel() > room else [values.detach()]
        if len(self._held) > _MOST_HELD or sum(block.numel() for block in self._held) > room:
            self._held = [self._largest()]

    def _largest(self) -> Tensor:
        return torch.cat([block.flatten() for block in self._held]).abs().amax()

    def require(self, masked: bool) -> None:
        """Raise if anything noted so far was NaN or infinite."""
        largest, self._held = float(self._largest()) if self._held else 0.0, []
        if math.isfinite(largest):
            return
        kind, remedy = (
            ("NaN", "~x.isnan()") if math.isnan(largest) else ("infinity", "x.isfinite()")
        )
        raise NonFiniteError(
            f"x contains {kind}{' where the mask is true' * masked}; mark those entries as "
            f"missing, as in decompose(x, mask={remedy}), or mask=numpy.isfinite(x) for a NumPy "
            "array"
        )
