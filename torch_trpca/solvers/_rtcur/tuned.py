"""RTCUR's tuned iteration. `paper.py` has the plain one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.devices import spans
from ..._runtime.fusion import fusable, materialize
from ..._runtime.tracing import can_write_in_place
from ...kernels._batches import per_member
from ...kernels._linalg import largest_entries, orthonormal_rows, whitener
from ...kernels._products import contract_leading, minus_product, thin_projection, unfold
from ...kernels._statistics import subsample
from ...kernels._threshold import within_unit
from ...tensors._sampling import CURSample, draw_normal, generator
from .._engine.loop import Run
from .sample import Sample, first_threshold, laid_out

# With decay=None the threshold follows this multiple of L's last change, within these rates.
_CHANGE_MULTIPLE = 0.8
_FASTEST_DECAY, _SLOWEST_DECAY = 0.1, 0.85
_MISFIT_MULTIPLE = 1.5
_GAIN_LIMIT = 1.7  # under 2, so that a slice without outliers still converges
_FIRST_DECAY = 0.3  # the first change is all of L, which says nothing of the error left
_LEARNED_CHANGE_MULTIPLE = 0.5
_FARTHEST = 16.0  # thresholds
_LEAST_THRESHOLD = 1e-15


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


class Iteration:
    """If `learnable`, the run has each step's decay and length, and the threshold is smooth."""

    def __init__(
        self,
        first: CURSample,
        rank: Sequence[int],
        decay: float | None,
        run: Run,
        seed: int,
        learnable: bool,
    ) -> None:
        self._first, self._layout = first, laid_out(first, rank)
        self._run, self._seed, self._smooth = run, seed, learnable
        self._least = least = max(run.resolution, _LEAST_THRESHOLD)
        rates = decay or _FASTEST_DECAY, decay or _FIRST_DECAY, decay or _SLOWEST_DECAY, 1
        fastest, opening, slowest, one = (first.subtensor.new_full((), rate) for rate in rates)
        gain = one if decay else None
        self._schedules = [Schedule(fastest, rate, least, gain) for rate in (opening, slowest)]

    def start(self, first: CURSample, threshold: float | None) -> State:
        """Start from L = 0, with bases that are one power iteration away from random ones."""
        sample, rng = self._layout, generator(self._seed, "start")
        zeta, unit = first_threshold(first, differentiable=self._smooth)
        zeta = zeta if threshold is None else threshold / unit
        inverse = sample.per_group(_inverse(zeta, unit))
        bases = []
        for mode, (group, live) in enumerate(zip(sample.groups, sample.live_rows(unit))):
            crossing = group.crossing
            if crossing is None:
                crossing = unfold(sample.subtensor, mode, batch_dims=1)
            kept = _inliers(crossing * inverse, self._smooth)
            sketch = draw_normal(rng, group.rows.shape[1:], unit) * live
            right = orthonormal_rows(sketch @ kept)
            left = orthonormal_rows(torch.bmm(right, kept.mT))
            zeros = left.new_zeros((*left.shape[:2], group.fibers.shape[1]))
            bases.append(zeros.scatter_add(2, group.rows, left))
        core = unit.new_zeros((len(unit), *sample.core_shape))
        return State(core, tuple(bases), zeta, torch.ones_like(unit), unit)

    def step(self, state: State, sample: CURSample, k: int) -> State:
        layout = self._layout if sample is self._first else laid_out(sample, self._layout.rank)
        decay = self._run.factor("log_decay", k)
        if decay is None:
            return _step(state, layout, self._schedules[k > 0])
        # A schedule learned on easy problems must still wait for a hard one, or lock slices out.
        slowest = decay.clamp_min(_SLOWEST_DECAY) if k else decay
        gain = self._run.factor("log_gain", k)
        return _step(state, layout, Schedule(decay, slowest, self._least, gain, smooth=True))

    def factors(self, state: State) -> tuple[Tensor, list[Tensor]]:
        """Return L's core and factors, in X's unit and without padding."""
        sample = self._layout
        core = state.core[(slice(None), *map(slice, sample.rank))]
        bases = sample.per_mode(state.bases, [values.shape[1] for values in sample.fibers])
        scaled = core * per_member(state.unit, core)
        return scaled, [basis[:, :r].mT.contiguous() for basis, r in zip(bases, sample.rank)]

    def threshold(self, state: State) -> Tensor:
        """The next ζ, in X's unit."""
        return state.threshold * state.unit


@fusable(dynamic=False)
def _step(state: State, sample: Sample, schedule: Schedule) -> State:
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
