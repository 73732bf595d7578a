"""Adding components to a Tucker fit, dropping them, and starting its slices afresh."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.devices import upload
from ...kernels import mode_product, unfold
from ...kernels._backends import side_by_side
from ...kernels._batches import per_member
from ...kernels._fibers import along_fibers, fiber_coefficients
from ...kernels._formulas import formula
from ...kernels._linalg import cholesky_qr, each_orthonormal
from ...kernels._regression import best_subset_fits
from ...kernels._subspace import leading_vectors
from ...kernels._weighing import Loss, column_sums, row_sums, sums_side_by_side
from ...tensors._checks import attainable
from ...tensors._sampling import draw_normal, others
from .sample import ModeSample, Samples
from .state import State, replaced

_POWER_ITERATIONS = 3
_EDGE_MARGIN = 1.05
_CORE_SHRINKAGE = 2.0
_SUBSETS = 64


def grown(rank: Sequence[int], limit: Sequence[int]) -> tuple[int, ...]:
    return attainable([min(most, r + max(2, r // 2)) for r, most in zip(rank, limit)])


def extended(
    state: State,
    samples: Samples,
    rank: Sequence[int],
    loss: Loss,
    width: Tensor,
    rng: np.random.Generator,
) -> State:
    """Raise the rank, leaving L as it is, by the weighted residuals' leading directions.

    An empty state, which has no floors yet, gets all its components so, and the width as its floor.
    """
    bases = [basis if state.floors else basis[:, :0] for basis in state.bases]
    growing = [sample for sample in samples if rank[sample.mode] > bases[sample.mode].shape[1]]
    known, new = [bases[sample.mode] for sample in growing], []
    for sample, basis in zip(growing, known):
        drawn = draw_normal(rng, (1, rank[sample.mode] - basis.shape[1], sample.size), basis)
        new.append(drawn[:, :, : basis.shape[2]].expand(len(basis), -1, -1))
    new = _leading_directions(state, growing, new, loss, width)
    joined = [torch.cat(pair, 1) for pair in zip(known, new)] if state.floors else new
    for sample, basis in zip(growing, each_orthonormal(joined, [s.across_slices for s in growing])):
        bases[sample.mode] = basis
    added = [basis.shape[1] - r for basis, r in zip(bases, state.rank)]
    core = pad(state.core, [side for more in reversed(added) for side in (0, more)])
    state = state._replace(core=core, bases=tuple(bases))
    return state if state.floors else state.with_floor(width)


def _leading_directions(
    state: State, samples: Samples, new: list[Tensor], loss: Loss, width: Tensor
) -> list[Tensor]:
    """Power iterations on each mode's weighted residuals, outside the components that it has."""
    designs = side_by_side(
        fiber_coefficients, [(state.core, state.bases, s.fibers) for s in samples]
    )
    problems = [
        (state.rows(sample, loss, width.unsqueeze(1)), design, state.bases[sample.mode], None)
        for sample, design in zip(samples, designs)
    ]
    slices, fibers = [s.across_slices for s in samples], [s.across_fibers for s in samples]
    for _ in range(_POWER_ITERATIONS):
        new = side_by_side(_in_widths, [(vectors, width) for vectors in new])
        for sums, communicators in ((column_sums, slices), (row_sums, fibers)):
            found = sums_side_by_side(sums, [(*p, vectors) for p, vectors in zip(problems, new)])
            new = [across.sum(own.psi_sums) for across, own in zip(communicators, found)]
        for k, sample in enumerate(samples if state.floors else ()):
            known = state.bases[sample.mode]
            new[k] = new[k] - sample.across_slices.sum(new[k] @ known.mT) @ known
        new = each_orthonormal(new, slices)
    return new


@formula
def _in_widths(vectors: Tensor, width: Tensor) -> Tensor:
    return vectors / width[:, None, None]


def pruned(state: State, samples: Samples, least: float, admission: float = 0.0) -> State:
    """Drop a single fit's components that noise alone could give, and shrink the core's entries.

    Also dropped are those under the share `least` of L's variation. Those under `admission` await
    their turn, and keep the fit from settling.
    """
    shape, strengths = [sample.size for sample in samples], []
    for mode, basis in enumerate(state.bases):
        design = unfold(state.core, mode, batch_dims=1).nan_to_num(0, 0, 0)  # if it diverged
        turn = leading_vectors(design, design.shape[1]).mT
        core = mode_product(state.core, turn, mode, batch_dims=1)
        state = state._replace(core=core, bases=replaced(state.bases, mode, turn @ basis))
        strengths.append((turn @ design).detach().norm(dim=2)[0])
    variation = state.size * math.prod(shape) ** 0.5
    floor = (least * variation).maximum(8 * torch.finfo(core.dtype).eps * core.norm())
    kept, slack = [], state.slack
    for mode, strength in enumerate(strengths):
        # The largest singular value of noise in this unfolding, plus what fitting the other
        # modes' bases to that noise adds.
        edge = shape[mode] ** 0.5 + math.prod(others(state.rank, mode)) ** 0.5
        edge += sum(others(shape, mode)) ** 0.5
        strong = strength > (state.core_noise * _EDGE_MARGIN * edge).maximum(floor)
        admitted = strong & (strength > admission * variation)
        kept.append(max(1, int(admitted.sum())))
        slack = slack.masked_fill((strong & ~admitted).any(), -math.inf)
    rank = attainable(kept)
    core = core[(slice(None), *map(slice, rank))]
    variance = per_member(_CORE_SHRINKAGE * state.core_noise.square(), core)
    retained = 1 - variance / core.square().maximum(variance) * (core.numel() > 1)
    return state._replace(
        core=core * retained,
        bases=tuple(basis[:, :r] for basis, r in zip(state.bases, rank)),
        slack=slack,
    )


def reseeded(state: State, sample: ModeSample, rng: np.random.Generator) -> State:
    """Fit each slice exactly through random subsets of its entries, and keep its best fit.

    Given the other modes a slice is a small regression, in which few entries can outvote the rest.
    """
    basis = state.bases[sample.mode]
    with torch.no_grad():
        design, across = state.design(sample), along_fibers(state.scales, sample.fibers)
        own = state.scales[sample.mode] * state.unit.unsqueeze(1)
        errors = sample.values / own.unsqueeze(2) / across - basis.mT @ design
        design, transform = cholesky_qr(design)
        keys = upload(rng.random((_SUBSETS, sample.fibers.size)), basis.device, basis.dtype)
        change = best_subset_fits(errors, sample.observed, design, keys, state.noise)
    return state.with_factor(sample, basis + transform.to(basis.dtype).mT @ change)
