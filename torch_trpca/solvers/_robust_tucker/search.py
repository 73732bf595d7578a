"""The search for an exact rank: which way of growing one to believe, and on how much data."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from ...tensors._checks import attainable
from ...tensors._sampling import draw_rows, generator, subtensor_shape
from ...tensors._source import Source
from ...tensors._tucker import from_flat
from .._engine.loop import Fit, Run
from .._verdict.audit import Fault
from .._verdict.contest import Outcome
from .components import grown, pruned
from .rank import LEAST_SHARE, HeldOut, grow, grow_convexly, grow_directly, is_high
from .sample import FIRST, MOST_ENTRIES, WHOLE, affordable_rank, can_sample
from .stages import Judged, Stages
from .starts import Fitter
from .state import State
from .updates import LOW_RANK

RANK_ENTRIES, _RANK_TOL, _RANK_STEPS = 1 << 18, 1e-5, 500
CONTEST_STEPS = 200  # what a first fit and its rivals may take
_FAINT = 0.05  # of L's variation
_UNDERFITTED = (Fault.PATTERN, Fault.UNEXPLAINED_SLICES, Fault.PATTERNED_OUTLIERS)


class Search:
    """Finds the rank on all of one tensor, and fits it."""

    def __init__(self, stages: Stages) -> None:
        self._stages, low = stages, [LOW_RANK] * len(stages.source.shape)
        self._whole = stages.fitter(low, WHOLE)
        self._held = HeldOut(self._whole)
        self._sampled = cache(lambda: HeldOut(stages.fitter(low, FIRST)))

    def fit(self, is_futile: Callable[[], bool] = bool) -> Judged | None:
        """A high rank is slow to find, so it first asks whether there is none."""
        stages, state = self._stages, grow_directly(self._held.fitter)
        if is_high(state.rank):
            if is_futile():
                return None
            state = grow(self._held.fitter, state)
        found = self._settled(state)
        if stages.able(found.verdict.doubts) is None:
            return found
        if max(found.state.rank) >= LOW_RANK and found.verdict.inexact_model:
            return found
        convex = grow(self._held.fitter, grow_convexly(self._sampled()))
        if self._replaces(other := self._settled(convex), found):
            found = other
        if max(found.state.rank) > LOW_RANK:
            return self._completed(found.state)
        everyone = torch.ones_like(found.verdict.noisy)
        found = stages.contested(found, everyone)[0]
        while stages.run.has_left(CONTEST_STEPS) and (rank := _next_rank(found, self._whole)):
            other = Judged(stages.fitter(rank, FIRST).direct(rank), found.verdict)
            if not self._replaces(other := stages.contested(other, everyone)[0], found):
                break
            found = other
        return found

    def _completed(self, state: State) -> Judged:
        """A high rank can match most entries by giving up the rest. A convex fit takes those in."""
        whole = self._whole
        higher = [
            new if r > LOW_RANK else r
            for r, new in zip(state.rank, grown(state.rank, whole.source.shape))
        ]
        other = whole.finish(whole.add_convex(state, attainable(higher), clip=0.99))
        other = self._settled(other).state
        best, loser = (other, state) if self._is_shorter(other, state)[0] else (state, other)
        rivals = self._stages.contest().rivals(whole.low_rank(best), [whole.low_rank(loser)])
        return self._stages.judged(whole, best, rivals)

    def _is_shorter(self, new: State, old: State) -> tuple[bool, Outcome]:
        """Whether it describes the data more briefly, its parameters included."""
        outcome = self._stages.contest().judge(self._whole.low_rank(old), self._whole.low_rank(new))
        cost = (new.parameters - old.parameters) * outcome.precision
        return bool(outcome.gain * self._stages.source.observed_entries > cost), outcome

    def _settled(self, state: State) -> Judged:
        """Fit the hidden entries too, and drop what only an unsettled fit needed."""
        whole = self._whole
        state = whole.polish(state, last=True)
        if (trimmed := pruned(state, whole.samples, LEAST_SHARE)).rank != state.rank:
            state = whole.polish(trimmed, last=True)
        return self._stages.judged(whole, state)

    def _replaces(self, new: Judged, old: Judged) -> bool:
        """Whether it is shorter, and any more parameters remove the doubt."""
        shorter, outcome = self._is_shorter(new.state, old.state)
        if not shorter or new.state.parameters <= old.state.parameters:
            return shorter
        # To take in a few of many blocks of outliers leaves the rest as doubtful as before.
        after, before = (_error(found) for found in (new, old))
        settles = new.verdict.fault == Fault.NONE or after < before / 2
        return bool(settles and outcome.absolute_gain > 0)


def _next_rank(found: Judged, whole: Fitter) -> tuple[int, ...] | None:
    """A neighbouring rank that is worth a try."""
    state, fault = found.state, int(found.verdict.fault)
    step = 0
    if fault in _UNDERFITTED:
        step = 1
    elif fault == Fault.AMBIGUOUS or pruned(state, whole.samples, _FAINT).rank != state.rank:
        step = -1  # a component too many fits the observed entries as well, in more than one way
    size = max(state.rank) + step
    rank = (
        attainable([min(r + max(step, 0), size, d) for r, d in zip(state.rank, whole.source.shape)])
        if 0 < size <= LOW_RANK
        else None
    )
    return None if rank == state.rank else rank


def _error(found: Judged) -> Tensor:
    """The estimated error, in X's unit."""
    assert found.verdict.uncertainty is not None
    return found.verdict.uncertainty * found.state.size * found.state.unit


def search(stages: Stages, seed: int, is_futile: Callable[[], bool] = bool) -> Fit | None:
    """Estimate the rank of one tensor on ever larger subtensors, which share it, and fit."""
    source, run = stages.source, stages.run
    entries, fit_at = RANK_ENTRIES / source.observed_share, cache(stages.fit)
    while math.prod(source.shape) > 3 * entries or run.tol is None:
        part = subtensor_of(source, entries, seed)
        found = rank_of_part(part, source.shape, seed, is_futile)
        if found is None:
            return None
        rank, clear = found
        entries *= 8
        if entries > MOST_ENTRIES:
            return fit_at(affordable_rank(rank))
        if part.shape == source.shape or (clear and run.tol is None):
            return fit_at(rank)
        if clear:
            fit = fit_at(rank)
            missed = int(fit.verdict.fault) in _UNDERFITTED
            if not missed or run.exhausted or fit_at.cache_info().hits:
                return fit
    whole = Search(stages).fit(is_futile)
    return whole and Fit(from_flat(*whole.state.factors(), source.batch_shape), whole.verdict)


@torch.no_grad()
def subtensor_of(source: Source, entries: float, seed: int) -> Source:
    sides = subtensor_shape(source.shape, entries)
    rows = draw_rows(generator(seed, "rank"), source.shape, sides, source.device, source.cell)
    part = Source(*source.subtensor(rows), batch_dims=1)
    source.require_finite()
    return part


def rank_of_part(
    part: Source, shape: Sequence[int], seed: int, is_futile: Callable[[], bool] = bool
) -> tuple[tuple[int, ...], bool] | None:
    """Return a subtensor's rank, and whether it can be that of the whole shape."""
    found = Search(Stages(part, run_on_part(part), seed)).fit(is_futile)
    if found is None:
        return None
    rank = found.state.rank
    roomy = all(3 * r <= side or side == d for r, side, d in zip(rank, part.shape, shape))
    return rank, roomy and can_sample(rank)


def run_on_part(part: Source) -> Run:
    return Run(part, _RANK_TOL, _RANK_STEPS)
