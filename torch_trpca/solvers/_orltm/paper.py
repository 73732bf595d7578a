"""Algorithm 1 of Li, Feng, Jin, Zhang, Xu and Yan: a soft threshold λ₁, λ₂ = 1, λ₃ = λ₁ √log t.

Errata that are corrected here:
- λ₃ is 0 at t = 1, where (14) divides by it, so t starts at 2.
- From Φ = 0 the first update (16) would erase the start, so the first samples enter Φ.
- (11) has B_t for one of its B_{t−1}.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.tracing import can_write_in_place, is_tracked
from ...kernels import soft_threshold
from .start import bilateral_projection, seen_from_mode
from .state import Batch, Subspace, dictionary_step

_MOST_ROUNDS, _ROUNDS_PER_CHECK, _SETTLED = 60, 4, 1e-5


class PaperRule:
    """Equations (11) to (16), in the data's own unit."""

    def __init__(self, entries: int, threshold: float | None) -> None:
        self._threshold = threshold or 0.5 / math.sqrt(math.log(max(entries, 2)))

    def start(
        self,
        values: Tensor,
        observed: Tensor | None,
        earlier: Sequence[Subspace],
        shape: Sequence[int],
        rng: np.random.Generator,
    ) -> list[Subspace]:
        """Line 1: each mode's B from bilateral random projections of the first samples."""
        rank = len(earlier[0].basis)
        _, strengths, images = bilateral_projection(values, rank, rng)
        images = images * (strengths / len(values) ** 0.5).sqrt().unsqueeze(1)
        started = []
        for mode, blank in enumerate(earlier):
            basis = pad(
                seen_from_mode(images, shape, mode, rank, rng), (0, 0, 0, rank - len(images))
            )
            found = self.project(blank._replace(basis=basis), values, observed)[0].double()
            started.append(blank._replace(basis=basis, moments=found.mT @ found))
        return started

    def project(
        self, subspace: Subspace, values: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Line 6: r from (11) and e from (12), in turn. x − e is B r plus the clipped residual."""
        basis, limit = subspace.basis, self._threshold
        values = values.to(basis.dtype)
        gram = (basis @ basis.mT).double()
        identity = torch.eye(len(basis), dtype=gram.dtype, device=gram.device)
        inverse = torch.linalg.inv_ex(gram + identity).inverse.to(basis.dtype)
        coefficients = values @ basis.mT @ inverse
        for k in range(1, _MOST_ROUNDS + 1):
            clipped = torch.addmm(values, coefficients, basis, alpha=-1).clamp(-limit, limit)
            clipped = clipped if observed is None else clipped * observed
            change = (clipped @ basis.mT - coefficients) @ inverse
            coefficients = coefficients + change
            if k % _ROUNDS_PER_CHECK == 0 and not is_tracked(values):
                sizes = change.norm(dim=1), coefficients.norm(dim=1)
                if (sizes[0] <= _SETTLED * sizes[1]).all():
                    break
        return coefficients, coefficients.new_zeros(len(values))

    def outliers(self, subspace: Subspace, residuals: Tensor) -> Tensor:
        """e (12): shrink the residuals by λ₁. They may be overwritten."""
        if can_write_in_place(residuals):
            return residuals.sub_(residuals.clamp(-self._threshold, self._threshold))
        return soft_threshold(residuals, self._threshold)

    def update(self, subspace: Subspace, batch: Batch, forgetting: float) -> Subspace:
        """Lines 7 to 9: w (14) and G in `dictionary_step`, then Φ, and B (16) by its change."""
        kept, limit = forgetting ** len(batch.values), self._threshold
        guide, weight, negative_gradient = dictionary_step(subspace, batch, limit, kept)
        residuals = torch.addmm(batch.values, batch.coefficients, subspace.basis, alpha=-1)
        clipped = residuals.clamp_(-limit, limit)
        clipped = clipped if batch.observed is None else clipped.mul_(batch.observed)
        negative_gradient.addmm_(batch.coefficients.mT, clipped)
        coefficients = batch.coefficients.double()
        moments = kept * subspace.moments + coefficients.mT @ coefficients
        identity = torch.eye(len(moments), dtype=moments.dtype, device=moments.device)
        inverse = torch.linalg.inv_ex(moments + weight * identity).inverse
        basis = torch.addmm(subspace.basis, inverse.to(negative_gradient.dtype), negative_gradient)
        return subspace._replace(basis=basis, moments=moments, guide=guide, guide_weight=weight)
