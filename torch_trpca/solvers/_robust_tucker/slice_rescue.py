"""A second chance for slices that reweighting cannot fit.

With few entries in a slice, or nearly all of them outliers, reweighting can settle on the wrong
ones. Once the other factors are known the slice is a small regression of its own, so this fits
random minimal subsets of its entries exactly and keeps the best (least quantile of squares).
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import spans, upload
from ...kernels._fibers import fiber_coefficients
from ...kernels._linalg import solve_positive, whitener
from ...kernels._statistics import kth_smallest, quantile
from .fiber_fit import State, with_factor
from .fiber_sample import ModeSample

_SUBSETS = (12, 128)  # a few suffice for most slices
_LARGEST_RANK = 6  # beyond this, a subset without outliers is too rare
_STANDS_OUT = 5.0
_NEGLIGIBLE = 1e-4
_MOST_ENTRIES = 64


def rescue(
    state: State, samples: Sequence[ModeSample], members: Tensor, rng: np.random.Generator
) -> State:
    """Refit, in the chosen members, the slices whose residuals stand far above the others'."""
    core, bases, floors = state.core, list(state.bases), list(state.floors)
    for (mode, sample), tries in itertools.product(enumerate(samples), _SUBSETS):
        rank, count = bases[mode].shape[1], min(sample.probe.shape[2], _MOST_ENTRIES)
        if rank > _LARGEST_RANK or count < rank + 2:
            continue
        subsets = np.argsort(rng.random((tries, count)), axis=1)[:, :rank]
        with torch.no_grad():
            coefficients = fiber_coefficients(core, bases, sample.fibers)
            change = _row_changes(sample, bases[mode], coefficients, state.unit, members, subsets)
        replaced = change.ne(0).any(1)
        if replaced.any():
            core, bases[mode] = with_factor(core, bases[mode] + change, mode, sample.across_slices)
            floors[mode] = floors[mode].masked_fill(replaced, 0)
    return state._replace(core=core, bases=tuple(bases), floors=tuple(floors))


def _row_changes(
    sample: ModeSample,
    basis: Tensor,
    coefficients: Tensor,
    unit: Tensor,
    members: Tensor,
    subsets: np.ndarray,
) -> Tensor:
    rank, count = basis.shape[1], min(sample.probe.shape[2], _MOST_ENTRIES)
    spaced = torch.arange(count, device=basis.device) * sample.probe.shape[2] // count
    errors = (sample.probe / unit.view(-1, 1, 1) - sample.on_probe(basis, coefficients))[
        :, :, spaced
    ]
    support = rank + max(2, (count - rank) // 5)  # how many entries have to agree
    misfit = kth_smallest(errors.abs(), support)
    # In a short slice the few that agree may just be entries where L is near zero.
    symptom = (
        misfit if count == _MOST_ENTRIES else kth_smallest(errors.abs(), max(support, count // 2))
    )
    typical = quantile(symptom, 0.5).clamp_min(_NEGLIGIBLE).unsqueeze(1)
    stuck = (symptom > _STANDS_OUT * typical) & members.unsqueeze(1) & (sample.counts >= count)
    stuck_members, stuck_rows = stuck.nonzero(as_tuple=True)

    transform = whitener(coefficients.double(), basis.dtype).to(basis.dtype)
    designs = torch.bmm(transform, coefficients).mT
    columns = sample.columns.expand(*sample.probe.shape)
    chosen = upload(subsets, basis.device)
    change = torch.zeros_like(basis)
    for run in spans(len(stuck_rows), len(subsets) * count, basis.device):
        member, row = stuck_members[run], stuck_rows[run]
        design = designs[member.unsqueeze(1), columns[member, row][:, spaced]]
        step, new_misfit = _best_subset_fit(design, errors[member, row], chosen, support)
        step = torch.where((new_misfit < misfit[member, row] / 2).unsqueeze(1), step, 0)
        change[member, :, row] = torch.bmm(step.unsqueeze(1), transform[member]).squeeze(1)
    return change


def _best_subset_fit(
    design: Tensor, targets: Tensor, subsets: Tensor, support: int
) -> tuple[Tensor, Tensor]:
    """For `(m, n, r)` designs and `(m, n)` targets, return the best fits and their misfits."""
    rows = design.mT[:, :, subsets.mT].double()  # (m, r, subset's entries, subsets)
    gram = (rows.unsqueeze(1) * rows.unsqueeze(2)).sum(3)
    moments = (rows * targets[:, subsets.mT].unsqueeze(1)).sum(2, keepdim=True)
    fits = solve_positive(gram, moments).squeeze(2).to(design.dtype)
    errors = torch.baddbmm(targets.unsqueeze(1), fits.mT, design.mT, alpha=-1).abs_()
    misfit, best = kth_smallest(errors.nan_to_num_(torch.inf), support).min(1)
    return fits[torch.arange(len(fits), device=fits.device), :, best], misfit
