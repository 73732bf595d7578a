"""Tensors of low tubal rank."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.devices import spans
from .._runtime.precision import full_precision
from ..kernels._batches import per_member
from ..kernels._fibers import Fibers
from ..kernels._tubes import from_slices, slice_weights, to_slices, tube_product
from ._factorized import FactorizedTensor, unflatten
from ._t_algebra import check_transform


class TubalTensor(FactorizedTensor):
    """The tensor `t_product(left, right)`, of shape `(*batch, m, n, tube)` and tubal `rank` r.

    Args:
        left: `(*batch, m, r, tube)`.
        right: `(*batch, r, n, tube)`.
        transform: "fft", or "cosine" as in `t_product`.

    Raises:
        TypeError: a factor is not a torch tensor.
        ValueError: the factors do not fit each other.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> tubal = trpca.TubalTensor(torch.ones(40, 2, 3), torch.ones(2, 50, 3))
        >>> tubal.shape, tubal.rank, tubal[7, 0].round()
        (torch.Size([40, 50, 3]), 2, tensor([6., 6., 6.]))

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Section 2.1.
    """

    def __init__(self, left: Tensor, right: Tensor, *, transform: str = "fft") -> None:
        if not (isinstance(left, Tensor) and isinstance(right, Tensor)):
            raise TypeError("left and right must be torch tensors")
        if min(left.ndim, right.ndim) < 3 or (
            (left.shape[:-3], *left.shape[-2:]) != (right.shape[:-3], *right.shape[-3::2])
        ):
            raise ValueError(
                f"shapes {tuple(left.shape)} and {tuple(right.shape)} do not fit; left must be "
                "(*batch, m, r, tube) and right (*batch, r, n, tube)"
            )
        self.left, self.right, self.transform = left, right, check_transform(transform)

    @property
    def shape(self) -> torch.Size:
        return self.left.shape[:-2] + self.right.shape[-2:]

    @property
    def rank(self) -> int:
        return self.left.shape[-2]

    @property
    def dtype(self) -> torch.dtype:
        return self.left.dtype

    @property
    def device(self) -> torch.device:
        return self.left.device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        left, right = (factor.to(*args, **kwargs) for factor in (self.left, self.right))
        return type(self)(left, right, transform=self.transform)

    def to_dense(self) -> Tensor:
        with full_precision(self.device):
            return self._product(self.left, self.right)

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        return tube_product(left, right, self.transform)

    def _flat_factors(self) -> tuple[Tensor, Tensor]:
        """Both factors with exactly one batch axis."""
        left, right = (f.reshape(-1, *f.shape[-3:]) for f in (self.left, self.right))
        return left, right

    def _slice_unknowns(self, mode: int) -> int:
        length = self.shape[-1]
        return self.rank * length if mode < 2 else self._parameter_count() // length

    def _slice_rows(self, mode: int) -> Tensor:
        if mode == 2:
            raise ValueError(
                "a tubal model ties all slices along its tubes together, so it cannot fit new "
                "ones there; use mode 0 or 1, or fit a Tucker model with decompose"
            )
        left, right = self._flat_factors()
        return (right.transpose(1, 2) if mode else left).flatten(2)

    def _with_slice_rows(self, mode: int, rows: Tensor) -> "TubalTensor":
        factor = unflatten(rows.unflatten(2, (self.rank, -1)), self.shape[:-3])
        factors = (self.left, factor.transpose(-3, -2)) if mode else (factor, self.right)
        return TubalTensor(*map(Tensor.contiguous, factors), transform=self.transform)

    def _parameter_count(self) -> int:
        return tubal_parameter_count(self.rank, self.shape[-3:])

    def _mean_square(self, unit: Tensor) -> Tensor:
        left, right = (to_slices(f.double(), self.transform) for f in self._flat_factors())
        right = right / per_member(unit, right)
        energies = ((left.mH @ left) * (right @ right.mH).mT).real.sum((2, 3))
        weights = slice_weights(self.shape[-1], self.transform, energies)
        return energies @ weights / self.shape[-3:].numel()

    def _fibers(self, fibers: Fibers) -> Tensor:
        left, right = self._flat_factors()
        first, second = fibers.positions
        if fibers.mode == 2:
            rows, columns = left[:, first, None], right.transpose(1, 2)[:, second, :, None]
            return self._product(rows, columns)[:, :, 0, 0].mT
        parts = []
        per_fiber = len(left) * self.shape[fibers.mode - 3] * self.shape[-1]
        for span in spans(fibers.size, per_fiber // 16, self.device):
            if fibers.mode == 0:
                slabs = self._product(left, right[:, :, first[span]])
            else:
                slabs = self._product(left[:, first[span]], right).transpose(1, 2)
            parts.append(
                slabs[:, :, torch.arange(slabs.shape[2], device=self.device), second[span]]
            )
        return torch.cat(parts, 2)

    def _grid(self, positions: Sequence[Tensor]) -> Tensor:
        *members, rows, columns, depths = positions
        left, right = self.left.index_select(-3, rows), self.right.index_select(-2, columns)
        for axis, chosen in enumerate(members):
            left, right = left.index_select(axis, chosen), right.index_select(axis, chosen)
        return self._product(left, right).index_select(-1, depths)

    def _points(self, coordinates: Sequence[Tensor]) -> Tensor:
        values = []
        for span in spans(len(coordinates[0]), self.rank * self.shape[-1], self.device):
            *member, row, column, depth = (c[span] for c in coordinates)
            left, right = self.left[(*member, row)], self.right.transpose(-3, -2)[(*member, column)]
            tubes = self._product(left.unsqueeze(1), right.unsqueeze(2))[:, 0, 0]
            values.append(tubes.gather(1, depth.unsqueeze(1)).squeeze(1))
        return torch.cat(values)


def tubal_from_slices(
    left: Tensor, right: Tensor, length: int, transform: str, batch_shape: Sequence[int]
) -> TubalTensor:
    """Build a tensor from transformed factors, `(b, slices, m, r)` and `(b, slices, r, n)`."""
    factors = (unflatten(from_slices(f, length, transform), batch_shape) for f in (left, right))
    return TubalTensor(*factors, transform=transform)


def stack_tubals(members: Sequence[TubalTensor], batch_shape: Sequence[int]) -> TubalTensor:
    """Make a batch, padding the rank with zero components."""
    rank = max(member.rank for member in members)
    left = torch.stack([pad(t.left, (0, 0, 0, rank - t.rank)) for t in members])
    right = torch.stack([pad(t.right, (0, 0, 0, 0, 0, rank - t.rank)) for t in members])
    factors = unflatten(left, batch_shape), unflatten(right, batch_shape)
    return TubalTensor(*factors, transform=members[0].transform)


def tubal_parameter_count(rank: int, shape: Sequence[int]) -> int:
    m, n, length = shape
    return rank * (m + n - rank) * length
