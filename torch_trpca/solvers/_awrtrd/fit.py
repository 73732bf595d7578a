"""Sweeps over a ring's cores, and new starts when they stall."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import upload
from ...kernels._correntropy import correntropy
from ...kernels._formulas import formula
from ...kernels._ring import around, as_rows, core_gram, from_rows, subchain_gram
from ...kernels._weights import L1_DECAY, huber
from ...tensors._ring import (
    RingTensor,
    core_shapes,
    ring_from_flat,
    ring_parameter_count,
    scaled_cores,
)
from ...tensors._sampling import generator
from ...tensors._source import Source
from .._engine.loop import Fit, Run
from .._engine.restarts import Judged, restarted
from .._verdict.audit import Rivals, Verdict, audit
from .._verdict.contest import Contest
from .probe import Probe, ProbeStatistics
from .sketch import Sketcher
from .update import descend, solve_rows

_SMALL_RANK = 25  # unknowns per slice
_STARTS, _L1_SWEEPS = 8, 20
_RELAXATION, _MOST_RELAXATION = 0.4, 0.3
# Shrinking the cores in the first sweeps keeps them out of most local minima. But it leaves spare
# components to rounding, which would spoil the gradient of a fixed number of steps.
_SHRINKAGES = 2.0, 0.8, 0.3, 0.12
_PLAIN_SHRINKAGE = 0.004  # least squares alone would run wild where entries are scarce
_NO_KERNEL = 1e6  # a width at which every entry has weight 1
_STEPS_TO_GO = 5  # where progress is slow, L has about so many of its last changes to go
_SLACK = {True: 0.03, False: 0.07}  # changes under this share of the noise, by small rank

# Sketches make steps noisy. Once a sweep gains little, shorter steps average that noise out.
_LITTLE_GAIN, _GREAT_GAIN, _SLOWING = 0.01, 0.3, 0.75
_EARLY_SWEEPS = 6  # after these, "little" grows: real data goes on gaining a little for ever

# A wide kernel that narrows slowly lets the fit take in what is rare but regular, such as a
# passing car. The outliers that it admits average out only with many entries per parameter.
_ANNEALED_REDUNDANCY, _LAST_WIDTH = 40, 0.25
_ANNEALED_SWEEPS = {True: 28, False: 12}  # by whether they are on sketches
_ANNEALED_FRACTION = 0.7


class RingState(NamedTuple):
    cores: tuple[Tensor, ...]  # in the probe's unit
    statistics: ProbeStatistics
    step_fraction: Tensor  # the share of each update that is taken
    change: Tensor
    residual: Tensor
    slack: Tensor


class RingFit:
    """One run of AWRTRD or SAWRTRD. `sketches[k]` is the shape that core k's update reads.

    Without `robust` it is ridge regression, for data whose outliers are already masked.
    """

    def __init__(
        self,
        source: Source,
        rank: tuple[int, ...],
        sketches: Sequence[tuple[int, ...]],
        update: str,
        seed: int,
        run: Run,
        *,
        robust: bool = True,
    ) -> None:
        self._source, self._seed, self.run = source, seed, run
        self.contest: Callable[[], Contest] = cache(lambda: Contest(source, seed))
        self._shapes = core_shapes(rank, source.shape)
        self._small = all(left * right <= _SMALL_RANK for left, _, right in self._shapes)
        self._exact = self._small if update == "auto" else update == "exact"
        self._probe = Probe(source, seed, run.resolution)
        self._sketcher = Sketcher(source, rank, sketches, self._probe.unit, seed, self._exact)
        self._least_sigma = None if robust else torch.full_like(self._probe.unit, _NO_KERNEL)
        self._order = sorted(range(len(rank)), key=lambda mode: -math.prod(self._shapes[mode]))
        self._redundancy = source.observed_entries / ring_parameter_count(rank, source.shape)
        anneals = robust and not self._small and self._redundancy > _ANNEALED_REDUNDANCY
        self._annealed = _ANNEALED_SWEEPS[self._sketcher.samples] if anneals else 0
        shrinkages = () if run.tol is None else _SHRINKAGES[: run.max_iter // 3]
        shrinkages = shrinkages if robust else (_PLAIN_SHRINKAGE,) * run.max_iter
        self._shrinkages = shrinkages if self._exact else ()

    def solve(self) -> Fit:
        """At small ranks a few random starts still end in a local minimum."""
        first = self.run.iterate(self._sweep, self._start(0), self.low_rank)
        starts = [partial(self._restart, k) for k in range(1, _STARTS if self._small else 0)]
        best, verdict, _ = restarted(self, Judged(first, self.audit(first)), starts)
        return Fit(self.low_rank(best), verdict)

    def _restart(self, attempt: int, _: RingState, members: Tensor) -> RingState:
        state = self._start(attempt)
        iterate = partial(self.run.iterate, low_rank=self.low_rank, members=members)
        if is_l1 := bool(attempt % 2 and self._exact):
            state = iterate(self._l1_sweep, state, limit=_L1_SWEEPS)
        return iterate(partial(self._sweep, fresh=not is_l1), state)

    def without_audit(self) -> RingTensor:
        """Fit from a single start, without the audit."""
        return self.low_rank(self.run.iterate(self._sweep, self._start(0), self.low_rank))

    def _start(self, attempt: int) -> RingState:
        """Random cores, but zero for the first to be updated, so that L starts at zero."""
        source, rng = self._source, generator(self._seed, "ring", attempt)
        # Data with a large mean is fitted far sooner from cores that have one too, but such starts
        # are more alike, so later ones have none.
        cores, offset = [], self._probe.offset.view(-1, 1, 1, 1) * (attempt == 0)
        for mode, (left, size, right) in enumerate(self._shapes):
            draw = rng.standard_normal((left, size + 1, right)) * (mode != self._order[0])
            core = upload(draw / math.sqrt(left), source.device, source.dtype)
            # In this layout, which the updates keep, `as_rows` needs no copy.
            cores.append(from_rows(as_rows(core[:, 1:] + offset * core[:, :1]), left))
        one = torch.ones_like(self._probe.unit)
        return RingState(
            tuple(cores),
            self._probe.measure(cores, self._least_sigma),
            one,
            torch.zeros_like(one),
            one,
            torch.zeros_like(one),
        )

    def _sweep(self, state: RingState, k: int, fresh: bool = True) -> RingState:
        annealing, sketched = k < self._annealed, self._sketcher.samples
        shrinkage = self._shrinkages[k] if fresh and k < len(self._shrinkages) else 0.0
        fraction = state.step_fraction
        slowed = sketched and self._annealed and k > 1
        cores = self._updated(
            state, fraction * _ANNEALED_FRACTION if slowed else fraction, k, shrinkage
        )
        least_sigma = self._least_sigma
        if annealing:
            least_sigma = self._probe.first_sigma * _LAST_WIDTH ** (k / self._annealed)
        statistics = self._probe.measure(cores, least_sigma)
        change, noise, gain = self._probe.compare(state.statistics, statistics)
        if sketched and k > 2 and not (annealing or shrinkage):
            little = min(
                _LITTLE_GAIN * max(1, (k - self._annealed) / _EARLY_SWEEPS), _GREAT_GAIN / 4
            )
            fraction = _next_fraction(fraction, gain, little)
        elif self._exact and self.run.tol and not (sketched or annealing or shrinkage):
            fraction = _over_relaxed(change, state.change)
        explained = 0.0 if annealing else _SLACK[self._small]
        residual, slack = _to_go(change, state.change, noise, explained)
        slack = slack - math.inf if shrinkage else slack
        return RingState(cores, statistics, fraction, change, residual, slack)

    def _l1_sweep(self, state: RingState, k: int) -> RingState:
        """A step of least absolute deviations, which rejects no peak unseen."""
        cores, width = list(state.cores), self._probe.l1_width[:, None] * L1_DECAY**k
        samples = self._sketcher.fibers(k)
        for mode in self._order:
            cores[mode] = solve_rows(cores, samples[mode], width, state.step_fraction, huber)
        statistics = self._probe.measure(cores, self._least_sigma)
        change = self._probe.compare(state.statistics, statistics).change
        return RingState(
            tuple(cores), statistics, state.step_fraction, change, change, state.slack - math.inf
        )

    def _updated(
        self, state: RingState, fraction: Tensor, k: int, shrinkage: float
    ) -> tuple[Tensor, ...]:
        cores, width_scale = list(state.cores), self.run.factor("log_width", k)
        grams: dict[int, Tensor] = {}
        samples = self._sketcher.fibers(k) if self._exact else {}
        for mode in self._order:
            width = state.statistics.kernel_width[mode]
            width = width if width_scale is None else width * width_scale
            if self._exact:
                sample = samples.pop(mode)
                cores[mode] = solve_rows(cores, sample, width, fraction, correntropy, shrinkage)
            else:
                sketch, gram = self._sketcher.draw(mode, k), _gram(cores, mode, grams)
                cores[mode] = descend(cores, mode, sketch, width, fraction, gram)
                del sketch, gram  # before the next are made
        return tuple(cores)

    def low_rank(self, state: RingState) -> RingTensor:
        cores = scaled_cores(state.cores, self._probe.unit)
        for mode, empty in enumerate(self._source.empty_slices):
            cores[mode] = cores[mode].masked_fill(empty[:, None, :, None], 0)
        return ring_from_flat(cores, self._source.batch_shape)

    def audit(self, state: RingState, rivals: Rivals | None = None) -> Verdict:
        low_rank = self.low_rank(state)
        return audit(self._source, low_rank, self._redundancy, self._seed, self.run.tol, rivals)


@formula
def _to_go(
    change: Tensor, previous: Tensor, noise: Tensor, explained: float
) -> tuple[Tensor, Tensor]:
    """How far L is from where it is heading, and how far the noise alone would make that seem."""
    rate = (change / previous.clamp_min(1e-30)).clamp(0.1, 1)
    steps = rate * (1 + (_STEPS_TO_GO - 1) * rate)  # rate / (1 − rate), while that is small
    return steps * change, steps * explained * noise


@formula
def _over_relaxed(change: Tensor, previous: Tensor) -> Tensor:
    """The slower the sweeps converge, the further each should go."""
    return 1 + (_RELAXATION * change / previous.clamp_min(1e-30)).clamp_max(_MOST_RELAXATION)


@formula
def _next_fraction(fraction: Tensor, gain: Tensor, little: float) -> Tensor:
    fraction = (fraction / _SLOWING).clamp_max(1).where(gain > _GREAT_GAIN, fraction)
    return (fraction * _SLOWING).where(gain < little, fraction)


def _gram(cores: Sequence[Tensor], mode: int, known: dict[int, Tensor]) -> Tensor:
    """BᵀB for the other cores in full. `known` keeps their Gram matrices through a sweep."""
    known.pop(mode, None)
    chain = around(range(len(cores)), mode)
    known.update({m: core_gram(cores[m]) for m in chain if m not in known})
    return subchain_gram([known[m] for m in chain])
