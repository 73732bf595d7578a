"""RTCUR's tuned iteration, as pure functions of tensors. `paper.py` has the plain one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.devices import spans
from ..._runtime.fusion import fusable, materialize
from ..._runtime.tracing import can_write_in_place
from ...kernels._linalg import largest_entries, orthonormal_rows, whitener
from ...kernels._products import contract_leading, minus_product, thin_projection, unfold
from ...kernels._statistics import subsample, typical_magnitude
from ...kernels._threshold import within_unit
from ...kernels._views import per_member
from ...tensors._sampling import draw_normal
from .sample import Sample

# The first threshold is the sample's peak, unless that is over this many times its typical size.
_PEAK_LIMIT = 300.0
# With decay=None the threshold follows this multiple of L's last change, within these rates.
_CHANGE_MULTIPLE = 0.8
_FASTEST_DECAY, _SLOWEST_DECAY = 0.1, 0.85
_MISFIT_MULTIPLE = 1.5
_GAIN_LIMIT = 1.7  # under 2, so that a slice without outliers still converges
_FIRST_DECAY = 0.3  # the first change is all of L, which says nothing of the error left
_LEARNED_CHANGE_MULTIPLE = 0.5
_FARTHEST = 16.0  # thresholds


class State(NamedTuple):
    """L and the next threshold, in multiples of `unit`, which keeps squares within range."""

    core: Tensor
    bases: tuple[Tensor, ...]  # the factors transposed, one (b·g, r, d) per group of modes
    threshold: Tensor
    residual: Tensor
    unit: Tensor


class Schedule(NamedTuple):
    """How one step lowers the threshold. Tensors spare the compiler a variant for each value."""

    fastest: Tensor
    slowest: Tensor
    least_threshold: float
    gain: Tensor | None  # the step's length; None makes up for the entries set aside
    smooth: bool = False


def schedules(decay: float | None, least: float, like: Tensor) -> tuple[Schedule, Schedule]:
    """Return the first step's schedule, and that of the rest."""
    fastest, first, slowest, one = (
        like.new_full((), rate)
        for rate in (decay or _FASTEST_DECAY, decay or _FIRST_DECAY, decay or _SLOWEST_DECAY, 1)
    )
    gain = one if decay else None
    return Schedule(fastest, first, least, gain), Schedule(fastest, slowest, least, gain)


def learned_schedule(decay: Tensor, gain: Tensor | None, least: float, first: bool) -> Schedule:
    """A schedule learned on easy problems must still wait for a hard one, or lock slices out."""
    return Schedule(decay, decay if first else decay.clamp_min(_SLOWEST_DECAY), least, gain, True)


def first_threshold(
    blocks: list[Tensor], threshold: float | None, smooth: bool = False
) -> tuple[Tensor, Tensor]:
    """Return ζ⁽⁰⁾, given or estimated from X's sample, in multiples of a unit; and that unit."""
    unit, largest = typical_magnitude(blocks)
    unit = unit.detach()  # it cancels
    if threshold is not None:
        return threshold / unit, unit
    largest = largest if smooth else largest.detach()  # a hard threshold has no derivative
    return (largest / unit * 1.001).clamp(1, _PEAK_LIMIT), unit


def init(sample: Sample, threshold: float | None, rng: np.random.Generator, smooth: bool) -> State:
    """Start from L = 0, with bases that are one power iteration away from random ones."""
    first, unit = first_threshold([sample.subtensor, *sample.fibers], threshold, smooth)
    inverse = sample.per_group(_inverse(first, unit))
    bases = []
    for mode, (group, live) in enumerate(zip(sample.groups, sample.live_rows(unit))):
        crossing = group.crossing
        if crossing is None:
            crossing = unfold(sample.subtensor, mode, batch_dims=1)
        kept = _inliers(crossing * inverse, smooth)
        sketch = draw_normal(rng, group.rows.shape[1:], unit) * live
        right = orthonormal_rows(sketch @ kept)
        left = orthonormal_rows(torch.bmm(right, kept.mT))
        zeros = left.new_zeros((*left.shape[:2], group.fibers.shape[1]))
        bases.append(zeros.scatter_add(2, group.rows, left))
    core = unit.new_zeros((len(unit), *sample.core_shape))
    return State(core, tuple(bases), first, torch.ones_like(unit), unit)


@fusable(dynamic=False)
def step(state: State, sample: Sample, schedule: Schedule) -> State:
    """Threshold the sample's residual, and rebuild L from the CUR decomposition of X − S.

    The work is done in units of the threshold, where thresholding is one fused pass. One
    warm-started subspace iteration stands in for each truncated SVD U_i ≈ W Σ Vᵀ. Neither S nor
    C_i U_i† is formed: X − S is L plus the inliers, and L is (R ×_i Wᵀ) ×_i C_i V Σ⁻¹.
    """
    batch, *lengths = sample.subtensor.shape
    per_entry = (-1,) + (1,) * len(lengths)
    inverse = materialize(_inverse(state.threshold, state.unit))
    scale = state.threshold.view(per_entry)
    core = state.core / scale
    lefts = [basis.gather(2, group.rows) for basis, group in zip(state.bases, sample.groups)]
    fitted = contract_leading(core, sample.per_mode(lefts, lengths))
    smooth = schedule.smooth
    kept = _inliers((sample.subtensor * inverse.view(per_entry)).sub_(fitted), smooth)
    gain = _gain(kept) if schedule.gain is None else schedule.gain.expand(batch).contiguous()
    subtensor = _plus(fitted, kept, gain.view(per_entry))  # R

    inverse, gain = materialize(sample.per_group(inverse)), sample.per_group(gain)
    bases, new_lefts, measures, max_updates = [], [], [], []
    for mode, (group, basis, left, coefficients) in enumerate(
        zip(sample.groups, state.bases, lefts, sample.coefficients(core, state.bases))
    ):
        if group.crossing is None:
            crossing = unfold(subtensor, mode, batch_dims=1)
        else:
            fitted = torch.bmm(left.mT, coefficients)
            kept = _inliers((group.crossing * inverse).sub_(fitted), smooth)
            crossing = _plus(fitted, kept, gain)
        right = orthonormal_rows(torch.bmm(left, crossing))  # Vᵀ, from Wᵀ U_i
        update, errors = _project_kept(group.fibers, inverse, basis, coefficients, right, smooth)
        update = update * gain
        spanned = torch.baddbmm(update, torch.bmm(right, coefficients.mT), basis)  # (C_i V)ᵀ
        precise = spanned.double()
        basis = torch.bmm(whitener(precise.gather(2, group.rows), core.dtype), precise).to(
            core.dtype
        )
        bases.append(basis)
        new_lefts.append(basis.gather(2, group.rows))
        max_update = largest_entries(update, right)
        measures.append(_measure(errors, spanned, max_update, right.shape[2], batch))
        if smooth:
            max_updates.append(max_update.view(batch, -1).amax(1))

    core = contract_leading(subtensor, [left.mT for left in sample.per_mode(new_lefts, lengths)])
    residual, change = (m[0] if len(m) == 1 else torch.stack(m).amax(0) for m in zip(*measures))
    change = torch.stack(max_updates).amax(0) * _LEARNED_CHANGE_MULTIPLE if smooth else change
    rate = change.maximum(schedule.fastest).minimum(schedule.slowest)
    threshold = (state.threshold * rate).clamp_min(schedule.least_threshold)
    threshold = threshold if smooth else threshold.detach()
    return State(core * scale, tuple(bases), threshold, residual, state.unit)


def factors(state: State, sample: Sample) -> tuple[Tensor, list[Tensor]]:
    """Return L's core and factors, in X's unit and without padding."""
    core = state.core[(slice(None), *map(slice, sample.rank))]
    bases = sample.per_mode(state.bases, [values.shape[1] for values in sample.fibers])
    scaled = core * per_member(state.unit, core)
    return scaled, [basis[:, :r].mT.contiguous() for basis, r in zip(bases, sample.rank)]


def _inverse(threshold: Tensor, unit: Tensor) -> Tensor:
    """The factor that takes X to units of the threshold."""
    return (threshold * unit).clamp_min(torch.finfo(unit.dtype).tiny).reciprocal()


def _inliers(residuals: Tensor, smooth: bool) -> Tensor:
    """X − L − S from X − L, in units of the threshold. May overwrite the residuals."""
    if not smooth:
        return within_unit(residuals)
    residuals = residuals.clamp(-_FARTHEST, _FARTHEST)
    return residuals / (1 + residuals.square().square().square())


def _plus(fitted: Tensor, kept: Tensor, gain: Tensor) -> Tensor:
    return torch.addcmul(
        fitted, kept, gain, out=fitted if can_write_in_place(fitted, kept, gain) else None
    )


def _gain(kept: Tensor) -> Tensor:
    """Make up for the entries that thresholding set aside, each of which shortens the step."""
    probe = subsample(kept.detach(), 2048)
    return (probe.shape[1] / probe.count_nonzero(1).to(kept.dtype)).clamp_max_(_GAIN_LIMIT)


def _project_kept(
    values: Tensor,
    inverse: Tensor,
    basis: Tensor,
    coefficients: Tensor,
    right: Tensor,
    smooth: bool,
) -> tuple[Tensor, Tensor]:
    """Return (E V)ᵀ and the norms of E's rows, for E = X − L − S on a group's fibers."""

    def project(block: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        kept = _inliers(
            minus_product(block * inverse, factor, coefficients, overwrite=True), smooth
        )
        return thin_projection(right, kept), vector_norm(kept.detach(), dim=2)

    batch, size, count = values.shape
    runs, factor = spans(size, batch * count, values.device), basis.mT
    if len(runs) == 1:
        return project(values, factor)
    updates, norms = zip(*(project(values[:, run], factor[:, run]) for run in runs))
    return torch.cat(updates, 2), torch.cat(norms, 1)


@torch.no_grad()
def _measure(
    errors: Tensor, spanned: Tensor, max_update: Tensor, fibers: int, batch: int
) -> Sequence[Tensor]:
    """Per member: ‖X − L − S‖ / ‖L‖ on the fibers, and a bound on the change of any entry."""
    size = vector_norm(spanned.view(batch, -1), dim=1).clamp_min_(1e-30)
    residual = vector_norm(errors.view(batch, -1), dim=1).div_(size)
    misfit = torch.maximum(max_update * _CHANGE_MULTIPLE, errors * (_MISFIT_MULTIPLE / fibers**0.5))
    return residual, misfit.view(batch, -1).amax(1)
