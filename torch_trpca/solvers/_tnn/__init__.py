"""Convex robust PCA with the tubal nuclear norm."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._runtime.tracing import is_tracked
from ...kernels._batches import per_member
from ...kernels._tubes import to_slices
from ...tensors._checks import check_optional, require_third_order
from ...tensors._source import Source
from ...tensors._t_algebra import check_transform
from ...tensors._tubal import TubalTensor, stack_tubals, tubal_from_slices
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._result import Join
from .._verdict.audit import Verdict
from .admm import Admm, State, rank_in_use
from .verdict import audit_convex, leading_part


class TNN(Solver):
    """Tensor robust PCA (Lu et al. 2020), which is convex and needs no rank.

    For X, `(*batch, m, n, tube)`, it minimises ‖L‖_TNN + w‖X − L‖₁ over the observed entries, where
    ‖L‖_TNN is the mean nuclear norm of L's Fourier slices. L is a `TubalTensor`.

    Args:
        weight: w. None is 1 / √(max(m, n) · tube · the share of entries observed).
        transform: "fft" or "cosine", as in `t_product`.
        tol: stop once L's change and the constraint's violation are this small beside L. None runs
            `max_iter` steps with full SVDs.
        max_iter: the most steps to take.
        seed: fixes the first subspace.
        learnable: multiply w by a parameter, `log_weight`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" holds the first threshold constant,
            and keeps the steps instead of repeating them.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tubal((30, 30, 8), 1, outlier_rate=0.05)
        >>> result = trpca.TNN()(x)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        Lu, Feng, Chen, Liu, Lin and Yan, Tensor Robust Principal Component Analysis with a New
        Tensor Nuclear Norm.
    """

    _copies_per_step = 12
    _remedy = "change weight, or use decompose, which copes with more noise and more outliers"

    def __init__(
        self,
        *,
        weight: float | None = None,
        transform: str = "fft",
        tol: float | None = 2e-6,
        max_iter: int = 500,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.weight = check_optional("weight", weight)
        self.transform = check_transform(transform)
        self._learn("log_weight", steps=1)

    @property
    def _join_members(self) -> Join | None:
        return None if self.tol is None else stack_tubals

    def _fit(self, source: Source, run: Run) -> Fit:
        low_rank, leading = self._iterate(source, run)
        return Fit(low_rank, audit_convex(source, leading, self.seed, run.tol))

    def _steps(self, source: Source, run: Run) -> TubalTensor:
        return self._iterate(source, run)[0]

    def _judge(self, source: Source, run: Run, low_rank: TubalTensor, history: Tensor) -> Verdict:
        return audit_convex(source, partial(leading_part, low_rank), self.seed, run.tol)

    def _iterate(
        self, source: Source, run: Run
    ) -> tuple[TubalTensor, Callable[[int], TubalTensor]]:
        """Return L, and what gives so many of its leading components."""
        require_third_order(source.shape)
        adaptive = run.may_stop_early
        weight_scale = run.factor("log_weight", 0)
        admm = Admm(
            source,
            self.weight,
            weight_scale,
            self.transform,
            self.seed,
            adaptive=adaptive,
            held=run.held,
        )

        def factorised(left: Tensor, rows: Tensor) -> TubalTensor:
            left = left * per_member(admm.unit, left)
            return tubal_from_slices(
                left, rows, source.shape[2], self.transform, source.batch_shape
            )

        def leading(state: State, rank: int) -> TubalTensor:
            return factorised(state.left[..., :rank], state.rows[:, :, :rank])

        def low_rank(state: State) -> TubalTensor:
            if not (is_tracked(state.dense) or run.fixed_form):
                return leading(state, max(1, rank_in_use(state.values)))
            # Singular vectors have no stable gradient, so L itself is one factor.
            slices = to_slices(state.dense, self.transform)
            m, n = source.shape[:2]
            identity = torch.eye(min(m, n), dtype=slices.dtype, device=slices.device)
            identity = identity.expand(*slices.shape[:2], -1, -1)
            return factorised(slices, identity) if m >= n else factorised(identity, slices)

        state = run.iterate(admm.step, admm.start(), low_rank, reshapes=adaptive)
        return low_rank(state), partial(leading, state)
