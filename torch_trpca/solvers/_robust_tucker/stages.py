"""RobustTucker's strategy: a quick fit, more data if it is noisy, more starts if in doubt."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from ...tensors._checks import parameter_count
from ...tensors._sampling import cur_counts, thin_counts
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor
from .._engine.loop import Fit, Run, choose
from .._engine.restarts import Judged, restarted
from .._rtcur.steps import Steps
from .._rtcur.tuned import Iteration
from .._verdict.audit import Fault, Rivals, Verdict, audit
from .._verdict.contest import Contest
from .sample import Samples, Stage, draw_samples, fiber_counts
from .starts import Fitter
from .state import State
from .updates import LOW_RANK

_WORTH_THINNING = 1 << 17  # entries; a smaller sample costs less than the calls around it


@dataclass
class TuckerModel(Fitter):
    """What the restart loop needs."""

    contest: Callable[[], Contest]

    def audit(self, state: State, rivals: Rivals | None = None) -> Verdict:
        return self.judge(self.low_rank(state), rivals)

    def judge(self, low_rank: TuckerTensor, rivals: Rivals | None = None) -> Verdict:
        source, rank = self.source, low_rank.rank
        read = share_read(self.samples, rank)
        entries = source.observed_share * math.prod(source.whole_shape) * read
        redundancy = entries / parameter_count(rank, source.whole_shape)
        verdict = audit(source, low_rank, redundancy, self.seed, self.run.tol, rivals)
        return _agreed(with_scarce_slices(verdict, source, self.samples, rank), source)


class Stages:
    """One run of RobustTucker."""

    def __init__(self, source: Source, run: Run, seed: int) -> None:
        self.source, self.run, self._seed = source, run, seed
        self._samples = cache(lambda counts: draw_samples(source, counts, seed))
        self.contest = cache(lambda: Contest(source, seed))

    def fitter(
        self, rank: Sequence[int], stage: Stage, members: Tensor | None = None
    ) -> TuckerModel:
        samples = self._samples(fiber_counts(self.source, rank, stage))
        return TuckerModel(self.source, self.run, samples, self._seed, members, self.contest)

    def fit(self, rank: Sequence[int]) -> Fit:
        """An easy problem needs no more than RTCUR's steps, which cost a quarter as much."""
        source, shape, run = self.source, self.source.shape, self.run
        counts = thin_counts(shape, rank, "fiber", _WORTH_THINNING) or cur_counts(
            shape, rank, "fiber", None
        )
        own = sum(map(operator.mul, fiber_counts(source, rank, Stage.FIRST), shape))
        if max(rank) > LOW_RANK or counts.entries(shape) > 2 * own:
            return self._in_stages(rank)
        iteration = Iteration(rank, None, run, self._seed, learnable=False)
        fit = Steps(source, run, iteration, counts, self._seed).before(
            partial(self._in_stages, rank)
        )
        return fit._replace(low_rank=TuckerTensor(fit.low_rank.core, fit.low_rank.factors))

    def _in_stages(self, rank: Sequence[int]) -> Fit:
        first = self.fitter(rank, Stage.FIRST)
        state = first.polish(first.begin(rank))
        second, ample = (fiber_counts(self.source, rank, s) for s in (Stage.SECOND, Stage.AMPLE))
        found = self._refined(Judged(state, first.audit(state)), Stage.SECOND, second == ample)
        if self.run.able(found.verdict.doubts) is not None:
            starts = [partial(self._restart, k) for k in range(3 if max(rank) <= LOW_RANK else 1)]
            found = restarted(self.fitter(rank, Stage.SECOND), found, starts)
        if second != ample:
            found = self._refined(found, Stage.AMPLE, True)
        return Fit(first.low_rank(found.state), found.verdict)

    def _refined(self, found: Judged, stage: Stage, last: bool) -> Judged:
        """Go on where the fit is not exact: on a larger sample, with a scale for each slice."""
        state, verdict, rivals = found
        members = self.run.able(verdict.noisy | (verdict.fault != Fault.NONE) | ~self.run.settled)
        if members is None:
            return found
        fitter, state = self.fitter(state.rank, stage, members), state.with_scales()
        new = fitter.polish(state, last=last)
        state, verdict = choose(members, (new, fitter.audit(new, rivals)), (state, verdict))
        return Judged(state, verdict, rivals)

    def _restart(self, attempt: int, best: State, members: Tensor) -> State:
        return self.fitter(best.rank, Stage.SECOND, members).from_l1(best.rank, attempt)


def share_read(samples: Samples, unknowns: Sequence[int]) -> float:
    """Of the entries, as a mean over the unknowns. A slice of each mode has so many."""
    modes = list(zip(samples, unknowns))
    return sum(r * s.size for s, r in modes) / sum(r * s.size / s.coverage for s, r in modes)


def with_scarce_slices(
    verdict: Verdict, source: Source, samples: Samples, unknowns: Sequence[int]
) -> Verdict:
    """A slice needs more sampled entries than it has unknowns."""
    for sample, count, empty in zip(samples, unknowns, source.empty_slices):
        few = sample.counts < min(count + 1, sample.total_fibers)
        verdict = verdict.faulted((few & ~empty).any(1), Fault.UNOBSERVED)
    return verdict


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
