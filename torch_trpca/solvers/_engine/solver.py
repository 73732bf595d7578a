"""What every solver does around its algorithm: check the input, run, and report."""

import copy
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_tracked, may_be_any, refuse_jit_trace, refuse_vmap, untracked
from ..._runtime.trees import map_tensors
from ...tensors._arrays import Array, observed_in
from ...tensors._checks import check_choice, check_flag, check_integer, check_optional
from ...tensors._factorized import FactorizedTensor
from ...tensors._finite import NonFiniteError
from ...tensors._labelled import fingerprints
from ...tensors._packing import has_gradient, pack
from ...tensors._source import Source
from .._result import Join, Result, stack_results
from .._verdict.audit import Verdict
from .._verdict.warnings import warn_of_faults, warn_of_gap_codes
from . import operators  # noqa: F401 (an exported program needs them registered)
from .call import Call, Callback
from .deferred import case_of, deferred, is_worth_deferring
from .description import algorithm_name, can_be_rebuilt, describe, listed_settings, setting_names
from .gradient import can_be_one_node, with_gradient
from .loop import Algorithm, Fit, Run
from .nonfinite import blanked, spoil, spoilt_members, spoilt_verdict

_MOST_LEARNED_STEPS = 64
_HEADROOM = 4  # recorded steps take at most 1/this of the free memory; a network needs some too


class Solver(nn.Module):
    """Settings plus an algorithm. A subclass builds `_steps` on `Run.iterate`, and `_judge`s them.

    A call goes from `forward` through `_dispatch` and `_solve` to `_fit`, which runs both. A solver
    whose strategy depends on its verdict overrides that, for when it has a tolerance.
    """

    _remedy = "change its settings, or use decompose"  # what to try when the audit rejects a fit
    _published = False  # whether it runs the paper's own iteration
    _reads_a_sample = False  # of a large tensor
    _is_robust = True
    # The copies of x that autograd keeps for a step, if the detached gradient needs the steps.
    _copies_per_step: int | None = None
    _learned_names: tuple[str, ...] = ()
    _algorithm: str | None  # see `algorithm_name`
    _setting_names: tuple[str, ...]
    _description: str
    learnable = False
    gradient = "exact"

    def __init__(
        self, tol: float | None, max_iter: int, seed: int, learnable: bool, gradient: str = "exact"
    ) -> None:
        super().__init__()
        self.tol = check_optional("tol", tol)
        self.max_iter = check_integer("max_iter", max_iter, 1)
        self.seed = check_integer("seed", seed, 0)
        self.learnable = check_flag("learnable", learnable)
        self.gradient = check_choice("gradient", gradient, ("exact", "detached"))

    def forward(
        self,
        x: Array,
        *,
        mask: Array | None = None,
        batch_dims: int = 0,
        callback: Callback | None = None,
        device: torch.device | str | None = None,
    ) -> Result:
        """Split x into a low-rank part and outliers.

        Args:
            x: `(*batch, d_0, …, d_n)`, as a tensor, a NumPy array or memory map, an HDF5 dataset,
                a Zarr array, or a DataFrame or DataArray, whose NaN are missing. It is not
                modified.
            mask: true where an entry was observed; broadcasts to x's shape.
            batch_dims: how many leading axes index independent problems.
            callback: called after each step with one argument that has `iteration`, `residual`
                and `low_rank`. It may raise `StopIteration` to end the run.
            device: where to compute and to leave the result, if not where x is. Only what is
                read of x is sent there.

        Returns:
            A `Result` whose `low_rank` has x's shape.

        Raises:
            TypeError: x is not an array of real numbers.
            ValueError: the rank or the mask does not suit x or the solver, or an observed entry is
                NaN or infinite. With `tol=None`, such a member of a tensor gives NaN instead.
            MemoryError: the method needs all of x, and that cannot fit.
        """
        return self._dispatch(Call(x, mask, batch_dims, self._learned(), callback, device))

    def _dispatch(self, call: Call, *, capture: bool = True) -> Result:
        """Solve as the compiler's operator, as one node of autograd, or directly."""
        if capture and torch.compiler.is_compiling():
            from .capture import traced_call

            return traced_call(self, call)
        refuse_jit_trace()
        refuse_vmap(call.x)
        if call.needs_gradient() and not self._has_other_parameters and can_be_one_node(self, call):
            # The copy keeps the settings, should they change before the backward pass.
            return with_gradient(copy.copy(self), call)
        return self._solve(call)

    def _solve(self, call: Call, algorithm: Algorithm | None = None) -> Result:
        """With a fixed number of steps, NaN in a tensor passes through, as in torch's layers."""
        call = call._replace(detached=self.gradient == "detached")
        try:
            result, pending = self._run(call, algorithm)
        except NonFiniteError:
            if self.tol is not None or not isinstance(call.x, Tensor) or call.group is not None:
                raise
            x, mask = call.x, observed_in(call.x, call.mask, tuple(call.x.shape), call.x.device)
            batch = math.prod(x.shape[: call.batch_dims])
            spoilt = spoilt_members([x if mask is None else x.where(mask, 0)], batch)
            result, pending = self._run(call._replace(x=blanked(x, spoilt)), algorithm)
            result.low_rank = map_tensors(lambda part: spoil(part, spoilt), result.low_rank)
            if result._judgement is not None:
                result._judgement = spoilt_verdict(result._verdict, spoilt)
        if pending is not None:
            case = case_of(self._description, call.batch_dims, result)
            result._judgement = deferred(case, pending, result)
        return result

    def _run(self, call: Call, algorithm: Algorithm | None) -> tuple[Result, Call | None]:
        """Run the algorithm on the batch, or on each of its members, and warn of what failed.

        Also return what is left to judge, if the verdict is deferred.
        """
        source, usual = self._problem(call)
        algorithm = algorithm or usual
        defers = algorithm == self._fit and self._can_defer(source, call)
        source.record(call.tape, call.gradient)
        join = self._join_members if source.batch_shape else None
        results, finished = [], False
        for part in source.members() if join else [source]:
            run = Run(part, self.tol, self.max_iter, call)
            with part.communicator.shared_errors():
                part.scan_if_small()
                with full_precision(part.device), self._autograd_mode(part, call, algorithm):
                    fit = (self._steps(part, run), None) if defers else algorithm(part, run)
                results.append(run.result(*fit))
            finished |= run.may_stop_early and not run.interrupted
        result = stack_results(results, source, join) if join else results[0]
        result._labels = fingerprints(call.x) if call.operator is None else ()
        if finished and not call.quiet:
            if call.operator is None:
                warn_of_gap_codes(source, self.seed)
            warn_of_faults(self._get_name(), result._verdict, source, self.max_iter, self._remedy)
        pending = defers and call.judges
        return result, call._replace(x=source.array, mask=source.mask) if pending else None

    def _can_defer(self, source: Source, call: Call) -> bool:
        if not (self._has_fixed_form and self._algorithm and call.group is None):
            return False
        worthwhile = source.is_at_hand and is_worth_deferring(self, source.shape)
        return not call.judges or (worthwhile and can_be_rebuilt(self._description))

    def _judged(self, call: Call, low_rank: FactorizedTensor, history: Tensor) -> Verdict:
        """The verdict on a fixed number of steps, some time after them."""
        parts = [part for name, part in pack(low_rank)[1].items() if has_gradient(name)]
        spoilt = spoilt_members(parts, history.shape[:-1].numel())
        if is_spoilt := may_be_any(spoilt):
            call = call._replace(x=blanked(call.x, spoilt))
            low_rank = map_tensors(lambda part: part.nan_to_num(0, 0, 0), low_rank)
        source = self._problem(call)[0]
        run = Run(source, self.tol, self.max_iter, call)
        with torch.no_grad(), full_precision(source.device):
            verdict = self._judge(source, run, low_rank, history.reshape(source.batch, -1))
            verdict = run.completed(verdict)
        return spoilt_verdict(verdict, spoilt) if is_spoilt else verdict

    def _fit(self, source: Source, run: Run) -> Fit:
        low_rank = self._steps(source, run)
        with torch.no_grad():
            return Fit(low_rank, self._judge(source, run, low_rank, run.history))

    def _steps(self, source: Source, run: Run) -> Any:
        """Return L."""
        raise NotImplementedError

    def _judge(self, source: Source, run: Run, low_rank: Any, history: Tensor) -> Verdict:
        """It may be called long after the steps, with a new source and run."""
        raise NotImplementedError

    def _projects(self, call: Call) -> bool:
        """Whether x's gradient is taken from the fit alone. A user's `_fit` may not be one."""
        is_fit = self._copies_per_step is None and self._algorithm and call.operator is None
        return self.gradient == "detached" and bool(is_fit)

    def _records(self, call: Call) -> bool:
        """Whether autograd keeps all the steps, so that the backward pass repeats none."""
        if self.gradient != "detached" or self._copies_per_step is None:
            return False
        copies = self._copies_per_step * self.max_iter * _HEADROOM
        return self._problem(call)[0].has_room(copies)

    def _problem(self, call: Call) -> tuple[Source, Algorithm]:
        """The data to read, and what to run on it."""
        return Source(call.x, call.mask, call.batch_dims, call.device), self._fit

    def _autograd_mode(
        self, source: Source, call: Call, algorithm: Algorithm
    ) -> AbstractContextManager:
        """Switch off as much of autograd as nothing needs."""
        if source.tracked or is_tracked(*call.learned.values()) or self._has_other_parameters:
            return nullcontext()
        only_ours = call.callback is None and self._algorithm and algorithm == self._fit
        return untracked() if only_ours else nullcontext()

    @property
    def _join_members(self) -> Join | None:
        """Set if a batch's members are solved apart, since their ranks may come out unequal."""
        return None

    @property
    def _has_fixed_form(self) -> bool:
        """Whether the result's shapes follow from the input's alone."""
        return self.tol is None and self._join_members is None

    @property
    def _has_other_parameters(self) -> bool:
        """Whether a user's `_fit` may use parameters that only autograd itself can follow."""
        return self._algorithm is None and len(list(self.parameters())) > len(self._learned_names)

    def _learn(self, name: str, first: float = 1.0, *, steps: int | None = None) -> None:
        """If learnable, add a parameter: the logarithm of a positive number for each step."""
        if self.learnable:
            steps = steps or min(self.max_iter, _MOST_LEARNED_STEPS)
            self.register_parameter(name, nn.Parameter(torch.full((steps,), math.log(first))))
            self._learned_names += (name,)

    def _learned(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._learned_names}

    @classmethod
    def _in_published_form(
        cls, rank: int | Sequence[int], settings: dict[str, Any], options: dict[str, Any]
    ) -> Self:
        """The paper's `settings` fill in for the `options` that are absent, or left to us."""
        left_to_us = {name for name in settings if name != "tol" and options.get(name) is None}
        given = {name: value for name, value in options.items() if name not in left_to_us}
        solver = cls(rank, **settings | given)  # type: ignore[arg-type]
        solver._published = True
        return solver

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._algorithm, cls._setting_names = algorithm_name(cls), setting_names(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self._algorithm is None or name == "_published" or name in self._setting_names:
            self.__dict__["_description"] = describe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["_description"] = describe(self)  # the stored one is another process's

    def _get_name(self) -> str:
        return type(self).__name__ + ".as_published" * self._published

    def extra_repr(self) -> str:
        return listed_settings(self)
