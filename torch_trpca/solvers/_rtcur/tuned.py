"""RTCUR's tuned iteration. `paper.py` has the plain one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ...kernels._batches import per_member
from ...kernels._cur import cur_update
from ...kernels._formulas import formula
from ...kernels._linalg import each_orthonormal
from ...kernels._weighing import Rows, column_sums, row_sums, sums_side_by_side
from ...kernels._weights import cutoff, smooth_cutoff
from ...tensors._sampling import CURSample, draw_normal, generator
from .._engine.loop import Run
from .threshold import first_threshold

# With decay=None the threshold follows this multiple of L's last change, within these rates.
_CHANGE_MULTIPLE = 0.8
_FASTEST_DECAY, _SLOWEST_DECAY = 0.1, 0.85
_MISFIT_MULTIPLE = 1.5
_GAIN_LIMIT = 1.7  # under 2, so that a slice without outliers still converges
_FIRST_DECAY = 0.3  # the first change is all of L, which says nothing of the error left
_LEARNED_CHANGE_MULTIPLE = 0.5
_LEAST_THRESHOLD = 1e-15


class State(NamedTuple):
    """L and the next threshold, in multiples of `unit`, which keeps squares within range."""

    core: Tensor
    bases: tuple[Tensor, ...]  # the factors transposed, `(b, r_i, d_i)`
    threshold: Tensor
    residual: Tensor
    unit: Tensor


class Iteration:
    """If `learnable`, the run has each step's decay and length, and the threshold is smooth."""

    def __init__(
        self, rank: Sequence[int], decay: float | None, run: Run, seed: int, learnable: bool
    ) -> None:
        self._rank, self._decay, self._run, self._seed = rank, decay, run, seed
        self._learnable, self._loss = learnable, smooth_cutoff if learnable else cutoff

    def start(self, first: CURSample, threshold: float | None) -> State:
        """Start from L = 0, with bases that are one power iteration away from random ones."""
        rng, rows = generator(self._seed, "start"), first.indices.rows
        zeta, unit = first_threshold(first, differentiable=self._learnable)
        zeta = zeta if threshold is None else threshold / unit
        zero, problems, bases = constant(torch.zeros, (), like=unit), [], []
        for values, chosen, r in zip(first.fibers, rows, self._rank):
            batch, _, count = values.shape
            crossing = Rows(
                values.index_select(1, chosen), None, self._loss, zeta[:, None], unit[:, None]
            )
            nothing = zero.expand(batch, 1, count), zero.expand(batch, 1, len(chosen))
            problems.append((crossing, *nothing, None))
            bases.append(draw_normal(rng, (r, len(chosen)), unit).expand(batch, -1, -1))
        for sums in (column_sums, row_sums):
            found = sums_side_by_side(sums, [(*p, basis) for p, basis in zip(problems, bases)])
            bases = each_orthonormal([own.psi_sums for own in found])
        bases = [
            zero.expand(*left.shape[:2], values.shape[1]).index_copy(2, chosen, left)
            for left, values, chosen in zip(bases, first.fibers, rows)
        ]
        core = unit.new_zeros((len(unit), *self._rank))
        return State(core, tuple(bases), zeta, torch.ones_like(unit), unit)

    def step(self, state: State, sample: CURSample, k: int) -> State:
        """Threshold the sample's residual, and rebuild L from the CUR decomposition of X − S.

        S is never formed: X − S is L plus the inliers.
        """
        old, run = state.threshold, self._run
        decay, gain = run.factor("log_decay", k), run.factor("log_gain", k)
        if gain is not None or self._decay:
            gain = torch.ones_like(old) if gain is None else gain.expand_as(old)
        weighting = self._loss, old, state.unit, gain, _GAIN_LIMIT
        read = *sample.indices, sample.fibers, sample.subtensor.flatten(2)
        residual, change, misfit, core, *bases = cur_update(
            state.core, state.bases, *weighting, *read
        )
        least = max(run.resolution, _LEAST_THRESHOLD)
        if decay is None:
            rates = (
                [self._decay] * 2
                if self._decay
                else [_FASTEST_DECAY, _SLOWEST_DECAY if k else _FIRST_DECAY]
            )
            threshold = _lowered(old, change, misfit, rates[0], rates[1], least)
        else:  # a schedule learned on easy problems must wait for a hard one, or lock slices out
            slowest = decay.clamp_min(_SLOWEST_DECAY) if k else decay
            rate = (change * _LEARNED_CHANGE_MULTIPLE).maximum(decay).minimum(slowest)
            threshold = (old * rate).clamp_min(least)
        return State(core, tuple(bases), threshold, residual, state.unit)

    def factors(self, state: State) -> tuple[Tensor, list[Tensor]]:
        """Return L's core and factors, in X's unit."""
        core = state.core * per_member(state.unit, state.core)
        return core, [basis.mT.contiguous() for basis in state.bases]

    def threshold(self, state: State) -> Tensor:
        """The next ζ, in X's unit."""
        return state.threshold * state.unit


@formula
def _lowered(
    threshold: Tensor, change: Tensor, misfit: Tensor, fastest: float, slowest: float, least: float
) -> Tensor:
    """ζ ← γ ζ, where γ follows L's last change and the worst slice's residual."""
    rate = (change * _CHANGE_MULTIPLE).maximum(misfit * _MISFIT_MULTIPLE).clamp(fastest, slowest)
    return (threshold * rate).clamp_min(least).detach()
