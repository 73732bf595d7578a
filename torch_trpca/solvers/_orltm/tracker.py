"""Following a stream: when samples wait, when they move the basis, and when it starts afresh."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors._sampling import generator
from .adaptive import MISFIT, AdaptiveRule, is_lost
from .chunk import Samples
from .memory import StreamMemory
from .paper import PaperRule
from .state import Batch, Subspace

Rule = AdaptiveRule | PaperRule

_MISFITS_TO_RESTART = 8
_GROWTH_TO_REFIT = 1.5


class Projection(NamedTuple):
    """One mode's account of some samples."""

    subspace: Subspace
    coefficients: Tensor
    misfit: Tensor


class Tracker(NamedTuple):
    """The operations on a stream's memory.

    Samples wait until they fill a start or a batch, so what is learned does not depend on how the
    stream is cut into chunks.
    """

    memory: StreamMemory
    rule: Rule
    sample_shape: tuple[int, ...]
    batch_size: int
    forgetting: float
    seed: int

    @property
    def room(self) -> int:
        """The most samples that `learn` takes next."""
        counters = self.memory.counters
        return (counters.warmup if counters.starting else self.batch_size) - counters.waiting

    def project(self, samples: Samples) -> list[Projection]:
        """Regress samples on each mode's basis, of which there is none before the first sample."""
        memory, counters = self.memory, self.memory.counters
        if counters.sketched and memory.provisional is None:
            memory.provisional = self._start(counters.sketched)
        subspaces = memory.provisional or (memory.subspaces if counters.starts else [])
        return [
            Projection(subspace, *self.rule.project(subspace, samples.values, samples.observed))
            for subspace in subspaces
        ]

    def learn(self, samples: Samples) -> list[Projection]:
        """Take samples in, and return their projections."""
        memory, counters = self.memory, self.memory.counters
        if counters.starting:
            waiting = self._hold(samples).stop
            if waiting == counters.warmup:
                memory.subspaces, memory.provisional = self._start(waiting), None
                counters.starting = counters.waiting = counters.gaps = counters.sketched = 0
                counters.starts += 1
            elif waiting >= _GROWTH_TO_REFIT * counters.sketched:
                counters.sketched, memory.provisional = waiting, None
            return self.project(samples)
        projections, rows = self.project(samples), self._hold(samples)
        for mode, projection in enumerate(projections):
            memory.coefficients[mode, rows] = projection.coefficients.detach()
            memory.misfit[mode, rows] = projection.misfit
        if rows.stop == self.batch_size:
            self._update()
        return projections

    @torch.no_grad()
    def _hold(self, samples: Samples) -> slice:
        memory, counters = self.memory, self.memory.counters
        rows = slice(counters.waiting, counters.waiting + len(samples.values))
        memory.samples[rows] = samples.values
        if samples.observed is not None and not counters.gaps:
            memory.observed[: rows.start], counters.gaps = True, 1
        if counters.gaps:
            memory.observed[rows] = True if samples.observed is None else samples.observed
        if samples.atoms is not None and not len(memory.atoms):
            memory.atoms = memory.samples.clone()
        if len(memory.atoms):
            memory.atoms[rows] = samples.values if samples.atoms is None else samples.atoms
        counters.waiting, counters.seen = rows.stop, counters.seen + len(samples.values)
        return rows

    def _waiting(self, count: int) -> Samples:
        memory = self.memory
        observed = memory.observed[:count] if memory.counters.gaps else None
        atoms = memory.atoms[:count] if len(memory.atoms) else None
        return Samples(memory.samples[:count], observed, atoms)

    @torch.no_grad()
    def _start(self, count: int) -> list[Subspace]:
        values, observed, _ = self._waiting(count)
        observed = None if observed is None or observed.all() else observed
        rng = generator(self.seed, "start", self.memory.counters.starts)
        return self.rule.start(values, observed, self.memory.subspaces, self.sample_shape, rng)

    @torch.no_grad()
    def _update(self) -> None:
        memory, counters, count = self.memory, self.memory.counters, self.batch_size
        batches = (
            Batch(*self._waiting(count), coefficients, misfit, counters.seen)
            for coefficients, misfit in zip(memory.coefficients, memory.misfit)
        )
        memory.subspaces = updated = [
            self.rule.update(subspace, batch, self.forgetting)
            for subspace, batch in zip(memory.subspaces, batches)
        ]
        counters.waiting = counters.gaps = 0
        if isinstance(self.rule, AdaptiveRule):
            lost, *misfits = torch.cat([is_lost(updated[0]), memory.misfit[0]]).tolist()
            for misfit in misfits:
                counters.misfits = 0 if misfit < MISFIT else counters.misfits + 1
            if lost or counters.misfits >= _MISFITS_TO_RESTART:
                counters.starting, counters.misfits = 1, 0
