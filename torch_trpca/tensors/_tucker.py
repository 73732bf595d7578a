"""Tucker tensors and the higher-order SVD."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.devices import spans
from .._runtime.precision import full_precision
from ..kernels import mode_product, multi_mode_product, unfold
from ..kernels._backends import side_by_side
from ..kernels._batches import per_member
from ..kernels._fibers import Fibers, contract_rows, fiber_coefficients
from ..kernels._products import contract_leading
from ..kernels._subspace import leading_vectors
from ._arrays import Array
from ._checks import check_rank, parameter_count, tucker_rank
from ._factorized import FactorizedTensor, unflatten
from ._source import Source


class TuckerTensor(FactorizedTensor):
    """The tensor `core ×_0 factors[0] … ×_n factors[n]`, of shape `(*batch, d_0, …, d_n)`.

    Args:
        core: `(*batch, r_0, …, r_n)`.
        factors: for each mode, `(*batch, d_i, r_i)`.

    Raises:
        TypeError: a part is not a torch tensor.
        ValueError: the factors do not fit the core.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> tucker = trpca.TuckerTensor(torch.ones(2, 3), [torch.ones(40, 2), torch.ones(50, 3)])
        >>> tucker.shape, tucker.rank, tucker[7, :2]
        (torch.Size([40, 50]), (2, 3), tensor([6., 6.]))

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Definition 1.3.
    """

    _has_spare_components = True

    def __init__(self, core: Tensor, factors: Sequence[Tensor]) -> None:
        self.core = core
        self.factors = tuple(factors)
        if not self.factors or not all(isinstance(t, Tensor) for t in (core, *self.factors)):
            raise TypeError("core and factors must be torch tensors, with one factor per mode")
        self._batch_dims = core.ndim - len(self.factors)
        batch = core.shape[: self._batch_dims]
        if self._batch_dims < 0 or any(
            factor.ndim < 2 or factor.shape[:-2] != batch or factor.shape[-1] != r
            for factor, r in zip(self.factors, self.rank)
        ):
            raise ValueError(
                f"a core of shape {tuple(core.shape)} does not fit factors of shapes "
                f"{[tuple(f.shape) for f in self.factors]}; the core must be (*batch, r_0, …, r_n) "
                "and factor i (*batch, d_i, r_i)"
            )

    @property
    def shape(self) -> torch.Size:
        return self.core.shape[: self._batch_dims] + tuple(f.shape[-2] for f in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(self.core.shape[self._batch_dims :])

    @property
    def dtype(self) -> torch.dtype:
        return self.core.dtype

    @property
    def device(self) -> torch.device:
        return self.core.device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        factors = [factor.to(*args, **kwargs) for factor in self.factors]
        return type(self)(self.core.to(*args, **kwargs), factors)

    def to_dense(self) -> Tensor:
        with full_precision(self.device):
            return multi_mode_product(self.core, self.factors, batch_dims=self._batch_dims)

    def hosvd(self) -> "TuckerTensor":
        """Convert to the higher-order SVD, at a cost linear in each mode's size.

        Returns:
            The same tensor, with orthonormal factors and an all-orthogonal, ordered core.

        References:
            Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Algorithm 3.2.
        """
        batch_dims = self._batch_dims
        with full_precision(self.device):
            bases, triangles = zip(*map(torch.linalg.qr, self.factors))
            core = multi_mode_product(self.core, triangles, batch_dims=batch_dims)
            rotations = [
                leading_vectors(unfold(core, mode, batch_dims=batch_dims), size)
                for mode, size in enumerate(core.shape[batch_dims:])
            ]
            core = multi_mode_product(core, rotations, transpose=True, batch_dims=batch_dims)
            return TuckerTensor(core, [q @ v for q, v in zip(bases, rotations)])

    def _padded(self, rank: Sequence[int]) -> "TuckerTensor":
        """The same tensor at a higher rank, with zero components."""
        extra = [new - old for new, old in zip(rank, self.rank)]
        core = pad(self.core, [side for more in reversed(extra) for side in (0, more)])
        return TuckerTensor(core, [pad(f, (0, more)) for f, more in zip(self.factors, extra)])

    def _flat_parts(self) -> tuple[Tensor, list[Tensor]]:
        """The core and the factors with exactly one batch axis."""
        return self.core.reshape(-1, *self.rank), [
            f.reshape(-1, *f.shape[-2:]) for f in self.factors
        ]

    def _slice_unknowns(self, mode: int) -> int:
        return self.rank[mode]

    def _slice_rows(self, mode: int) -> Tensor:
        return self._flat_parts()[1][mode]

    def _with_slice_rows(self, mode: int, rows: Tensor) -> "TuckerTensor":
        factors = list(self.factors)
        factors[mode] = unflatten(rows, self.shape[: self._batch_dims])
        return TuckerTensor(self.core, factors)

    def _parameter_count(self) -> int:
        return parameter_count(self.rank, self.shape[self._batch_dims :])

    def _mean_square(self, unit: Tensor) -> Tensor:
        core, factors = self._flat_parts()
        core = core.double() / per_member(unit, core)
        grams = [torch.bmm(f.mT, f) for f in map(Tensor.double, factors)]
        entries = math.prod(f.shape[1] for f in factors)
        return (contract_leading(core, grams) * core).flatten(1).sum(1) / entries

    def _fibers(self, fibers: Fibers) -> Tensor:
        return self._fiber_sets([fibers])[0]

    def _fiber_sets(self, sets: Sequence[Fibers]) -> list[Tensor]:
        core, factors = self._flat_parts()
        bases = [factor.mT for factor in factors]
        designs = side_by_side(fiber_coefficients, [(core, bases, fibers) for fibers in sets])
        return [torch.bmm(factors[fibers.mode], own) for fibers, own in zip(sets, designs)]

    def _grid(self, positions: Sequence[Tensor]) -> Tensor:
        parts = [self.core, *self.factors]
        for axis, chosen in enumerate(positions[: self._batch_dims]):
            parts = [part.index_select(axis, chosen) for part in parts]
        rows = [f.index_select(-2, p) for f, p in zip(parts[1:], positions[self._batch_dims :])]
        return multi_mode_product(parts[0], rows, batch_dims=self._batch_dims)

    def _points(self, coordinates: Sequence[Tensor]) -> Tensor:
        values = []
        per_point = math.prod(self.rank if self._batch_dims else self.rank[:-1])
        for span in spans(len(coordinates[0]), per_point, self.device):
            member = tuple(c[span] for c in coordinates[: self._batch_dims])
            within = coordinates[self._batch_dims :]
            rows = [factor[(*member, c[span])] for factor, c in zip(self.factors, within)]
            core = self.core[member] if member else self.core.unsqueeze(0)
            values.append(
                contract_rows(core, [r.unsqueeze(2) if member else r.mT.unsqueeze(0) for r in rows])
            )
        return torch.cat([value.reshape(-1) for value in values])


def from_flat(core: Tensor, factors: Sequence[Tensor], batch_shape: Sequence[int]) -> TuckerTensor:
    """Build a Tucker tensor from parts whose batch axes were merged into one."""
    return TuckerTensor(unflatten(core, batch_shape), [unflatten(f, batch_shape) for f in factors])


def stack_tuckers(members: Sequence[TuckerTensor], batch_shape: Sequence[int]) -> TuckerTensor:
    """Make a batch, padding the ranks with zero components."""
    rank = [max(ranks) for ranks in zip(*(member.rank for member in members))]
    padded = [member._padded(rank) for member in members]
    factors = [torch.stack(same_mode) for same_mode in zip(*(t.factors for t in padded))]
    return from_flat(torch.stack([t.core for t in padded]), factors, batch_shape)


def hosvd(x: Array, rank: int | Sequence[int], *, batch_dims: int = 0) -> TuckerTensor:
    """Truncate x to a Tucker rank by the higher-order SVD. Outliers are not modelled.

    Modes are truncated one after another (ST-HOSVD), which is cheaper than the classic form and has
    the same error bound.

    Args:
        x: `(*batch, d_0, …, d_n)`, with every entry observed.
        rank: the Tucker rank, one per mode or one for all.
        batch_dims: how many leading axes index independent problems.

    Returns:
        A `TuckerTensor` of x's shape, with orthonormal factors.

    Raises:
        TypeError: x is not an array of real numbers.
        ValueError: x holds NaN or infinity, or the rank does not suit its shape.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tucker((20, 30, 40), 2, outlier_rate=0)
        >>> torch.allclose(trpca.hosvd(x, 2).to_dense(), x, atol=1e-3)
        True

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Section 1.1.
    """
    source = Source(x, batch_dims=batch_dims, complete_for="hosvd")
    ranks = tucker_rank(check_rank(rank), source.shape)
    core, _ = source.whole()
    source.require_finite()
    factors = {}
    with full_precision(source.device):
        for mode in sorted(range(len(ranks)), key=lambda m: source.shape[m]):
            factors[mode] = leading_vectors(unfold(core, mode, batch_dims=1), ranks[mode])
            core = mode_product(core, factors[mode].mT, mode, batch_dims=1)
    return from_flat(core, [factors[mode] for mode in sorted(factors)], source.batch_shape).hosvd()
