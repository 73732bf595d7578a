"""RobustTucker without a rank: which way of growing one to believe, and on how much data."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from ...kernels._statistics import quantile
from ...tensors._checks import attainable
from ...tensors._sampling import draw_rows, generator, subtensor_shape
from ...tensors._source import Source
from ...tensors._tucker import from_flat
from .._engine.loop import Fit, Run
from .._verdict.audit import Fault, Rivals
from .._verdict.contest import Outcome
from .components import grown, pruned
from .rank import LEAST_SHARE, HeldOut, grow, grow_convexly, grow_directly, grow_inexact
from .sample import FIRST, MOST_ENTRIES, WHOLE, affordable_rank, can_sample, fiber_counts
from .stages import Judged, Stages
from .starts import Fitter
from .state import State
from .updates import LOW_RANK

RANK_ENTRIES, _RANK_TOL, _RANK_STEPS = 1 << 18, 1e-5, 500
_CONTEST_STEPS = 200  # what a first fit and its rivals may take
_TRIAL_RANK = 5
_SPREAD_OUT = 0.35  # a median magnitude over the root mean square; half that of a Gaussian
_FAINT = 0.05  # of L's variation
_UNDERFITTED = (Fault.PATTERN, Fault.UNEXPLAINED_SLICES, Fault.PATTERNED_OUTLIERS)


class Search:
    """Finds the rank on all of one tensor, and fits it."""

    def __init__(self, stages: Stages) -> None:
        self._stages, low = stages, [LOW_RANK] * len(stages.source.shape)
        self._whole = stages.fitter(low, WHOLE)
        self._held = HeldOut(self._whole)
        self._sampled = cache(lambda: HeldOut(stages.fitter(low, FIRST)))

    def fit(self, *, rank_only: bool = False) -> Judged:
        """With `rank_only`, it is enough to learn that the data has no low rank."""
        stages = self._stages
        rival = grow_directly(self._held.fitter)
        found = self._settled(rival)
        if stages.able(found.verdict.doubts) is None:
            return found
        if is_real(found):
            return found if rank_only else self.fit_inexact()
        convex = grow(self._held.fitter, grow_convexly(self._sampled()))
        if self._replaces(other := self._settled(convex), found):
            rival, found = convex, other
        if found.verdict.inexact_model and (
            inexact := self._inexact(None if is_real(found) else rival)
        ):
            return inexact
        if max(found.state.rank) > LOW_RANK:
            return self._completed(found.state)
        everyone = torch.ones_like(found.verdict.noisy)
        found = stages.contested(found, everyone)[0]
        while stages.run.has_left(_CONTEST_STEPS) and (rank := _next_rank(found, self._whole)):
            other = Judged(stages.fitter(rank, FIRST).direct(rank), found.verdict)
            if not self._replaces(other := stages.contested(other, everyone)[0], found):
                break
            found = other
        return found

    def fit_inexact(self) -> Judged:
        found = self._inexact(None)
        assert found is not None
        return found

    def _inexact(self, rival: State | None) -> Judged | None:
        state = grow_inexact(self._whole, self._held, grow_convexly(self._sampled(), 2), rival)
        return state and self._stages.judged(self._whole, state, Rivals.beaten(state.unit))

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


def is_real(found: Judged) -> bool:
    """Whether the data is like real data: of no low rank, and with patterned or uneven noise."""
    return max(found.state.rank) >= LOW_RANK and bool(found.verdict.inexact_model)


def fit_unknown_rank(source: Source, run: Run, seed: int) -> Fit:
    """Estimate the rank of one tensor on ever larger subtensors, which share it, and fit."""
    if not source.concrete:
        raise ValueError("rank=None has to look at the data, so it cannot be traced; give a rank")
    stages, entries, real = Stages(source, run, seed), RANK_ENTRIES / source.observed_share, False
    fit_at = cache(stages.fit)
    tries = run.tol is not None and run.has_left(_CONTEST_STEPS)
    if math.prod(source.shape) > 3 * entries and tries and (fit := _exact_fit(stages)):
        return fit
    while math.prod(source.shape) > 3 * entries or run.tol is None:
        sides = subtensor_shape(source.shape, entries)
        rows = draw_rows(generator(seed, "rank"), source.shape, sides, source.device, source.cell)
        with torch.no_grad():
            part = Source(*source.subtensor(rows), batch_dims=1)
            source.require_finite()
            rank, clear, real = rank_of_part(part, source.shape, seed)
        entries *= 8
        if entries > MOST_ENTRIES:
            return fit_at(affordable_rank(rank))
        if part.shape == source.shape or (clear and run.tol is None):
            return fit_at(rank)
        if clear and _is_read_whole(source, rank) and stages.first_fit(rank).verdict.inexact_model:
            break  # to the search, which would follow a contest and repeat it
        if clear:
            fit = fit_at(rank)
            missed = int(fit.verdict.fault) in _UNDERFITTED
            if (
                not (missed or fit.verdict.inexact_model)
                or run.exhausted
                or fit_at.cache_info().hits
            ):
                return fit
    search = Search(stages)
    state, verdict = search.fit_inexact() if real else search.fit()
    return Fit(from_flat(*state.factors(), source.batch_shape), verdict)


def _is_read_whole(source: Source, rank: Sequence[int]) -> bool:
    """A long table has no smaller sample, so a contest on it costs as much as a search."""
    total, counts = math.prod(source.shape), fiber_counts(source, rank, FIRST)
    return total <= MOST_ENTRIES and any(c * d == total for c, d in zip(counts, source.shape))


def _exact_fit(stages: Stages) -> Fit | None:
    """Try a rank with components to spare. If the rest fit beyond doubt, no search is needed."""
    rank = attainable([min(_TRIAL_RANK, size) for size in stages.source.shape])
    fitter = stages.fitter(rank, FIRST)
    stages.source.require_finite()
    state, stopped = (
        pruned(fitter.direct(rank), fitter.samples, LEAST_SHARE),
        stages.run.interrupted,
    )
    # A component that leaves most slices alone may be a block of outliers, which a search rejects.
    medians = [quantile(basis.detach().abs(), 0.5) * basis.shape[2] ** 0.5 for basis in state.bases]
    if not (stopped or (stages.run.settled and torch.cat(medians, 1).amin() >= _SPREAD_OUT)):
        return None
    verdict = stages.judged(fitter, state).verdict
    beyond_doubt = not (verdict.noisy | verdict.doubts)
    return Fit(fitter.low_rank(state), verdict) if stopped or beyond_doubt else None


def rank_of_part(
    part: Source, shape: Sequence[int], seed: int
) -> tuple[tuple[int, ...], bool, bool]:
    """Return a subtensor's rank, whether it can be that of the whole shape, and `is_real`."""
    found = Search(Stages(part, Run(part, _RANK_TOL, _RANK_STEPS), seed)).fit(rank_only=True)
    rank = found.state.rank
    roomy = all(3 * r <= side or side == d for r, side, d in zip(rank, part.shape, shape))
    return rank, roomy and can_sample(rank) and not is_real(found), is_real(found)
