"""What every solver does around its algorithm: check the input, run, and report."""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..._runtime.fusion import current_backend
from ..._runtime.precision import full_precision
from ..._runtime.tracing import can_write_in_place, untracked
from ...tensors._arrays import Array
from ...tensors._checks import check_flag, check_integer, check_optional
from ...tensors._factorized import FactorizedTensor, unflatten
from ...tensors._source import Source
from .._result import Join, Result, stack_results
from .._verdict.audit import Fault, Verdict
from .._verdict.warnings import warn_of_faults
from .call import Call
from .gradient import should_recompute, with_gradient
from .loop import Callback, Run

LowRank = TypeVar("LowRank", bound=FactorizedTensor, covariant=True)


class Fit(NamedTuple, Generic[LowRank]):
    low_rank: LowRank
    verdict: Verdict  # from `audit`


Algorithm = Callable[[Source, Run], Fit]


ALGORITHMS: dict[str, type["Solver"]] = {}
_MOST_LEARNED_STEPS = 64


class Solver(nn.Module, ABC):
    """Settings plus an algorithm. A subclass implements `_fit` on top of `Run.iterate`."""

    _remedy: str  # what to try when the audit rejects a fit
    _algorithm: str  # the name of our own class, of which a user's may be a subclass
    _init_names: tuple[str, ...]  # the names of that class's arguments
    _description = ""  # that name and the settings, as a literal
    _learned_names: tuple[str, ...] = ()
    learnable = False

    def __init__(self, tol: float | None, max_iter: int, seed: int, learnable: bool) -> None:
        super().__init__()
        self.tol = check_optional("tol", tol)
        self.max_iter = check_integer("max_iter", max_iter, 1)
        self.seed = check_integer("seed", seed, 0)
        self.learnable = check_flag("learnable", learnable)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_trpca."):
            cls._algorithm, ALGORITHMS[cls.__name__] = cls.__name__, cls
            cls._init_names = _setting_names(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # The compiler can watch one string, where it would make symbols of the numbers.
        if name in self._init_names:
            settings = {key: getattr(self, key, None) for key in self._init_names}
            self.__dict__["_description"] = repr((self._algorithm, settings))

    def _learn(self, name: str, first: float = 1.0, *, steps: int | None = None) -> None:
        """If learnable, add a parameter: the logarithm of a positive number for each step."""
        if self.learnable:
            steps = steps or min(self.max_iter, _MOST_LEARNED_STEPS)
            self.register_parameter(name, nn.Parameter(torch.full((steps,), math.log(first))))
            self._learned_names += (name,)

    def _learned(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._learned_names}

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
        device: torch.device | str | None = None,
    ) -> Result:
        """Split x, `(*batch, d_0, …, d_n)`, into a low-rank part and outliers.

        Args:
            x: a tensor, a NumPy array or memory map, an HDF5 dataset or a Zarr array. It is not
                modified.
            mask: true where an entry was observed; broadcasts to x's shape.
            batch_dims: how many leading axes index independent problems.
            callback: called after each step with one argument that has `iteration`, `residual`
                and `low_rank`. It may raise `StopIteration` to end the run.
            device: where to compute and to leave the result, if not where x is. Only what is
                read of x is sent there.
        """
        return self._answer(Call(x, mask, batch_dims, None, self._learned(), device), callback)

    @property
    def _has_fixed_form(self) -> bool:
        """Whether the result's shapes follow from the input's alone."""
        return self.tol is None and self._join_members is None

    def _answer(self, call: Call, callback: Callback | None) -> Result:
        if torch.compiler.is_compiling():
            from .capture import traced_call

            return traced_call(self, call, callback)
        return self._dispatch(call, callback)

    def _dispatch(self, call: Call, callback: Callback | None) -> Result:
        if callback is None and should_recompute(call):
            # The copy keeps the settings, should they change before the backward pass.
            return with_gradient(copy.copy(self)._evaluate, call)
        return self._evaluate(call, callback)

    def _posed(self, call: Call) -> tuple[Source, Algorithm]:
        return Source(call.x, call.mask, call.batch_dims, call.device), self._fit

    def _evaluate(self, call: Call, callback: Callback | None = None) -> Result:
        source, fit = self._posed(call)
        source.record(call.tape, call.gradient)
        if self._join_members and source.batch_shape:
            results, runs = zip(*(self._solve(s, fit, call, callback) for s in source.members()))
            result = stack_results(results, source, self._join_members)
            return self._reported(result, source, () if call.quiet else runs)
        result, run = self._solve(source, fit, call, callback)
        return self._reported(result, source, () if call.quiet else [run])

    def _reported(self, result: Result, source: Source, runs: Sequence[Run]) -> Result:
        if any(run.may_stop_early and not run.interrupted for run in runs):
            name = type(self).__name__
            warn_of_faults(name, result._verdict.fault, source, self.max_iter, self._remedy)
        return result

    def _solve(
        self, source: Source, fit: Algorithm, call: Call, callback: Callback | None
    ) -> tuple[Result, Run]:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument; got {callback!r}")
        if any(p.device != source.device for p in call.learned.values()):
            raise ValueError(f"x is on {source.device}; move the solver there with .to(device)")
        source.scan_if_small()
        run = Run(source, self.tol, self.max_iter, callback, call)
        ours_alone = callback is None and fit == self._fit
        plain = not source.tracked and can_write_in_place(*call.learned.values())
        with ExitStack() as stack:
            stack.enter_context(full_precision(source.device))
            if plain and call.operator is None and current_backend() is not None:
                stack.enter_context(torch.no_grad())  # steps are compiled only then
            elif plain and ours_alone:
                stack.enter_context(untracked())
            low_rank, verdict = fit(source, run)
        with source.communicator.shared_errors():
            source.require_finite()
        if self.tol is not None:
            cut_short = (run.iterations >= self.max_iter) | run.interrupted
            verdict = verdict.faulted(cut_short & ~run.settled, Fault.UNFINISHED)
        for empty in source.empty_slices:
            verdict = verdict.faulted(empty.any(1), Fault.EMPTY_SLICES)
        batch, fault = source.batch_shape, source.communicator.max(verdict.fault)
        verdict = Verdict(*(unflatten(part, batch) for part in verdict._replace(fault=fault)))
        iterations, history = unflatten(run.iterations, batch), unflatten(run.history(), batch)
        return Result(low_rank, verdict, iterations, history, source.mask), run

    def extra_repr(self) -> str:
        return settings_of(self)


def _setting_names(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


def settings_of(module: nn.Module) -> str:
    names = module._init_names if isinstance(module, Solver) else _setting_names(type(module))
    return ", ".join(f"{name}={getattr(module, name)!r}" for name in names)
