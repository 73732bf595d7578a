"""What ORLTM's two update rules share: the state, and the dictionary term."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Subspace(NamedTuple):
    """What one mode has learned about samples of n entries.

    The paper's Θ equals B(Φ + λ₃) − λ₃G, so it is not kept: adding each change to B directly
    loses no precision as the sums grow.
    """

    basis: Tensor  # Bᵀ, `(rank, n)`
    unit: Tensor  # the magnitude that keeps squares in range
    least_spread: Tensor
    moments: Tensor  # Φ in that unit, `(rank, rank)`, in float64
    memory: Tensor  # the number of samples in Φ, after forgetting
    guide: Tensor  # Gᵀ, `(rank, n)`, or `(0, n)` while there is no dictionary term
    guide_weight: Tensor  # the last λ₃
    # The rest is `(n,)`, and empty under the paper's rule.
    width: Tensor  # the residual beyond which an entry is an outlier
    spread: Tensor  # a running low quantile of |residual|
    anchor: Tensor  # the spread, without its jitter
    credit: Tensor  # the number of samples that confirm the entry

    @staticmethod
    def blank(rank: int, entries: int, like: Tensor) -> "Subspace":
        zeros = like.new_zeros
        moments, per_entry = zeros((rank, rank), dtype=torch.float64), [zeros(0) for _ in range(4)]
        return Subspace(
            zeros((rank, entries)),
            like.new_ones(()),
            zeros(()),
            moments,
            zeros(()),
            zeros((0, entries)),
            zeros(()),
            *per_entry,
        )


class Batch(NamedTuple):
    """Samples to learn from, `(t, n)` and 0 where missing, and how they were separated."""

    values: Tensor
    observed: Tensor | None
    atoms: Tensor | None
    coefficients: Tensor  # `(t, rank)`
    misfit: Tensor  # `(t,)`: the residuals' size, in multiples of the usual
    seen: int  # samples so far, these included


def dictionary_step(
    subspace: Subspace, batch: Batch, threshold: Tensor | float, kept: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new G and λ₃, and the change in the term λ₃(G − B) that they make.

    One triangular solve gives the w that revealing the atoms one by one would.
    """
    basis, atoms = subspace.basis, batch.values if batch.atoms is None else batch.atoms
    atoms = atoms / subspace.unit
    guide = subspace.guide if len(subspace.guide) else torch.zeros_like(basis)
    # The paper's log t would make λ₃ zero at the first sample.
    weight = subspace.guide_weight.new_ones(()) * threshold * math.sqrt(math.log(batch.seen + 1))
    gap = basis - guide
    gram = (atoms @ atoms.mT).tril_()
    gram.diagonal().add_(weight.reciprocal())
    codes = torch.linalg.solve_triangular(gram, atoms @ gap.mT, upper=False)
    added = codes.mT @ atoms
    change = gap.mul_(kept * subspace.guide_weight - weight).addcmul_(added, weight)
    return added.add_(guide), weight, change
