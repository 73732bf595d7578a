"""What every solver does around its algorithm: check the input, run, and report."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import nn

from ..kernels._runtime import full_precision, is_plain, untracked
from ..tensors._checks import check_integer, check_optional
from ..tensors._factorized import FactorizedTensor, unflatten
from ..tensors._source import Array, Source
from ._audit import Fault, Verdict
from ._driver import Callback, Run
from ._result import Join, Result, stack_results
from ._warnings import warn_of_faults

LowRank = TypeVar("LowRank", bound=FactorizedTensor, covariant=True)


class Fit(NamedTuple, Generic[LowRank]):
    low_rank: LowRank
    verdict: Verdict  # from `audit`


Algorithm = Callable[[Source, Run], Fit]


class Solver(nn.Module, ABC):
    """Settings plus an algorithm. A subclass implements `_fit` on top of `Run.iterate`."""

    _remedy: str  # what to try when the audit rejects a fit

    def __init__(self, tol: float | None, max_iter: int, seed: int) -> None:
        super().__init__()
        self.tol = check_optional("tol", tol)
        self.max_iter = check_integer("max_iter", max_iter, 1)
        self.seed = check_integer("seed", seed, 0)

    @abstractmethod
    def _fit(self, source: Source, run: Run) -> Fit:
        """Run the algorithm."""

    @property
    def _join_members(self) -> Join | None:
        """Set if a batch's members are solved apart, since their ranks may come out unequal."""
        return None

    def forward(
        self,
        x: Array,
        *,
        mask: Array | None = None,
        batch_dims: int = 0,
        callback: Callback | None = None,
    ) -> Result:
        """Split x, `(*batch, d_0, …, d_n)`, into a low-rank part and outliers.

        Args:
            x: a tensor or NumPy array, which is not modified.
            mask: true where an entry was observed; broadcasts to x's shape.
            batch_dims: how many leading axes index independent problems.
            callback: called after each step with one argument that has `iteration`, `residual`
                and `low_rank`. It may raise `StopIteration` to end the run.
        """
        if torch.compiler.is_compiling():  # tracing would unroll every step and lose the checks
            eager = torch.compiler.disable(self.forward)
            return eager(x, mask=mask, batch_dims=batch_dims, callback=callback)
        source = Source(x, mask, batch_dims)
        if self._join_members and source.batch_shape:
            results, runs = zip(*(self._solve(member, callback) for member in source.members()))
            return self._reported(stack_results(results, source, self._join_members), source, runs)
        result, run = self._solve(source, callback)
        return self._reported(result, source, [run])

    def _solve_custom(self, source: Source, callback: Callback | None, fit: Algorithm) -> Result:
        """Run something other than `_fit`, which may call the user's code."""
        result, run = self._solve(source, callback, fit)
        return self._reported(result, source, [run])

    def _reported(self, result: Result, source: Source, runs: Sequence[Run]) -> Result:
        if any(run.may_stop_early and not run.interrupted for run in runs):
            name = type(self).__name__
            warn_of_faults(name, result._verdict.fault, source, self.max_iter, self._remedy)
        return result

    def _solve(
        self, source: Source, callback: Callback | None, fit: Algorithm | None = None
    ) -> tuple[Result, Run]:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument; got {callback!r}")
        source.scan_if_small()
        run = Run(source, self.tol, self.max_iter, callback)
        plain = callback is None and fit is None and source.plain and is_plain(*self.parameters())
        with full_precision(source.device), untracked() if plain else nullcontext():
            low_rank, verdict = (fit or self._fit)(source, run)
        source.require_finite()
        fault = verdict.fault
        if self.tol is not None:
            cut_short = (run.iterations >= self.max_iter) | run.interrupted
            fault = fault.masked_fill(cut_short & ~run.settled, Fault.UNFINISHED)
        for empty in source.empty_slices:
            fault = fault.masked_fill(empty.any(1), Fault.EMPTY_SLICES)
        batch = source.batch_shape
        verdict = Verdict(*(unflatten(part, batch) for part in verdict._replace(fault=fault)))
        iterations, history = unflatten(run.iterations, batch), unflatten(run.history(), batch)
        return Result(low_rank, verdict, iterations, history, source.mask), run

    def extra_repr(self) -> str:
        return settings_of(self)


def settings_of(module: nn.Module) -> str:
    names = inspect.signature(type(module)).parameters
    return ", ".join(f"{name}={getattr(module, name)!r}" for name in names)
