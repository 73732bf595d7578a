"""RTCUR's steps on its samples, and the quick try at a plainly exact fit that they make."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from torch import Tensor

from ..._runtime.tracing import is_any
from ...tensors._cur import CURTensor
from ...tensors._sampling import CURCounts, CURSample, generator
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, from_flat
from .._engine.loop import Fit, Run, choose
from .._verdict.audit import audit, plainly_exact

# CUR interpolates, so noise leaves about this many times the variance of least squares in L.
_NOISE_AMPLIFICATION = 12
_STEPS_TO_LOOK, _STEPS_TO_TRY, _ON_ITS_WAY = 8, 22, 0.04  # the last is a residual
_BUDGET_TO_TRY = 100  # steps; a smaller one has none to lose


@dataclass
class Steps:
    """`iteration` is the tuned one or the paper's. A sample serves `reuse` steps, or all."""

    source: Source
    run: Run
    iteration: Any
    counts: CURCounts
    seed: int
    reuse: int | None = None
    threshold: float | None = None

    def take(self, trying: bool = False) -> CURTensor:
        """A try is short, and shorter for the members that are not on their way."""
        source, run, iteration = self.source, self.run, self.iteration

        def draw(k: int) -> CURSample:
            return source.cur_sample(generator(self.seed, "cur", k), self.counts)

        first, cached = draw(0), lru_cache(1)(draw)

        def advance(state: Any, k: int) -> Any:
            drawn = k - k % self.reuse if self.reuse else 0
            redraw = draw if source.must_read_again else cached
            return iteration.step(state, redraw(drawn) if drawn else first, k)

        def low_rank(state: Any) -> TuckerTensor:
            core, factors = iteration.factors(state)
            return from_flat(core, factors, source.batch_shape)

        state = iteration.start(first, self.threshold)
        state = run.iterate(advance, state, low_rank, limit=_STEPS_TO_LOOK if trying else None)
        if (
            trying
            and (members := run.able(~run.settled & (state.residual < _ON_ITS_WAY))) is not None
        ):
            state = run.iterate(
                lambda state, k: advance(state, k + _STEPS_TO_LOOK),
                state,
                low_rank,
                members=members,
                limit=_STEPS_TO_TRY - _STEPS_TO_LOOK,
            )
        return CURTensor(low_rank(state), *first, iteration.threshold(state).detach())

    def before(self, usual: Callable[[], Fit]) -> Fit:
        """Take a few steps, and leave to the usual way whatever they do not fit plainly exactly."""
        source, run = self.source, self.run
        can_be_cleared = not source.masked and source.communicator.size == 1 and not run.learns
        if not (can_be_cleared and run.may_stop_early and run.has_left(_BUDGET_TO_TRY)):
            return usual()
        low_rank = self.take(trying=True)
        checked = source, low_rank, redundancy(low_rank), self.seed, run.tol
        if run.interrupted:
            return Fit(low_rank, audit(*checked))
        plain = plainly_exact(*checked) if is_any(run.settled) else None
        if plain is None or not is_any(done := plain[0] & run.settled):
            return usual()
        if not is_any(~done):
            return Fit(low_rank, plain[1])
        with run.without(done):
            rest = usual()
        return _merged(done, Fit(low_rank, plain[1]), rest)


def _merged(members: Tensor, chosen: Fit[CURTensor], other: Fit) -> Fit:
    """If both have samples, the other's are kept: any sample of X − S is one of L."""
    fits = [(fit.low_rank._flat_parts(), fit.verdict) for fit in (chosen, other)]
    (core, factors), verdict = choose(members, *fits)
    low_rank = from_flat(core, factors, chosen.low_rank.shape[: -len(factors)])
    if isinstance(rest := other.low_rank, CURTensor):
        threshold = choose(members, chosen.low_rank._threshold, rest._threshold)
        low_rank = CURTensor(
            low_rank, rest._indices, rest._samples[0], rest._samples[1:], threshold
        )
    return Fit(low_rank, verdict)


def redundancy(low_rank: CURTensor) -> float:
    """The factor by which the fit averages down the noise's variance."""
    sizes = [factor.shape[-2] for factor in low_rank.factors]
    read = sum(d * chosen.size for d, chosen in zip(sizes, low_rank._indices.fibers))
    return read / sum(d * r for d, r in zip(sizes, low_rank.rank)) / _NOISE_AMPLIFICATION
