"""Finding an exact rank: every start is grown and pruned, and the shortest description is kept."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...kernels._weights import biweight, huber
from ...tensors._checks import attainable
from .._engine.loop import Fit
from .._engine.restarts import Judged, restarted
from .._verdict.audit import Fault, Rivals
from .components import grown, pruned
from .sample import Stage, can_sample
from .stages import Stages, TuckerModel
from .starts import NEW_WIDTH, Fitter
from .state import State
from .updates import LOW_RANK

LEAST_SHARE = 1e-4  # of L's variation, for a component
# For each further start: which of `from_l1`'s it is, and what it adds to the best rank so far.
_RESTARTS = (0, 1), (1, -1), (2, 0), (0, -1), (1, 0)


def fit_any_rank(stages: Stages, is_futile: Callable[[], bool]) -> Fit | None:
    """On all of one tensor. A high rank is slow to find, so it first asks whether there is none."""
    fitter = stages.fitter([1] * len(stages.source.shape), Stage.WHOLE)
    state = fitter.anneal(fitter.begin([1] * len(fitter.samples)), biweight, 2)
    # One-sided outliers can shift a slice of the first component for good, but not its median.
    state = fitter.anneal(state.with_floor(state.noise), huber, 3)
    state = fitter.anneal(state.with_floor(1.5 * NEW_WIDTH * state.noise), biweight, 1)
    state = _grow(fitter, state, low=True)
    if _is_high(state.rank):
        if is_futile():
            return None
        state = _grow(fitter, state)
    state = _settled(fitter, state)
    verdict = fitter.audit(state)
    if max(state.rank) >= LOW_RANK and verdict.inexact_model:
        return Fit(fitter.low_rank(state), verdict)
    # A component that one slice has to itself may be outliers.
    alone = any(2 * len(b[0]) < b.shape[2] and b.square().sum(1).max() > 0.9 for b in state.bases)
    found = Judged(state, verdict._replace(doubtful=verdict.doubts | alone))
    plans = _RESTARTS if max(state.rank) <= LOW_RANK else _RESTARTS[:1]
    found = restarted(fitter, found, [partial(_restart, stages, fitter, *plan) for plan in plans])
    return Fit(fitter.low_rank(found.state), found.verdict)


def _restart(
    stages: Stages, whole: TuckerModel, attempt: int, more: int, best: State, _: Tensor
) -> State | None:
    most = min(max(max(best.rank) + more, 1), max(*best.rank, LOW_RANK))
    sizes = zip(best.rank, whole.source.shape)
    rank = attainable([min(r + max(more, 0), most, d) for r, d in sizes])
    state = stages.fitter(rank, Stage.SECOND).from_l1(rank, attempt)
    state = _settled(whole, _grow(whole, state, admission=0) if more > 0 else state)
    # To take in a few of many blocks of outliers shortens the description, but is no gain.
    if math.prod(state.rank) > math.prod(best.rank):
        far = Rivals(torch.full_like(best.unit, 1e30), torch.zeros_like(best.unit))
        return None if whole.audit(state, far).fault == Fault.PATTERNED_OUTLIERS else state
    return state


def _is_high(rank: Sequence[int]) -> bool:
    return max(rank) >= LOW_RANK or not can_sample(rank)


def _settled(fitter: Fitter, state: State) -> State:
    """Drop what only an unsettled fit needed."""
    state = fitter.polish(state, last=True)
    trimmed = pruned(state, fitter.samples, LEAST_SHARE)
    return state if trimmed.rank == state.rank else fitter.polish(trimmed, last=True)


def _grow(fitter: Fitter, state: State, *, admission: float = 0.25, low: bool = False) -> State:
    """Add components for as long as some stand out from the inliers' noise, strongest first.

    Outliers have no say, and a faint block of them is rejected before its turn comes. But a peak
    that was rejected stays so. With `low`, it stops once the rank is high.
    """
    least = min(max(LEAST_SHARE, 10 * (fitter.run.tol or 0)), 1e-2)

    def advance(old: State, k: int) -> State:
        width = (NEW_WIDTH * old.noise).maximum(0.3 * old.floors[0].mean(1))
        state = fitter.add(old, grown(old.rank, fitter.source.shape), biweight, width)
        state = pruned(fitter.sweep(state, k), fitter.samples, least, admission / 2**k)
        # Noise that still falls may yet uncover components.
        falling = (state.noise < 0.95 * old.noise) & (state.noise > least * state.size / 10)
        wide = state.floors[0].mean(1) > 10 * state.noise.maximum(least * state.size)
        grew = any(r > 1.1 * before for r, before in zip(state.rank, old.rank))
        unsettled = state.slack.isinf() | falling | wide | grew | (k < 2)
        unsettled = unsettled & (not (low and _is_high(state.rank)))
        return state._replace(slack=torch.where(unsettled, -math.inf, math.inf).to(state.slack))

    return fitter.run.iterate(
        advance, state.with_scales(), fitter.low_rank, limit=40, reshapes=True
    )
