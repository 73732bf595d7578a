"""Iterative singular tube hard thresholding."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...kernels._batches import per_member
from ...kernels._statistics import all_finite
from ...tensors._arrays import Array, as_real
from ...tensors._checks import (
    check_flag,
    check_integer,
    check_optional,
    check_single_rank,
    require_third_order,
    tubal_rank,
)
from ...tensors._finite import NonFiniteError
from ...tensors._source import Source
from ...tensors._t_algebra import check_transform
from ...tensors._tubal import TubalTensor, tubal_from_slices
from .._engine.call import Call, Callback
from .._engine.loop import Algorithm, Fit, Run
from .._engine.solver import Solver
from .._operators import DenseOperator, MemberwiseOperator, Operator
from .._result import Result
from .._verdict.audit import Verdict
from . import paper, tuned
from .objectives import Completion, Differentiable, Measurements, Objective, Settings, Term
from .verdict import audit_completion, audit_measurements, audit_minimum

_STEPS, _STOCHASTIC_STEPS = 1000, 100_000


class ISTHT(Solver):
    """Recover a tensor of low tubal rank from some entries or from linear measurements.

    For X, `(*batch, m, n, tube)`, it repeats X ← H_r(X − γ ∇F(X)), where H_r is `t_truncate` and F
    the squared error. **It does not model outliers**; `TNN` and `decompose` do.

    Args:
        rank: the tubal rank r, cut to min(m, n).
        accelerated: add Nesterov's momentum. It does not apply with `batch_size`.
        batch_size: use so many random terms of F per step: entries, measurements or functions.
            1 is the paper's stochastic form. None uses all.
        step_size: γ, for F = ½‖error‖². None finds it by a line search at each step.
        transform: "fft" or "cosine", as in `t_product`.
        tol: stop once X changes by this little, relatively, or as little as rounding or the noise
            allows. None runs `max_iter` steps.
        max_iter: the most steps to take. None is 1000, or 100,000 with `batch_size`.
        seed: fixes the first subspace and the terms drawn.
        learnable: multiply each step's γ by a parameter, `log_step`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit that they head for,
            which is quicker. With an operator both are the same.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tubal((20, 20, 4), 1, outlier_rate=0)
        >>> result = trpca.ISTHT(1)(x, mask=torch.rand(x.shape) < 0.8)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, Algorithms 2 to 5, which `as_published` follows.
    """

    _is_robust = False
    _remedy = "change the rank; for data with outliers, use TNN or decompose"

    def __init__(
        self,
        rank: int,
        *,
        accelerated: bool = True,
        batch_size: int | None = None,
        step_size: float | None = None,
        transform: str = "fft",
        tol: float | None = 1e-8,
        max_iter: int | None = None,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        steps = _STEPS if batch_size is None else _STOCHASTIC_STEPS
        super().__init__(tol, steps if max_iter is None else max_iter, seed, learnable, gradient)
        self.rank = check_single_rank("tubal", rank)
        self.accelerated = check_flag("accelerated", accelerated)
        self.batch_size = None if batch_size is None else check_integer("batch_size", batch_size, 1)
        self.step_size = check_optional("step_size", step_size)
        self.transform = check_transform(transform)
        self._learn("log_step")

    @classmethod
    def as_published(cls, rank: int, **options: Any) -> Self:
        """Return a solver that runs the paper's Algorithms 2 to 5: from zero, with full t-SVDs.

        Args:
            rank: the tubal rank.
            **options: those of the class. `accelerated=False` is Algorithm 2, the default is 3,
                and `batch_size` gives 4 and 5. `step_size=None` is an exact line search along the
                gradient. Without `batch_size`, `max_iter` is 500 unless given.

        Returns:
            An `ISTHT` for `(*batch, m, n, tube)`.

        Raises:
            ValueError: an option is out of range.

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, _ = trpca.datasets.planted_tubal((20, 20, 4), 1, outlier_rate=0)
            >>> result = trpca.ISTHT.as_published(1)(x, mask=torch.rand(x.shape) < 0.8)
            >>> bool(torch.dist(result.low_rank.to_dense(), x) < 1e-4 * x.norm())
            True
        """
        settings = {"max_iter": paper.STEPS} if options.get("batch_size") is None else {}
        return cls._in_published_form(rank, settings, options)

    def forward(
        self,
        x: Array,
        *,
        mask: Array | None = None,
        operator: Operator | None = None,
        batch_dims: int = 0,
        callback: Callback | None = None,
        device: torch.device | str | None = None,
    ) -> Result:
        """Complete a tensor, or recover it from its measurements.

        Args:
            x: the tensor, `(*batch, m, n, tube)`; or with an operator, its measurements,
                `(*batch, …)`.
            mask: true where an entry was observed; broadcasts to x's shape.
            operator: a `DenseOperator`, or any linear function of one tensor that has the attribute
                `shape`, its input's. Without a method `adjoint`, autograd supplies one.
            batch_dims: how many leading axes index independent problems.
            callback: called after each step, as for every solver.
            device: where to compute and to leave the result, if not where x is.

        Returns:
            A `Result` whose `low_rank` is a `TubalTensor`, `(*batch, m, n, tube)`.

        Raises:
            TypeError: x is not an array of real numbers, or the operator has no shape.
            ValueError: an observed entry is NaN or infinite, the shapes do not fit, or both a mask
                and an operator are given.
        """
        call = Call(x, mask, batch_dims, self._learned(), callback, device, operator=operator)
        return self._dispatch(call)

    def _problem(self, call: Call) -> tuple[Source, Algorithm]:
        if call.operator is None:
            return super()._problem(call)
        if call.mask is not None:
            raise ValueError("give either mask or operator; leave missing measurements out of both")
        y, batch_dims = _finite(call.x, "y"), check_integer("batch_dims", call.batch_dims, 0)
        y = y if call.device is None else y.to(call.device)
        batch_shape, measuring = (
            y.shape[:batch_dims],
            _for_measurements(call.operator, y, batch_dims),
        )
        objective = Measurements(y.reshape(math.prod(batch_shape), -1), measuring)
        blank = Source(y.new_zeros(()).expand(*batch_shape, *measuring.shape), None, batch_dims)
        return blank, functools.partial(self._recover, objective)

    def minimize(
        self,
        f: Term | Sequence[Term],
        x0: Array,
        *,
        probabilities: Sequence[float] | Array | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Minimise a differentiable function over tensors of the tubal rank, starting at x0.

        `converged` says only that X stopped moving, perhaps at a local minimum.

        Args:
            f: maps a tensor of x0's shape to one number. A sequence of functions stands for their
                mean, and supplies the terms that `batch_size` draws from.
            x0: the start, `(m, n, tube)`.
            probabilities: the chance of drawing each function, `(len(f),)`, if not equal.
            callback: called after each step, as for every solver.

        Returns:
            A `Result` whose `low_rank` is a `TubalTensor` of x0's shape. It has no gradient.

        Raises:
            TypeError: f is not a function that torch can differentiate.
            ValueError: x0 is not finite or not of order 3, or `batch_size` has no terms to draw
                from.
        """
        functions = list(f) if isinstance(f, Sequence) else [f]
        if not functions or not all(map(callable, functions)):
            raise TypeError(f"f must be a function of one tensor, or a list of them; got {f!r}")
        if self.batch_size is not None and not isinstance(f, Sequence):
            raise ValueError("batch_size needs terms to draw from; give f as a list of functions")
        start = _finite(x0, "x0").detach()
        objective = Differentiable(functions, _chances(probabilities, len(functions)), start)
        call = Call(start, None, 0, self._learned(), callback)
        with torch.no_grad():
            return self._solve(call, functools.partial(self._descend, objective))

    def _fit(self, source: Source, run: Run) -> Fit:
        low_rank, change = self._iterate(self._completion(source), source, run)
        return Fit(low_rank, self._judge(source, run, low_rank, change.unsqueeze(1)))

    def _steps(self, source: Source, run: Run) -> TubalTensor:
        return self._iterate(self._completion(source), source, run)[0]

    def _completion(self, source: Source) -> Completion:
        require_third_order(source.shape)
        return Completion(source)

    def _judge(self, source: Source, run: Run, low_rank: TubalTensor, history: Tensor) -> Verdict:
        return audit_completion(source, low_rank, history[:, -1], self.seed, run.tol)

    def _recover(self, objective: Measurements, source: Source, run: Run) -> Fit:
        low_rank, change = self._iterate(objective, source, run)
        return Fit(low_rank, audit_measurements(objective, low_rank, change))

    def _descend(self, objective: Differentiable, source: Source, run: Run) -> Fit:
        require_third_order(source.shape)
        low_rank, change = self._iterate(objective, source, run, source.whole()[0])
        return Fit(low_rank, audit_minimum(low_rank, change))

    def _iterate(
        self, objective: Objective, source: Source, run: Run, x0: Tensor | None = None
    ) -> tuple[TubalTensor, Tensor]:
        """Return X, and its last relative change."""
        rank = tubal_rank(self.rank, source.shape)
        settings = Settings(
            rank, self.accelerated, self.batch_size, self.step_size, self.transform, self.seed
        )
        kind = paper.Iteration if self._published else tuned.Iteration
        iteration: Any = kind(objective, source.shape, settings)

        def advance(state: Any, k: int) -> Any:
            return iteration.step(state, k, run.factor("log_step", k))

        def low_rank(state: Any) -> TubalTensor:
            left, right = iteration.factors(state)
            right = right * per_member(objective.unit, right)
            length = source.shape[2]
            return tubal_from_slices(left, right, length, self.transform, source.batch_shape)

        state = run.iterate(advance, iteration.start(x0), low_rank)
        return low_rank(state), state.residual


def _finite(x: Any, name: str) -> Tensor:
    tensor = as_real(x, name)
    if not all_finite(tensor):
        raise NonFiniteError(f"{name} contains NaN or infinity; remove or replace those entries")
    return tensor


def _for_measurements(
    operator: Operator, y: Tensor, batch_dims: int
) -> DenseOperator | MemberwiseOperator:
    measured = tuple(y.shape[batch_dims:])
    if type(operator) is not DenseOperator:
        return MemberwiseOperator(operator, measured, y)
    if measured != operator.matrix.shape[:1]:
        raise ValueError(
            f"the matrix has {len(operator.matrix)} rows, so y must have shape (*batch, "
            f"{len(operator.matrix)}); got {tuple(y.shape)} with batch_dims={batch_dims}"
        )
    return DenseOperator(_finite(operator.matrix, "matrix").to(y), operator.shape)


def _chances(probabilities: Any, count: int) -> np.ndarray | None:
    if probabilities is None:
        return None
    chances = torch.as_tensor(probabilities, dtype=torch.float64, device="cpu").numpy()
    if chances.shape != (count,) or not ((chances > 0) & np.isfinite(chances)).all():
        raise ValueError(f"probabilities must be {count} positive numbers, one per function")
    return chances / chances.sum()
