"""CP tensors: sums of outer products."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.devices import spans
from .._runtime.precision import full_precision
from ..kernels._cp import khatri_rao
from ..kernels._fibers import Fibers
from ._factorized import FactorizedTensor, unflatten


class CPTensor(FactorizedTensor):
    """The tensor `Σ_r weights[r] factors[0][:, r] ∘ … ∘ factors[n][:, r]`.

    A solver's has columns of norm 1, and weights that fall. It unpacks as TensorLy's do:
    `weights, factors = tensor`.

    Args:
        weights: `(*batch, rank)`.
        factors: for each of two or more modes, `(*batch, d_i, rank)`.

    Raises:
        TypeError: a part is not a torch tensor.
        ValueError: the factors do not fit the weights.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> cp = trpca.CPTensor(torch.tensor([3.0, 1.0]), [torch.ones(40, 2), torch.ones(50, 2)])
        >>> cp.shape, cp.rank, cp[7, :2]
        (torch.Size([40, 50]), 2, tensor([4., 4.]))

    References:
        The manual's page on components.
    """

    def __init__(self, weights: Tensor, factors: Sequence[Tensor]) -> None:
        self.weights, self.factors = weights, tuple(factors)
        if not all(isinstance(part, Tensor) for part in (weights, *self.factors)):
            raise TypeError("weights and factors must be torch tensors; use torch.as_tensor")
        fits = (f.ndim > 1 and f.shape[:-2] + f.shape[-1:] == weights.shape for f in self.factors)
        if len(self.factors) < 2 or not all(fits):
            raise ValueError(
                f"weights of shape {tuple(weights.shape)} do not fit factors of shapes "
                f"{[tuple(f.shape) for f in self.factors]}; the weights must be (*batch, rank), "
                "and each of two or more factors (*batch, d_i, rank)"
            )

    @property
    def shape(self) -> torch.Size:
        return self.weights.shape[:-1] + tuple(factor.shape[-2] for factor in self.factors)

    @property
    def rank(self) -> int:
        return self.weights.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.weights.dtype

    @property
    def device(self) -> torch.device:
        return self.weights.device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        factors = [factor.to(*args, **kwargs) for factor in self.factors]
        return type(self)(self.weights.to(*args, **kwargs), factors)

    def to_dense(self) -> Tensor:
        rows, sizes = self._rows(), [factor.shape[-2] for factor in self.factors]
        cut = min(range(1, len(rows)), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
        with full_precision(self.device):
            return (khatri_rao(rows[:cut]).mT @ khatri_rao(rows[cut:])).view(self.shape)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, list(self.factors)))

    def _flat_factors(self) -> list[Tensor]:
        return [factor.reshape(-1, *factor.shape[-2:]) for factor in self.factors]

    def _rows(self, weighted: int = 0) -> list[Tensor]:
        """The factors as `(b, rank, d_i)`, with the weights in one of them."""
        rows = [factor.mT for factor in self._flat_factors()]
        rows[weighted] = rows[weighted] * self.weights.reshape(-1, self.rank, 1)
        return rows

    def _slice_unknowns(self, mode: int) -> int:
        return self.rank

    def _slice_rows(self, mode: int) -> Tensor:
        return self._flat_factors()[mode]

    def _with_slice_rows(self, mode: int, rows: Tensor) -> "CPTensor":
        factors = list(self.factors)
        factors[mode] = unflatten(rows, self.weights.shape[:-1])
        return CPTensor(self.weights, factors)

    def _parameter_count(self) -> int:
        return cp_parameter_count(self.rank, [factor.shape[-2] for factor in self.factors])

    def _mean_square(self, unit: Tensor) -> Tensor:
        first, *rest = map(Tensor.double, self._rows())
        grams = [rows @ rows.mT / rows.shape[2] for rows in (first / unit.view(-1, 1, 1), *rest)]
        return reduce(torch.mul, grams).sum((1, 2)).clamp_min(0)

    def _fibers(self, fibers: Fibers) -> Tensor:
        rows = self._rows(fibers.mode)
        return rows[fibers.mode].mT @ khatri_rao(rows, fibers)

    def _grid(self, positions: Sequence[Tensor]) -> Tensor:
        parts, batch_dims = [self.weights, *self.factors], self.weights.ndim - 1
        for axis, chosen in enumerate(positions[:batch_dims]):
            parts = [part.index_select(axis, chosen) for part in parts]
        factors = [f.index_select(-2, p) for f, p in zip(parts[1:], positions[batch_dims:])]
        return CPTensor(parts[0], factors).to_dense()

    def _points(self, coordinates: Sequence[Tensor]) -> Tensor:
        values, batch_dims = [], self.weights.ndim - 1
        for span in spans(len(coordinates[0]), self.rank, self.device):
            member = tuple(c[span] for c in coordinates[:batch_dims])
            rows = [f[(*member, c[span])] for f, c in zip(self.factors, coordinates[batch_dims:])]
            values.append(reduce(torch.mul, rows, self.weights[member]).sum(1))
        return torch.cat(values)


def cp_parameter_count(rank: int, shape: Sequence[int]) -> int:
    return rank * (sum(shape) - len(shape) + 1)


def cp_from_rows(rows: Sequence[Tensor], weights: Tensor, batch_shape: Sequence[int]) -> CPTensor:
    """From rows of norm 1, `(b, rank, d_i)`, with the components in the order of their weights."""
    weights, order = weights.sort(dim=1, descending=True, stable=True)
    factors = [own.take_along_dim(order.unsqueeze(2), 1).mT.contiguous() for own in rows]
    return CPTensor(unflatten(weights, batch_shape), [unflatten(f, batch_shape) for f in factors])


def stack_cps(members: Sequence[CPTensor], batch_shape: Sequence[int]) -> CPTensor:
    """Make a batch, padding the ranks with zero components."""
    rank = max(member.rank for member in members)
    padded = [[pad(p, (0, rank - cp.rank)) for p in (cp.weights, *cp.factors)] for cp in members]
    weights, *factors = (unflatten(torch.stack(same), batch_shape) for same in zip(*padded))
    return CPTensor(weights, factors)
