"""The loop that every solver runs: budget, stopping, batches, history and callbacks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import upload
from ..._runtime.tracing import is_any, may_be_any
from ..._runtime.trees import map_tensors
from ...kernels._batches import per_member
from ...kernels._formulas import formula
from ...tensors._factorized import FactorizedTensor, unflatten
from ...tensors._source import Source
from .._result import Result
from .._verdict.audit import Fault, Verdict
from .._verdict.patterns import is_disconnected
from .._verdict.warnings import warn, warn_of_filled_slices
from .call import Call, Progress
from .checkpointing import CheckpointedLoop

# Left to fall for ever, a threshold would end among the rounding errors, where the solver has no
# derivative. With a tolerance it stops before that.
_FIXED_RESOLUTION = 1e-4
_SATURATED = 0.75  # parameters per observed entry
_MOST_APART = 16  # small tensors: each pins the hole that its step leaves in the heap


LowRank = TypeVar("LowRank", bound=FactorizedTensor, covariant=True)


class Fit(NamedTuple, Generic[LowRank]):
    low_rank: LowRank
    verdict: Verdict  # from `audit`


class HasResidual(Protocol):
    @property
    def residual(self) -> Tensor:
        """Per member, the relative measure that is compared with `tol`.

        A state may also have a `slack`, which is added to `tol`: the change that noise explains.
        """


State = TypeVar("State", bound=HasResidual)


def choose(members: Tensor, chosen: Any, other: Any) -> Any:
    """Merge two states member by member.

    Each tensor in them has a leading axis of b or b·g, with the members outermost.
    """

    def merge(first: Tensor, second: Tensor) -> Tensor:
        flags = members.unsqueeze(1).expand(-1, len(first) // len(members))
        return torch.where(per_member(flags.flatten(), first), first, second)

    return map_tensors(merge, chosen, other)


@formula
def _after_step(
    residual: Tensor,
    slack: Any,
    tol: float,
    active: Tensor,
    steps: Tensor,
    settled: Tensor,
    most: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each member's steps, whether it has settled, and whether it goes on."""
    steps, enough = steps + active, tol + slack
    settled = (active & (residual <= enough)) | (~active & settled)
    # Written with > so that a NaN residual stops too, without counting as settled.
    return steps.long(), settled, active & (residual > enough) & (steps < most)


class Run:
    """One call of a solver. A solver with several stages calls `iterate` once for each."""

    def __init__(
        self, source: Source, tol: float | None, max_iter: int, call: Call | None = None
    ) -> None:
        call = call or Call(None, None, 0, {})
        if call.callback is not None and not callable(call.callback):
            raise TypeError(f"callback must be a function of one argument; got {call.callback!r}")
        if any(p.device != source.device for p in call.learned.values()):
            raise ValueError(f"x is on {source.device}; move the solver there with .to(device)")
        self.tol, self.max_iter, self.fixed_form = tol, max_iter, call.fixed_form
        self.detached, self._source, self._call = call.detached, source, call
        # The least residual that counts as an outlier, in typical magnitudes of the data.
        self.resolution = _FIXED_RESOLUTION if tol is None else 0.0
        self.may_stop_early = tol is not None and source.concrete
        self.interrupted, self.learns = False, bool(call.learned)
        self.iterations = torch.zeros(source.batch, dtype=torch.int64, device=source.device)
        self.settled = torch.zeros_like(self.iterations, dtype=torch.bool)
        self._done: Tensor | None = None
        self._residuals: list[Tensor] = []  # each `(batch, steps)`
        self._was_active: list[Tensor] = []

    @property
    def precision(self) -> float:
        """The least error that counts, in typical magnitudes of the data."""
        return max(self.resolution, self.tol or 0, 4 * torch.finfo(self._source.dtype).eps)

    @property
    def exhausted(self) -> bool:
        """Whether no member may take another step."""
        return self.interrupted or bool((self.iterations >= self.max_iter).all())

    def has_left(self, steps: int) -> bool:
        """Whether every member may take so many more."""
        return not self.interrupted and bool((self.iterations + steps <= self.max_iter).all())

    def able(self, members: Tensor) -> Tensor | None:
        """Those of the members that may take further steps, or None if none may."""
        if not self.may_stop_early or self.interrupted:
            return None
        members = members & self._may_step()
        return members if is_any(members) else None

    def _may_step(self) -> Tensor:
        within = self.iterations < self.max_iter
        return within if self._done is None else within & ~self._done

    @contextmanager
    def without(self, done: Tensor) -> Iterator[None]:
        """These members take no steps."""
        self._done = done
        try:
            yield
        finally:
            self._done = None

    @contextmanager
    def reserving(self, steps: int) -> Iterator[None]:
        """Keep so many of the budget's steps for later."""
        self.max_iter -= steps
        try:
            yield
        finally:
            self.max_iter += steps

    def iterate(
        self,
        step: Callable[[State, int], State],
        state: State,
        low_rank: Callable[[State], FactorizedTensor],
        *,
        members: Tensor | None = None,
        limit: int | None = None,
        reshapes: bool = False,
    ) -> State:
        """Apply `step(state, k)` until each member's residual is under tol or its budget is spent.

        `members` restricts the stage to part of the batch, and `limit` bounds its steps. With
        `reshapes` a step may change the state's shapes, so members must all finish together.
        """
        if self.interrupted:
            return state
        active = self._may_step()
        if members is not None:
            active = active & members
        budget = self.max_iter - (0 if self.may_stop_early else len(self._was_active))
        fresh = members is None and not self._was_active  # so the first step may change shapes
        communicator = self._source.communicator
        must_freeze = self.tol is not None and not reshapes and self._source.batch > 1
        was_active: list[Tensor] = []

        def advance(state: State, k: int) -> State:
            advanced = step(state, k)
            return (
                choose(was_active[k], advanced, state)
                if must_freeze and (k or not fresh)
                else advanced
            )

        checkpoints = None
        if self._call.tape is not None and torch.is_grad_enabled():
            # States that are small beside x's own gradient may as well all be kept.
            checkpoints = CheckpointedLoop(
                advance, state, self._call.tape, math.prod(self._source.full_shape)
            )
        for k in range(min(limit or budget, budget)):
            # This waits for a GPU, which costs less than launching a step that is not needed.
            if self.may_stop_early and not is_any(active):
                break
            was_active.append(active)
            with torch.no_grad() if checkpoints else nullcontext():
                state = advance(state, k)
            if checkpoints:
                checkpoints.record(state)
            active = self._record(state, active)
            if self._call.callback is not None:
                residual = unflatten(state.residual.detach(), self._source.batch_shape)
                try:
                    self._call.callback(Progress(len(self._was_active), residual, low_rank(state)))
                except StopIteration:
                    self.interrupted = True
            self.interrupted = communicator.any(self.interrupted, self._source.device)
            if self.interrupted:
                break
        return checkpoints.attach(state) if checkpoints else state

    def factor(self, name: str, k: int) -> Tensor | None:
        """The learned multiple for step k, if there is one. Later steps keep the last."""
        logs = self._call.learned.get(name)
        return None if logs is None else logs[min(k, len(logs) - 1)].exp().to(self._source.dtype)

    def learned(self, value: Any, name: str, k: int) -> Any:
        """The value, times its `factor` if there is one."""
        factor = self.factor(name, k)
        return value if factor is None else value * factor

    def schedule(self, name: str, values: Sequence[float]) -> tuple[Tensor, ...]:
        """Each step's value times its `factor`, all at once."""
        source, logs = self._source, self._call.learned.get(name)
        found = upload(np.array(values), source.device, source.dtype)
        if logs is not None:
            logs = torch.cat([logs, logs[-1:].expand(max(len(found) - len(logs), 0))])
            found = found * logs[: len(found)].exp().to(found)
        return found.unbind()

    def held(self, x: Tensor) -> Tensor:
        """What `gradient="detached"` takes for a constant."""
        return x.detach() if self.detached else x

    def holding(self) -> AbstractContextManager:
        """All that is computed within is `held`."""
        return torch.no_grad() if self.detached else nullcontext()

    def _record(self, state: HasResidual, active: Tensor) -> Tensor:
        residual = state.residual.detach()
        self._residuals.append(residual.unsqueeze(1))
        if len(self._residuals) > _MOST_APART:
            self._residuals = [torch.cat(self._residuals, 1)]
        self._was_active.append(active)
        if self.tol is None:
            self.iterations = self.iterations + active
            return active
        self.iterations, self.settled, active = _after_step(
            residual,
            getattr(state, "slack", 0.0),
            self.tol,
            active,
            self.iterations,
            self.settled,
            self.max_iter,
        )
        return active

    def anew(self) -> "Run":
        """A run with the same settings and parameters, and no callback."""
        return Run(self._source, self.tol, self.max_iter, self._call._replace(callback=None))

    def warn_if_saturated(self, rank: Sequence[int], parameters: int) -> None:
        """Warn if a tensor with so many parameters can fit nearly any data, outliers included."""
        entries = round(self._source.observed_entries)
        if self._source.concrete and parameters > _SATURATED * entries and not self._call.quiet:
            warn(
                f"rank {tuple(rank)} has {parameters} parameters for {entries} observed entries, "
                "so the low-rank part absorbs the outliers and leaves nothing to separate; lower "
                "the rank"
            )

    def result(self, low_rank: FactorizedTensor, verdict: Verdict | None) -> Result:
        source, measured = self._source, self._call.operator is not None
        source.require_finite()
        steps, history = (unflatten(t, source.batch_shape) for t in (self.iterations, self.history))
        verdict = None if verdict is None else self.completed(verdict)
        return Result(low_rank, verdict, steps, history, source.mask, measured)

    def completed(self, verdict: Verdict) -> Verdict:
        """Add to the algorithm's verdict what the loop and the mask show."""
        source = self._source
        if self.tol is not None:
            cut_short = self.iterations >= (0 if self.interrupted else self.max_iter)
            if may_be_any(unfinished := cut_short & ~self.settled):
                verdict = verdict.faulted(unfinished, Fault.UNFINISHED)
        if source.mask is not None:
            verdict = verdict.faulted(is_disconnected(source), Fault.DISCONNECTED)
        filled = verdict.fills_empty_slices
        for empty in source.empty_slices:
            unknown = empty.any(1) if filled is None else empty.any(1) & ~filled
            verdict = verdict.faulted(unknown, Fault.EMPTY_SLICES)
        if filled is not None and filled.all() and self.may_stop_early and not self._call.quiet:
            warn_of_filled_slices(source)
        verdict = verdict._replace(
            fault=source.communicator.max(verdict.fault), doubtful=None, fills_empty_slices=None
        )
        return map_tensors(lambda part: unflatten(part, source.batch_shape), verdict)

    @property
    def history(self) -> Tensor:
        """Each member's residuals, `(batch, steps)`, padded at the end with NaN."""
        if not self._residuals:  # a direct method takes no steps
            return self.iterations.new_zeros((len(self.iterations), 0), dtype=self._source.dtype)
        if len(self._residuals) > 1:
            self._residuals = [torch.cat(self._residuals, 1)]
        residuals = self._residuals[0].contiguous()
        if not self.may_stop_early or len(residuals) == 1:  # a lone member took every step
            return residuals
        was_active = torch.stack(self._was_active, 1)
        order = (~was_active).to(torch.uint8).argsort(dim=1, stable=True)
        padded = torch.where(was_active, residuals, math.nan)
        return padded.gather(1, order)[:, : int(self.iterations.max())]


Algorithm = Callable[[Source, Run], Fit]
