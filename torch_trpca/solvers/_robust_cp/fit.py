"""RobustCP's strategy: start from a Tucker fit's core, and from others if that is in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ...kernels._statistics import quantile, subsample
from ...kernels._weights import L1_CLIP
from ...tensors._checks import tucker_rank
from ...tensors._cp import CPTensor, cp_from_rows
from ...tensors._sampling import draw_normal, generator
from .._engine.loop import Fit, Run
from .._engine.restarts import Judged, restarted
from .._robust_tucker.sample import Samples, Stage, fiber_counts
from .._robust_tucker.stages import Stages, share_read, with_scarce_slices
from .._robust_tucker.state import empty_state
from .._verdict.audit import Rivals, Verdict, audit
from .._verdict.contest import Contest
from .core import cp_of_tucker, has_small_core
from .sweep import State, Sweeps, first_state
from .verdict import with_components_judged

_L1_STEPS, _L1_STEPS_AFTER_TUCKER = 20, 2
_STARTS, _MOST_STEPS = 7, 200  # the steps are those of one start


@dataclass
class CPModel:
    """Runs steps at one rank on one sample. With a tolerance, there is one member."""

    stages: Stages
    run: Run
    rank: int
    nonnegative: Sequence[bool]
    seed: int
    stage: Stage = Stage.FIRST

    def fit(self) -> Fit:
        source, first = self.stages.source, self.start(0)
        found, second = Judged(first, self.audit(first)), replace(self, stage=Stage.SECOND)
        found = restarted(second, found, [partial(second._restart, k) for k in range(1, _STARTS)])
        last = Stage.FIRST if found.state is first else Stage.SECOND
        counts = {fiber_counts(source, self._tucker_rank, own) for own in (last, Stage.AMPLE)}
        if len(counts) == 1 or self.run.able(found.verdict.noisy) is None:
            return Fit(self.low_rank(found.state), found.verdict)
        ample = replace(self, stage=Stage.AMPLE)
        state = ample._descend(found.state._replace(streak=0 * found.state.streak), 0)
        return Fit(self.low_rank(state), ample.audit(state, found.rivals))

    def start(self, attempt: int) -> State:
        """Even attempts go by way of a Tucker fit, if its core is small."""
        if attempt % 2 or not has_small_core(self._tucker_rank, self.rank):
            return self.from_random(attempt)
        rank, unit = self._tucker_rank, self.unit
        fitter = replace(self.stages.fitter(rank, self.stage), run=self.run.anew())
        if attempt == 0:
            state = fitter.add_l1(empty_state(fitter.samples, unit), rank)
        elif attempt == 2:  # it withstands larger outliers, and loses peaks
            state = fitter.polish(fitter.begin(rank))
        else:
            state = fitter.from_l1(rank, attempt // 2 - 2)
        rng = generator(self.seed, "core", attempt)
        floor = state.floors[0].amin(1) * state.unit / unit
        rows = _signed(cp_of_tucker(fitter.low_rank(state), self.rank, unit, rng), self.nonnegative)
        return self._descend(first_state(rows, 1.0, floor), _L1_STEPS_AFTER_TUCKER)

    def from_random(self, attempt: int) -> State:
        rng, source, unit = generator(self.seed, "cp", attempt), self.stages.source, self.unit
        rows = [draw_normal(rng, (1, self.rank, size), unit) for size in source.shape]
        rows = [own.abs() if positive else own for own, positive in zip(rows, self.nonnegative)]
        rows = [own.expand(source.batch, -1, -1) for own in rows]
        state = first_state(rows, 0.0, torch.ones_like(unit))
        return self._descend(state, min(_L1_STEPS, self.run.max_iter // 2))

    def without_weakest(self, state: State) -> State:
        """Go on from a fit of one more component."""
        *rows, weights = state.parts
        kept = weights[0, :, 0].topk(self.rank).indices
        first = first_state([own[:, kept] for own in rows], weights[:, kept], state.floor)
        return self._descend(first, _L1_STEPS_AFTER_TUCKER)

    def _restart(self, attempt: int, best: State, members: Tensor) -> State:
        return self.start(attempt)

    def _descend(self, state: State, l1_steps: int) -> State:
        sweeps = Sweeps(self.samples, self.unit, self.nonnegative, self.run.resolution)

        def step(state: State, k: int) -> State:
            return sweeps.step(state, k, k < l1_steps, self.run.factor("log_width", k))

        limit = _MOST_STEPS if self.run.may_stop_early else None
        return self.run.iterate(step, state, self.low_rank, limit=limit)

    def contest(self) -> Contest:
        return self.stages.contest()

    def low_rank(self, state: State) -> CPTensor:
        *rows, weights = state.parts
        rows = _signed(rows, self.nonnegative)
        return cp_from_rows(
            rows, weights[..., 0] * self.unit[:, None], self.stages.source.batch_shape
        )

    def audit(self, state: State, rivals: Rivals | None = None) -> Verdict:
        return self.judge(self.low_rank(state), rivals)

    @torch.no_grad()
    def judge(self, low_rank: CPTensor, rivals: Rivals | None = None) -> Verdict:
        source, samples = self.stages.source, self.samples
        unknowns = [self.rank] * len(samples)
        read = share_read(samples, unknowns)
        redundancy = source.observed_entries * read / low_rank._parameter_count()
        verdict = audit(source, low_rank, redundancy, self.seed, self.run.tol, rivals)
        verdict = with_scarce_slices(verdict, source, samples, unknowns)
        return with_components_judged(verdict, low_rank, source.observed_share * read, rivals)

    @property
    def _tucker_rank(self) -> tuple[int, ...]:
        return tucker_rank(self.rank, self.stages.source.shape)

    @property
    def samples(self) -> Samples:
        return self.stages.fitter(self._tucker_rank, self.stage).samples

    @cached_property
    def unit(self) -> Tensor:
        samples = self.stages.fitter(self._tucker_rank, Stage.FIRST).samples
        sizes = torch.cat([subsample(sample.values, 1024) for sample in samples], 1).abs()
        unit = quantile(sizes, L1_CLIP, sizes > 0)
        return unit.where(unit.isfinite(), 1)


def _signed(rows: Sequence[Tensor], nonnegative: Sequence[bool]) -> list[Tensor]:
    """Turn the rows to their positive side, but for the first free mode's, which take the sign."""
    signs = [1 - 2 * ((own * own.abs()).sum(2, True) < 0).to(own) for own in rows]
    if not all(nonnegative):
        free = nonnegative.index(False)
        signs[free] = signs[free] * torch.stack(signs).prod(0)
    return [own * sign for own, sign in zip(rows, signs)]
