"""Algorithm 3.1 of Cai, Chao, Huang and Needell (2023), line by line.

Errata that are corrected here:
- Line 7 lowers ζ before its first use. The brightest entries would then stay outliers for ever, so
  the first threshold applied is ζ⁽⁰⁾ itself.
- Line 12 of the workshop version takes C_i from R. They are fibers of X − S, as in the journal.
- The sample sizes υ r log d are rounded up, and kept between the rank and the mode's size.
- The error (3.7) falls to 0 with ζ whatever L is. It ends the loop, but `converged` rests on fresh
  entries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import hard_threshold, multi_mode_product, truncated_pinv
from ...kernels._batches import per_member
from ...kernels._fibers import fiber_coefficients
from ...kernels._subspace import leading_vectors
from ...tensors._sampling import CURIndices, CURSample
from .threshold import first_threshold

SAMPLING_CONSTANT, DECAY = 3.0, 0.7  # υ and γ of Section 4.1.2


class State(NamedTuple):
    """L = R ×_i C_i U_i†, with one batch axis."""

    subtensor: Tensor  # R
    factors: tuple[Tensor, ...]  # each C_i U_i†
    threshold: Tensor  # the next ζ
    least_threshold: Tensor  # 0, unless the run has no tolerance to stop it
    residual: Tensor  # e


class Iteration(NamedTuple):
    """The caller draws the sample: once (line 3), or for each step (line 5)."""

    rank: Sequence[int]
    decay: float  # γ
    resolution: float

    def start(self, sample: CURSample, threshold: float | None) -> State:
        """Line 2: L = 0."""
        zeros, (peak, unit) = torch.zeros_like(sample.subtensor), first_threshold(sample)
        zeta = peak * unit if threshold is None else torch.full_like(unit, threshold)
        shapes = [(*c.shape[:2], len(i)) for c, i in zip(sample.fibers, sample.indices.rows)]
        factors = tuple(map(zeros.new_zeros, shapes))
        return State(zeros, factors, zeta, self.resolution * unit, torch.ones_like(unit))

    def step(self, state: State, sample: CURSample, k: int) -> State:
        """Lines 7 to 15. X, L and S are each a list: the subtensor, then every mode's fibers."""
        indices, zeta = sample.indices, state.threshold
        X = [sample.subtensor, *sample.fibers]
        L = _on_sample(state.subtensor, state.factors, indices)

        # Step (I): S = HT_ζ(X − L), on the sampled entries alone (3.2, 3.6)
        S = [hard_threshold(x - fit, per_member(zeta, x)) for x, fit in zip(X, L)]

        # Step (II): L = R ×_i C_i U_i† (3.4, 3.5). At an outlier X − S is L, which is more precise.
        R, *C = (torch.where(s != 0, fit, x) for x, fit, s in zip(X, L, S))
        U = [c.index_select(1, rows) for c, rows in zip(C, indices.rows)]
        factors = tuple(map(_times_pinv, C, U, self.rank))

        with torch.no_grad():  # e = ‖X − L − S‖ / ‖X‖ (3.7)
            E = [cleaned - fit for cleaned, fit in zip([R, *C], _on_sample(R, factors, indices))]
            error = (_norm(E) / _norm(X).clamp_min(1e-300)).to(R.dtype)
        threshold = torch.maximum(self.decay * zeta, state.least_threshold)  # (3.3)
        return State(R, factors, threshold, state.least_threshold, error)

    def factors(self, state: State) -> tuple[Tensor, list[Tensor]]:
        """Line 18, with a core of the rank's size: each C_i U_i† has only r_i independent rows."""
        bases = [leading_vectors(factor.mT, r) for factor, r in zip(state.factors, self.rank)]
        core = multi_mode_product(state.subtensor, bases, transpose=True, batch_dims=1)
        return core, [factor @ basis for factor, basis in zip(state.factors, bases)]

    def threshold(self, state: State) -> Tensor:
        return state.threshold


def _times_pinv(C: Tensor, U: Tensor, rank: int) -> Tensor:
    """C SVD_r(U)†. In single precision, U's condition number would hold e above the tolerance."""
    rounding = 8 * torch.finfo(U.dtype).eps
    return (C.double() @ truncated_pinv(U.double(), rank, rtol=rounding)).to(C.dtype)


def _on_sample(core: Tensor, factors: Sequence[Tensor], indices: CURIndices) -> list[Tensor]:
    """L(I_1, …, I_n) and each L_(i)(:, J_i), without forming the rest of L."""
    rows = [factor.index_select(1, i) for factor, i in zip(factors, indices.rows)]
    bases = [factor.mT for factor in factors]
    fibers = [f @ fiber_coefficients(core, bases, j) for f, j in zip(factors, indices.fibers)]
    return [multi_mode_product(core, rows, batch_dims=1), *fibers]


def _norm(blocks: Sequence[Tensor]) -> Tensor:
    """The sum of the blocks' Frobenius norms, in double precision so that none overflows."""
    return torch.stack([block.flatten(1).double().norm(dim=1) for block in blocks]).sum(0)
