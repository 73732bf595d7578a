"""The gradient in a large array of which little is read."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Select = Callable[[Any], Any]


def finite(gradient: Tensor) -> Tensor:
    return gradient.nan_to_num(0.0, 0.0, 0.0)


class Tape:
    """Makes each read a leaf of autograd, and adds the leaves' gradients into one array.

    Autograd itself would fill a full-size array for every read at every step.
    """

    def __init__(self) -> None:
        self._reads: list[tuple[Tensor, Tensor, Select, bool]] = []

    def __len__(self) -> int:
        return len(self._reads)

    def record(self, values: Tensor, total: Tensor, select: Select, gathers: bool) -> Tensor:
        """`values` are what `select` took from the array whose gradient is `total`."""
        leaf = values.detach().requires_grad_()
        leaf.register_hook(finite)
        self._reads.append((leaf, total, select, gathers))
        return leaf

    @torch.no_grad()
    def flush(self, keep: int = 0) -> None:
        """Add up, and forget, all reads but the first `keep`."""
        while len(self._reads) > keep:
            leaf, total, select, gathers = self._reads.pop()
            if leaf.grad is not None and gathers:
                total.view(-1).index_add_(
                    0, _offsets(total, select), leaf.grad.flatten().to(total.device)
                )
            elif leaf.grad is not None:
                select(total).add_(leaf.grad.to(total.device))


def _offsets(total: Tensor, select: Select) -> Tensor:
    steps = [torch.arange(d, device=total.device) * s for d, s in zip(total.shape, total.stride())]
    first, *rest = map(select, torch.meshgrid(*steps, indexing="ij"))
    return sum(rest, first).flatten()
