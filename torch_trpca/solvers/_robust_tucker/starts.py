"""The ways to reach a Tucker fit of a given rank. Each fails on other data, so they compete."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...kernels._fibers import along_fibers
from ...kernels._statistics import quantile, subsample, typical_magnitude
from ...kernels._weighing import Loss
from ...kernels._weights import L1_CLIP, biweight, huber
from ...tensors._checks import attainable
from ...tensors._sampling import generator
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, from_flat
from .._engine.loop import Run
from .components import extended, reseeded
from .sample import Samples
from .state import State, empty_state
from .sweep import step
from .updates import LOW_RANK

NEW_WIDTH = 4.0  # in residual scales: what is looked at for new components
_FIRST_WIDTH = 100.0  # in typical magnitudes of the data
_STAGE_STEPS, _POLISH_STEPS = 7, 20
_SHORT_SLICE = 64  # observed entries


@dataclass
class Fitter:
    """Runs steps on one sample, for some members of the batch."""

    source: Source
    run: Run
    samples: Samples
    seed: int
    members: Tensor | None

    def low_rank(self, state: State) -> TuckerTensor:
        return from_flat(*state.factors(), self.source.batch_shape)

    def sweep(self, state: State, k: int, **settings: Any) -> State:
        state = state.in_range() if state.scales or k > _STAGE_STEPS else state
        scale, resolution = self.run.factor("log_width", k), self.run.resolution
        return step(state, self.samples, resolution, scale, **settings)

    def anneal(self, state: State, loss: Loss, steps: int = _STAGE_STEPS) -> State:
        """Take just so many steps."""

        def advance(state: State, k: int) -> State:
            return self.sweep(state, k, loss=loss)._replace(slack=state.slack - math.inf)

        return self.run.iterate(advance, state, self.low_rank, members=self.members, limit=steps)

    def polish(self, state: State, *, last: bool = False, limit: int = _POLISH_STEPS) -> State:
        """Take biweight steps until L settles. The `last` ones go on to a finer tolerance."""
        last = last and max(state.rank) <= LOW_RANK

        def advance(state: State, k: int) -> State:
            # Loosen it as k grows, since noise keeps the weights flickering.
            return self.sweep(state, k, tolerance=0.03 * (1 + k / 2) if last else 0.25)

        most = limit * (1 + last) if self.run.may_stop_early else None
        state = state._replace(change=torch.zeros_like(state.change))
        return self.run.iterate(advance, state, self.low_rank, members=self.members, limit=most)

    def add(self, state: State, rank: Sequence[int], loss: Loss, width: Tensor) -> State:
        rng = generator(self.seed, f"components {loss.__name__}", sum(rank))
        return extended(state, self.samples, rank, loss, width, rng)

    def begin(self, rank: Sequence[int]) -> State:
        """L = 0, in each mode's leading subspace, with gross outliers weighted away."""
        unit, largest = typical_magnitude([sample.values for sample in self.samples])
        communicator = self.source.communicator
        unit = communicator.geometric_mean(unit, self.source.shape[0] * (largest > 0))
        width = 2 * communicator.max(largest).clamp(unit, _FIRST_WIDTH / 2 * unit) / unit
        return self.add(empty_state(self.samples, unit), rank, biweight, width)

    def add_l1(self, state: State, rank: Sequence[int], clip: float = L1_CLIP) -> State:
        """Fit more components by least absolute deviations, which rejects no peak unseen."""
        sample = max(self.samples, key=lambda sample: sample.size)
        sizes = subsample(state.probe(sample, state.design(sample)).magnitudes, 1 << 13)
        width = quantile(sizes, clip, subsample(sample.probe_values, 1 << 13) != 0)
        width = width.where(width.isfinite(), 1).clamp_min(torch.finfo(width.dtype).eps)
        width = self.source.communicator.geometric_mean(width, 1.0)
        return self.anneal(self.add(state, rank, huber, width).with_floor(width), huber)

    def from_l1(self, rank: Sequence[int], attempt: int) -> State:
        """One component at a time; all at once, for tall peaks; or on slices of equal size."""
        sizes = torch.cat([subsample(sample.values, 1024) for sample in self.samples], 1).abs()
        unit = self.source.communicator.geometric_mean(_nonzero_median(sizes), 1.0)
        state, most = empty_state(self.samples, unit), max(rank)
        state = self._equilibrated(state) if attempt == 2 else state
        by_degrees = [size for size in range(1, most) if size <= LOW_RANK or size.bit_count() == 1]
        for size in [*(by_degrees, [], by_degrees[:1])[attempt], most]:
            lower = attainable([min(size, r) for r in rank])
            state = self.add_l1(state, lower, 0.9 if attempt == 1 else L1_CLIP)
        state = self.anneal(state, huber, 2 * _STAGE_STEPS)
        state = state.with_scales().with_floor(1.5 * NEW_WIDTH * state.noise)
        return self.reseed(self.polish(state))

    def _equilibrated(self, state: State) -> State:
        scales = list(state.with_scales().scales)
        for sample in sorted(self.samples, key=lambda sample: sample.size):
            across = along_fibers(scales, sample.probe_fibers) * state.unit.view(-1, 1, 1)
            own = _nonzero_median(sample.probe_values.abs() / across).clamp(1e-6, 1e6)
            scales[sample.mode] = sample.across_fibers.geometric_mean(own, 1.0)
        return state._replace(scales=tuple(scales))

    def reseed(self, state: State) -> State:
        """Let each short slice start afresh from a few of its entries, if that fits better."""
        short = [s for s in self.samples if s.total_fibers * s.share <= _SHORT_SLICE]
        if not short or max(state.rank) > LOW_RANK or self.source.communicator.size > 1:
            return state
        for k in range(2):
            for sample in short:
                state = reseeded(state, sample, generator(self.seed, "subsets", k))
            state = self.polish(state.with_floor(0 * state.noise))
        return state


def _nonzero_median(sizes: Tensor) -> Tensor:
    median = quantile(sizes, 0.5, sizes > 0)
    return median.where(median.isfinite(), 1)
