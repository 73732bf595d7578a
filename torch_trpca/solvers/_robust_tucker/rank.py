"""Two ways to grow the rank of one tensor's fit, and the hidden entries that judge them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._runtime.devices import upload
from ...kernels._weights import biweight, huber
from ...tensors._checks import attainable
from ...tensors._sampling import generator, others
from .components import grown, pruned
from .sample import ModeSample, can_sample
from .starts import NEW_WIDTH, Fitter
from .state import State
from .updates import LOW_RANK

LEAST_SHARE = 1e-4  # of L's variation, for a component
_GROWTH_STEPS = 40
_FALLING = 0.95  # noise that falls by more than this in a step may yet uncover components
_HELD_OUT = 10  # one entry in so many
_PATIENCE = 2  # tries beyond the last that helped
_MOST_CONVEX_DESIGN = 216


class HeldOut:
    """Hides some entries of a fitter's sample."""

    def __init__(self, fitter: Fitter) -> None:
        rng, samples = generator(fitter.seed, "held out"), fitter.samples
        # An entry is hidden if its slices' keys add up to 0, so every mode's sample hides the same.
        self._keys = [upload(rng.permutation(s.size), fitter.source.device) for s in samples]
        self.fitter = replace(fitter, samples=[s.without(self._hidden(s)) for s in samples])
        self._sample = sample = max(samples, key=lambda s: s.size * s.total_fibers)
        scored = self._hidden(sample) & (True if sample.observed is None else sample.observed)
        self._scored = scored.flatten().nonzero()[:, 0]
        self._values = sample.values.take(self._scored).double()
        self._known: list[tuple[State, Tensor]] = []  # a best fit is compared again and again

    def _hidden(self, sample: ModeSample) -> Tensor:
        parts = [key[p] for key, p in zip(others(self._keys, sample.mode), sample.fibers.positions)]
        across = torch.stack(torch.meshgrid(*parts, indexing="ij") if sample.fibers.grid else parts)
        own, across = self._keys[sample.mode] % _HELD_OUT, -across.sum(0).flatten() % _HELD_OUT
        return own.byte()[None, :, None] == across.byte()

    def _predicted(self, state: State) -> Tensor:
        found = next((known for other, known in self._known if other is state), None)
        if found is None:
            found = self.fitter.low_rank(state)._fibers(self._sample.fibers).take(self._scored)
        self._known = [*self._known[-2:], (state, found)]
        return found

    @torch.no_grad()
    def advantage(self, new: State, old: State, least: float) -> float:
        """By how many standard errors the hidden |X − L| falls, beyond a share of L's variation."""
        values, after, before = self._values, self._predicted(new), self._predicted(old)
        if not len(values):
            return 0.0
        errors, change = values - before, (after - before).double()
        errors = errors.clamp(-change.abs(), change.abs())  # the same gains, without overflow
        gains = errors.abs() - (errors - change).abs()
        excess = (gains - least * new.size * new.unit).sum()
        return float((excess / (gains - gains.mean()).norm()).nan_to_num())


def _grew(new: State, old: State) -> bool:
    return any(r > 1.1 * before for r, before in zip(new.rank, old.rank))


def is_high(rank: Sequence[int]) -> bool:
    return max(rank) >= LOW_RANK or not can_sample(rank)


def grow(fitter: Fitter, state: State, *, low: bool = False) -> State:
    """Add components for as long as some stand out from the inliers' noise, strongest first.

    Outliers have no say, and a faint block of them is rejected before its turn comes. But a peak
    that was rejected stays so. With `low`, it stops once the rank is high.
    """
    least = min(max(LEAST_SHARE, 10 * (fitter.run.tol or 0)), 1e-2)

    def advance(old: State, k: int) -> State:
        width = (NEW_WIDTH * old.noise).maximum(0.3 * old.floors[0].mean(1))
        state = fitter.add(old, grown(old.rank, fitter.source.shape), biweight, width)
        state = fitter.sweep(state._replace(parameters=old.parameters), k)
        state = pruned(state, fitter.samples, least, admission=0.5 ** (k + 2))
        falling = (state.noise < _FALLING * old.noise) & (state.noise > least * state.size / 10)
        wide = state.floors[0].mean(1) > 10 * state.noise.maximum(least * state.size)
        unsettled = state.slack.isinf() | falling | wide | _grew(state, old) | (k < 2)
        unsettled = unsettled & (not (low and is_high(state.rank)))
        return state._replace(slack=torch.where(unsettled, -math.inf, math.inf).to(state.slack))

    state = state.with_scales()
    return fitter.run.iterate(advance, state, fitter.low_rank, limit=_GROWTH_STEPS, reshapes=True)


def grow_directly(fitter: Fitter) -> State:
    state = fitter.anneal(fitter.begin([1] * len(fitter.samples)), biweight, 2)
    # One-sided outliers can shift a slice of the first component for good, but not its median.
    state = fitter.anneal(state.with_floor(state.noise), huber, 3)
    state = fitter.anneal(state.with_floor(1.5 * NEW_WIDTH * state.noise), biweight, 1)
    return grow(fitter, state, low=True)


def grow_convexly(held: HeldOut) -> State:
    """Add components one by one, by least absolute deviations, while hidden entries gain."""
    fitter, shape = held.fitter, held.fitter.source.shape
    state = best = fitter.add_convex(fitter.begin_convex(), [1] * len(shape))
    for size in range(2, LOW_RANK + 1):
        rank = attainable([min(size, d) for d in shape])
        costly = math.prod(rank) // max(rank) > _MOST_CONVEX_DESIGN
        if costly or size > max(best.rank) + _PATIENCE or rank == state.rank:
            break
        state = fitter.add_convex(state, rank)
        if held.advantage(state, best, 10 * LEAST_SHARE) > 2:
            best = state
    return fitter.finish(best)
