"""RobustTucker's strategy: a quick fit, more data if it is noisy, more starts if in doubt."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import is_any
from ...kernels._backends import side_by_side
from ...kernels._formulas import formula
from ...kernels._statistics import largest_magnitude
from ...tensors._source import Source
from .._engine.loop import Fit, Run, choose
from .._verdict.audit import Fault, Rivals, Verdict, audit
from .._verdict.contest import Contest
from .components import LONE_LEVERAGE
from .sample import AMPLE, FIRST, SECOND, draw_samples, fiber_counts
from .starts import Fitter, further_starts
from .state import State

_SLIGHT_GAIN = 0.1  # in the contest's loss


class Judged(NamedTuple):
    state: State
    verdict: Verdict


class Stages:
    """One run of RobustTucker."""

    def __init__(self, source: Source, run: Run, seed: int) -> None:
        self.source, self.run, self._seed = source, run, seed
        self._samples = cache(lambda counts: draw_samples(source, counts, seed))
        self.contest = cache(lambda: Contest(source, seed))

    def fitter(self, rank: Sequence[int], stage: int, members: Tensor | None = None) -> Fitter:
        samples = self._samples(fiber_counts(self.source, rank, stage))
        return Fitter(self.source, self.run, samples, self._seed, members)

    def able(self, members: Tensor) -> Tensor | None:
        """Those of the members that have steps left, or None if none has."""
        if not self.run.may_stop_early or self.run.interrupted:
            return None
        members = members & (self.run.iterations < self.run.max_iter)
        return members if is_any(members) else None

    def judged(self, fitter: Fitter, state: State, rivals: Rivals | None = None) -> Judged:
        source, modes = self.source, list(zip(fitter.samples, state.rank))
        coverage = sum(r * s.size for s, r in modes) / sum(
            r * s.size / s.coverage for s, r in modes
        )
        entries = source.observed_share * math.prod(source.whole_shape) * coverage
        low_rank, redundancy = fitter.low_rank(state), entries / state.parameters.detach()
        verdict = audit(
            source,
            low_rank,
            redundancy,
            self._seed,
            self.run.tol,
            rivals,
            restarts=self.run.may_stop_early,
        )
        for (sample, r), empty in zip(modes, source.empty_slices):
            few = sample.counts < min(r + 1, sample.total_fibers)
            verdict = verdict.faulted((few & ~empty).any(1), Fault.UNOBSERVED)
        # A component that one slice has to itself may be an outlier.
        thin = [(b.detach().mT,) for (s, r), b in zip(modes, state.bases) if 2 * r < s.size]
        if thin and rivals is None:
            alone = largest_magnitude(side_by_side(_leverages, thin)) > LONE_LEVERAGE
            verdict = verdict._replace(doubtful=verdict.doubts | alone)
        return Judged(state, _agreed(verdict, source))

    def fit(self, rank: Sequence[int]) -> Fit:
        fitter = self.fitter(rank, FIRST)
        found = self._refined(self.judged(fitter, fitter.direct(rank)), SECOND, None)
        found, rivals = self.contested(found, found.verdict.doubts)
        if fiber_counts(self.source, rank, AMPLE) != fiber_counts(self.source, rank, SECOND):
            found = self._refined(found, AMPLE, rivals)
        return Fit(self.fitter(rank, FIRST).low_rank(found.state), found.verdict)

    def _refined(self, found: Judged, stage: int, rivals: Rivals | None) -> Judged:
        """Go on where the fit is not exact: on a larger sample, with a scale for each slice."""
        state, verdict = found
        members = self.able(verdict.noisy | (verdict.fault != Fault.NONE) | ~self.run.settled)
        if members is None:
            return found
        fitter, state, rank = (
            self.fitter(state.rank, stage, members),
            state.with_scales(),
            state.rank,
        )
        last = fiber_counts(self.source, rank, stage) == fiber_counts(self.source, rank, AMPLE)
        refined = fitter.polish(state, last=last)
        return choose(members, self.judged(fitter, refined, rivals), Judged(state, verdict))

    def contested(self, found: Judged, doubted: Tensor) -> tuple[Judged, Rivals | None]:
        """Try other starts, and keep the best fit, until a second one confirms it."""
        if (members := self.able(doubted)) is None:
            return found, None
        best, verdict, contest = found.state.with_scales(), found.verdict, self.contest()
        best = choose(members, self.fitter(best.rank, SECOND, members).reseed(best), best)
        rivals, losers = Rivals.absent(best.unit), []
        for start in further_starts(best.rank):
            fitter = self.fitter(best.rank, SECOND, members)
            state = fitter.reseed(start(fitter))
            outcome = contest.judge(fitter.low_rank(best), fitter.low_rank(state))
            won = members & (outcome.gain > 0)
            if (slight := won & (outcome.gain < _SLIGHT_GAIN) & (outcome.growth > 0)).any():
                # To take in a few of many blocks of outliers is no gain.
                for fit in (best, state):
                    slight &= self.judged(fitter, fit).verdict.fault == Fault.PATTERNED_OUTLIERS
            losers.append(fitter.low_rank(choose(won & ~slight, best, state)))
            best = choose(won & ~slight, state, best)
            rivals = choose(members, contest.rivals(fitter.low_rank(best), losers), rivals)
            verdict = choose(members, self.judged(fitter, best, rivals).verdict, verdict)
            if (members := self.able(members & verdict.doubts)) is None:
                break
        return Judged(best, verdict), rivals


@formula
def _leverages(factor: Tensor) -> Tensor:
    return factor.square().sum(2)


def _agreed(verdict: Verdict, source: Source) -> Verdict:
    """One verdict from those that the processes reached on their slabs."""
    communicator = source.communicator
    if communicator.size == 1:
        return verdict
    assert verdict.uncertainty is not None
    flags = torch.stack([verdict.fault, verdict.noisy.long(), verdict.doubts.long()])
    fault, noisy, doubts = communicator.max(flags)
    return verdict._replace(
        fault=fault,
        noisy=noisy.bool(),
        doubtful=doubts.bool(),
        noise_scale=communicator.geometric_mean(verdict.noise_scale, source.shape[0]),
        uncertainty=communicator.max(verdict.uncertainty),
    )
