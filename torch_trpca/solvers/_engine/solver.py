"""What every solver does around its algorithm: check the input, run, and report."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_tracked, refuse_vmap, untracked
from ...tensors._arrays import Array
from ...tensors._checks import check_flag, check_integer, check_optional
from ...tensors._labelled import fingerprints
from ...tensors._source import Source
from .._result import Join, Result, stack_results
from .._verdict.warnings import warn_of_faults
from .call import Call, Callback
from .description import describe, listed_settings, register, setting_names
from .gradient import can_recompute, with_gradient
from .loop import Algorithm, Fit, Run

_MOST_LEARNED_STEPS = 64


class Solver(nn.Module, ABC):
    """Settings plus an algorithm. A subclass implements `_fit` on top of `Run.iterate`.

    A call goes from `forward` through `_dispatch` and `_solve` to `_fit`.
    """

    _remedy = "change its settings, or use decompose"  # what to try when the audit rejects a fit
    _published = False  # whether it runs the paper's own iteration
    _learned_names: tuple[str, ...] = ()
    _algorithm: str | None  # see `register`
    _setting_names: tuple[str, ...]
    _description: str
    learnable = False

    def __init__(self, tol: float | None, max_iter: int, seed: int, learnable: bool) -> None:
        super().__init__()
        self.tol = check_optional("tol", tol)
        self.max_iter = check_integer("max_iter", max_iter, 1)
        self.seed = check_integer("seed", seed, 0)
        self.learnable = check_flag("learnable", learnable)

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
            ValueError: an observed entry is NaN or infinite, or the rank or the mask does not
                suit x or the solver.
            MemoryError: the method needs all of x, and that cannot fit.
        """
        return self._dispatch(Call(x, mask, batch_dims, self._learned(), callback, device))

    def _dispatch(self, call: Call, *, capture: bool = True) -> Result:
        """Solve as the compiler's operator, as one node of autograd, or directly."""
        if capture and torch.compiler.is_compiling():
            from .capture import traced_call

            return traced_call(self, call)
        refuse_vmap(call.x)
        if call.needs_gradient() and not self._has_other_parameters and can_recompute(call):
            # The copy keeps the settings, should they change before the backward pass.
            return with_gradient(copy.copy(self)._solve, call)
        return self._solve(call)

    def _solve(self, call: Call, algorithm: Algorithm | None = None) -> Result:
        """Run the algorithm on the batch, or on each of its members, and warn of what failed."""
        source, usual = self._problem(call)
        algorithm = algorithm or usual
        source.record(call.tape, call.gradient)
        join = self._join_members if source.batch_shape else None
        results, finished = [], False
        for part in source.members() if join else [source]:
            run = Run(part, self.tol, self.max_iter, call)
            part.scan_if_small()
            with full_precision(part.device), self._autograd_mode(part, call, algorithm):
                fit = algorithm(part, run)
            results.append(run.result(fit))
            finished |= run.may_stop_early and not run.interrupted
        result = stack_results(results, source, join) if join else results[0]
        result._labels = fingerprints(call.x) if call.operator is None else ()
        if finished and not call.quiet:
            warn_of_faults(self._get_name(), result._verdict, source, self.max_iter, self._remedy)
        return result

    @abstractmethod
    def _fit(self, source: Source, run: Run) -> Fit:
        """Run the algorithm."""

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
        cls._algorithm, cls._setting_names = register(cls), setting_names(cls)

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
