"""Tensor CUR decompositions."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._runtime.precision import full_precision
from ..kernels import multi_mode_product
from ..kernels._batches import per_member
from ..kernels._spectral import pinv_factors
from ..kernels._subspace import leading_vectors
from ._arrays import Array
from ._checks import check_integer, check_optional, check_rank, tucker_rank
from ._factorized import unflatten
from ._sampling import CURIndices, check_sampling, cur_counts, generator, others
from ._source import Source
from ._tucker import TuckerTensor, from_flat


class CURTensor(TuckerTensor):
    """A Tucker tensor `R ×_i (C_i U_i†)` that also keeps the samples it was built from.

    Attributes:
        subtensor: R, `(*batch, |I_0|, …, |I_n|)`.
        fibers: each C_i, `(*batch, d_i, |J_i|)`.
        intersections: each U_i, `(*batch, |I_i|, |J_i|)`: the rows I_i of C_i, cut to rank r_i.
        row_indices: each I_i.
        fiber_indices: each J_i, as column numbers of `kernels.unfold(x, i)`.
    """

    _has_spare_components = False

    def __init__(
        self,
        tucker: TuckerTensor,
        indices: CURIndices,
        subtensor: Tensor,
        fibers: Sequence[Tensor],
        threshold: Tensor | None = None,
    ) -> None:
        """Take samples of X with one batch axis. Outliers over `threshold` go on reading."""
        super().__init__(tucker.core, tucker.factors)
        self._indices = indices
        self._samples = (subtensor, *fibers)
        self._threshold = threshold

    @property
    def subtensor(self) -> Tensor:
        core, factors = self._flat_parts()
        rows = [factor.index_select(1, i) for factor, i in zip(factors, self.row_indices)]
        with full_precision(self.device):
            return self._cleaned(self._samples[0], multi_mode_product(core, rows, batch_dims=1))

    @property
    def fibers(self) -> tuple[Tensor, ...]:
        with full_precision(self.device):
            return tuple(
                self._cleaned(values, self._fibers(chosen))
                for values, chosen in zip(self._samples[1:], self._indices.fibers)
            )

    @property
    def row_indices(self) -> tuple[Tensor, ...]:
        return self._indices.rows

    @property
    def fiber_indices(self) -> tuple[Tensor, ...]:
        columns = []
        for mode, positions, grid in self._indices.fibers:
            column = torch.zeros_like(positions[0][:1])
            for size, position in zip(others(self.shape[self._batch_dims :], mode), positions):
                column = ((column.unsqueeze(1) if grid else column) * size + position).flatten()
            columns.append(column)
        return tuple(columns)

    @property
    def intersections(self) -> tuple[Tensor, ...]:
        blocks = [c.index_select(-2, rows) for c, rows in zip(self.fibers, self.row_indices)]
        with full_precision(self.device):
            bases = [leading_vectors(block, r) for block, r in zip(blocks, self.rank)]
            return tuple(basis @ (basis.mT @ block) for basis, block in zip(bases, blocks))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        tucker = TuckerTensor(self.core, self.factors).to(*args, **kwargs)
        subtensor, *fibers = (block.to(*args, **kwargs) for block in self._samples)
        threshold = None if self._threshold is None else self._threshold.to(*args, **kwargs)
        return type(self)(tucker, self._indices.to(tucker.device), subtensor, fibers, threshold)

    def _cleaned(self, values: Tensor, fitted: Tensor) -> Tensor:
        if self._threshold is not None:
            outlier = (values - fitted).abs() > per_member(self._threshold, values)
            values = torch.where(outlier, fitted, values)
        return unflatten(values, self.shape[: self._batch_dims])


def cur(
    x: Array,
    rank: int | Sequence[int],
    *,
    sampling: str = "fiber",
    sampling_constant: float | None = None,
    seed: int = 0,
    batch_dims: int = 0,
) -> CURTensor:
    """Approximate x from a random subtensor and random fibers: R ×_i (C_i U_i†).

    The result is exact when x has that Tucker rank and the sample spans it. Outliers are not
    modelled; `RTCUR` does that.

    Args:
        x: `(*batch, d_0, …, d_n)`, with every entry observed.
        rank: the Tucker rank, one per mode or one for all.
        sampling: "fiber" or "chidori", as in `RTCUR`.
        sampling_constant: υ, as in `RTCUR`.
        seed: fixes the sample.
        batch_dims: how many leading axes index independent problems.

    Returns:
        A `TuckerTensor` of x's shape that also has `subtensor` (R), `fibers` (C_i), `intersections`
        (U_i), `row_indices` (I_i) and `fiber_indices` (J_i).

    Raises:
        TypeError: x is not an array of real numbers.
        ValueError: x holds NaN or infinity, or the rank does not suit its shape.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tucker((60, 60, 60), 2, outlier_rate=0)
        >>> found = trpca.cur(x, 2, sampling_constant=1)
        >>> found.subtensor.shape, torch.allclose(found.to_dense(), x, atol=1e-2)
        (torch.Size([9, 9, 9]), True)

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Theorem 1.4.
    """
    source = Source(x, batch_dims=batch_dims, complete_for="cur")
    ranks = tucker_rank(check_rank(rank), source.shape)
    constant = check_optional("sampling_constant", sampling_constant)
    sampling, rng = check_sampling(sampling), generator(check_integer("seed", seed, 0), "cur")
    source.scan_if_small()
    counts = cur_counts(source.shape, ranks, sampling, constant)
    indices, subtensor, fibers = source.cur_sample(rng, counts)
    source.require_finite()
    bases, factors = [], []
    with full_precision(source.device):
        for block, rows, r in zip(fibers, indices.rows, ranks):
            left, inverse, right = pinv_factors(block.index_select(1, rows), r)
            bases.append(left)
            factors.append(block @ right * inverse.unsqueeze(1))
        core = multi_mode_product(subtensor, bases, transpose=True, batch_dims=1)
    return CURTensor(from_flat(core, factors, source.batch_shape), indices, subtensor, fibers)
