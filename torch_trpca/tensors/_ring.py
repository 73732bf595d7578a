"""Tensor rings."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._runtime.devices import empty, spans
from .._runtime.precision import full_precision
from .._runtime.tracing import can_write_in_place
from ..kernels._fibers import Fibers
from ..kernels._products import checked_mode
from ..kernels._ring import (
    around,
    as_rows,
    core_gram,
    expand,
    merge,
    ring_fibers,
    slice_products,
    subchain_gram,
)
from ._factorized import FactorizedTensor, unflatten

_BLOCKS_PER_SLAB = 32  # expanding a slab repeats the merging of the other cores


class RingTensor(FactorizedTensor):
    """The tensor whose entry (i_0, …, i_n) is the trace of Z_0(i_0) ⋯ Z_n(i_n).

    Z_k(i) is the slice `[…, :, i, :]` of core k. The tensor's shape is `(*batch, d_0, …, d_n)`.

    Args:
        cores: for each mode, `(*batch, r_k, d_k, r_{k+1})`, where the last rank is r_0 again.

    Raises:
        TypeError: there are not two or more torch tensors.
        ValueError: the cores' ranks do not form a ring.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> ring = trpca.RingTensor([torch.ones(2, 40, 3), torch.ones(3, 50, 2)])
        >>> ring.shape, ring.rank, ring[7, :2]
        (torch.Size([40, 50]), (2, 3), tensor([6., 6.]))

    References:
        He and Atia, Scalable and Robust Tensor Ring Decomposition for Large-scale Data, Definition
        1.
    """

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self.cores = tuple(cores)
        if len(self.cores) < 2 or not all(isinstance(core, Tensor) for core in self.cores):
            raise TypeError("cores must be two or more torch tensors, one per mode")
        self._batch_shape = self.cores[0].shape[:-3]
        if any(core.ndim < 3 or core.shape[:-3] != self._batch_shape for core in self.cores) or any(
            self.cores[k - 1].shape[-1] != r for k, r in enumerate(self.rank)
        ):
            raise ValueError(
                f"cores of shapes {[tuple(core.shape) for core in self.cores]} do not form a ring; "
                "core k must be (*batch, r_k, d_k, r_{k+1}), and the last must end in r_0"
            )

    @property
    def shape(self) -> torch.Size:
        return self._batch_shape + tuple(core.shape[-2] for core in self.cores)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(core.shape[-3] for core in self.cores)

    @property
    def dtype(self) -> torch.dtype:
        return self.cores[0].dtype

    @property
    def device(self) -> torch.device:
        return self.cores[0].device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        return type(self)([core.to(*args, **kwargs) for core in self.cores])

    def to_dense(self) -> Tensor:
        first, *rest = cores = self._flat_cores()
        size, in_place = first.shape[2], can_write_in_place(*cores)
        each = self.shape.numel() // (size * _BLOCKS_PER_SLAB) if in_place else 0
        slabs = spans(size, each, self.device)
        with full_precision(self.device):
            if len(slabs) == 1:
                return expand(cores).contiguous().view(self.shape)
            dense = empty((len(first), *self.shape[-len(cores) :]), self.dtype, self.device)
            for slab in slabs:
                dense[:, slab] = expand([first[:, :, slab], *rest])
        return dense.view(self.shape)

    def merge(self, mode: int) -> "RingTensor":
        """Join two neighbouring cores.

        Args:
            mode: the first of the two.

        Returns:
            The same entries, as a ring with the axes `mode` and `mode + 1` flattened into one.

        Raises:
            ValueError: the mode is the last, or only one core would remain.

        References:
            He and Atia, Scalable and Robust Tensor Ring Decomposition for Large-scale Data,
            Definition 2.
        """
        cores = self._flat_cores()
        mode = checked_mode(mode, len(cores))
        if mode + 1 == len(cores) or len(cores) == 2:
            raise ValueError(
                f"cannot merge mode {mode} of {len(cores)} with the next; it must not be the last, "
                "and two cores must remain. to_dense() merges them all"
            )
        with full_precision(self.device):
            cores[mode : mode + 2] = [merge(cores[mode : mode + 2])]
        return ring_from_flat(cores, self._batch_shape)

    def gram(self, mode: int) -> Tensor:
        """Compute BᵀB at a cost linear in the modes' sizes.

        The unfolding along mode k is A Bᵀ, where row i of A is Z_k(i) flattened.

        Args:
            mode: k.

        Returns:
            `(*batch, r_k·r_{k+1}, r_k·r_{k+1})`.

        Raises:
            ValueError: there is no such mode.

        References:
            He and Atia, Scalable and Robust Tensor Ring Decomposition for Large-scale Data,
            Proposition 1.
        """
        cores = self._flat_cores()
        with full_precision(self.device):
            gram = _gram(cores, checked_mode(mode, len(cores)))
        return unflatten(gram, self._batch_shape)

    def _flat_cores(self) -> list[Tensor]:
        """The cores with exactly one batch axis."""
        return [core.reshape(-1, *core.shape[-3:]) for core in self.cores]

    def _slice_unknowns(self, mode: int) -> int:
        return self.cores[mode].shape[-3] * self.cores[mode].shape[-1]

    def _slice_rows(self, mode: int) -> Tensor:
        return self._flat_cores()[mode].transpose(1, 2).flatten(2)

    def _with_slice_rows(self, mode: int, rows: Tensor) -> "RingTensor":
        cores = self._flat_cores()
        cores[mode] = rows.unflatten(2, (self.rank[mode], -1)).transpose(1, 2).contiguous()
        return ring_from_flat(cores, self._batch_shape)

    def _parameter_count(self) -> int:
        return ring_parameter_count(self.rank, self.shape[-len(self.cores) :])

    def _mean_square(self, unit: Tensor) -> Tensor:
        share = unit.view(-1, 1, 1, 1) ** (1 / len(self.cores))
        cores = [core / (share * core.shape[2] ** 0.5) for core in self._flat_cores()]
        mode = min(range(len(cores)), key=self._slice_unknowns)
        rows = as_rows(cores[mode])
        return (torch.bmm(_gram(cores, mode), rows) * rows).sum((1, 2))

    def _fibers(self, fibers: Fibers) -> Tensor:
        return self._fiber_sets([fibers])[0]

    def _fiber_sets(self, sets: Sequence[Fibers]) -> list[Tensor]:
        return ring_fibers(self._flat_cores(), sets)

    def _grid(self, positions: Sequence[Tensor]) -> Tensor:
        cores, batch_dims = list(self.cores), len(self._batch_shape)
        for axis, chosen in enumerate(positions[:batch_dims]):
            cores = [core.index_select(axis, chosen) for core in cores]
        within = positions[batch_dims:]
        return RingTensor([core.index_select(-2, p) for core, p in zip(cores, within)]).to_dense()

    def _points(self, coordinates: Sequence[Tensor]) -> Tensor:
        values, batch_dims = [], len(self._batch_shape)
        largest = max(map(self._slice_unknowns, range(len(self.cores))))
        for span in spans(len(coordinates[0]), largest, self.device):
            member = tuple(c[span] for c in coordinates[:batch_dims])
            *leading, last = (
                core.transpose(-3, -2)[(*member, c[span])]
                for core, c in zip(self.cores, coordinates[batch_dims:])
            )
            values.append((slice_products(leading) * last.mT).sum((1, 2)))
        return torch.cat(values)


def _gram(cores: Sequence[Tensor], mode: int) -> Tensor:
    return subchain_gram([core_gram(core) for core in around(cores, mode)])


def ring_from_flat(cores: Sequence[Tensor], batch_shape: Sequence[int]) -> RingTensor:
    """Build a ring from cores whose batch axes were merged into one."""
    return RingTensor([unflatten(core, batch_shape) for core in cores])


def scaled_cores(cores: Sequence[Tensor], unit: Tensor) -> list[Tensor]:
    """Multiply each member's ring by its unit, `(b,)`, spread so that no core overflows."""
    share = unit.view(-1, 1, 1, 1) ** (1 / len(cores))
    return [core * share for core in cores]


def core_shapes(rank: Sequence[int], shape: Sequence[int]) -> list[tuple[int, int, int]]:
    return list(zip(rank, shape, (*rank[1:], rank[0])))


def ring_parameter_count(rank: Sequence[int], shape: Sequence[int]) -> int:
    """The degrees of freedom of a ring: its cores' entries, less a change of basis per bond."""
    return max(1, sum(map(math.prod, core_shapes(rank, shape))) - sum(r * r for r in rank) + 1)
