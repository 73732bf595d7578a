"""ADMM for min ‖L‖_TNN + w‖S‖₁ subject to L + S = X.

With D the multiplier over μ, S need not be held: X − S + D is L + clamp(X − L + D, ±w/μ). That
form also keeps huge outliers from swamping L's digits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import Held, is_tracked
from ...kernels._batches import per_member
from ...kernels._formulas import formula
from ...kernels._linalg import orthonormal_rows, wide_svd
from ...kernels._spectral import shrink_spectrum, svd_by_gram
from ...kernels._statistics import subsample, typical_magnitude
from ...kernels._tubes import DenseSlices, from_factors, from_slices, to_slices
from ...tensors._sampling import draw_normal, generator
from ...tensors._source import Source

_COPIES = 8  # of the tensor, at the peak
_GROWTH = 2.0  # of μ
_SPARE = 5  # singular vectors beyond those in use
_HIGH_RANK_SLACK = 1e-4  # such an L is an approximation, and further digits mean nothing
_WIDEST_SHARE = 0.4  # of the shorter side: beyond it a full SVD is no slower


class State(NamedTuple):
    dense: Tensor  # L, `(b, m, n, tube)`
    dual: Tensor  # D
    bound: Tensor  # w/μ, `(b,)`
    left: Tensor  # L's slices are `left @ rows`
    rows: Tensor  # orthonormal, strongest first
    values: Tensor  # L's singular values, `(b, slices, width)`
    residual: Tensor
    slack: Tensor


@formula
def _target(x: Tensor, seen: Tensor | None, dense: Tensor, dual: Tensor, bound: Tensor) -> Tensor:
    """X − S + D."""
    bound = bound[:, None, None, None]
    clipped = (x - dense + dual).clamp(-bound, bound)
    return dense + (clipped if seen is None else clipped * seen)


@formula
def _mean_squares(
    target: Tensor, dense: Tensor, last_dense: Tensor, last_dual: Tensor
) -> tuple[Tensor, ...]:
    """Of L, of the change in D, and of the change in L."""
    parts = dense, target - dense - last_dual, dense - last_dense
    return tuple(part.square().mean((1, 2, 3)) for part in parts)


@formula
def _dual(target: Tensor, dense: Tensor, factor: Tensor) -> Tensor:
    return (target - dense) * factor[:, None, None, None]


def _dual_step(
    target: Tensor, dense: Tensor, last_dense: Tensor, last_dual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new D, the factor on w/μ, and the residual."""
    with torch.no_grad():
        size, *squares = _mean_squares(target, dense, last_dense, last_dual)
        infeasible, change = ((square / size.clamp_min(1e-6)).sqrt() for square in squares)
        # Raising μ at every step, as is usual, can freeze L short of the minimum.
        factor = torch.where(infeasible > change, 1 / _GROWTH, torch.ones_like(change))
    return _dual(target, dense, factor), factor, torch.maximum(infeasible, change)


def rank_in_use(values: Tensor) -> int:
    return int((values > 0).sum(2).max())


class Admm:
    """With `adaptive`, SVDs are only as wide as L's rank needs, which is read from the device."""

    def __init__(
        self,
        source: Source,
        weight: float | None,
        weight_scale: Tensor | None,
        transform: str,
        seed: int,
        *,
        adaptive: bool,
        held: Held,
    ) -> None:
        values, self._observed = source.whole(_COPIES)
        source.require_finite()
        (m, n, self._length), self._transform = source.shape, transform
        self.unit = typical_magnitude([held(values)])[0]
        self._x = values / per_member(self.unit, values)
        self._seen = None if self._observed is None else self._observed.to(values.dtype)
        share = values.new_ones(1) if self._seen is None else self._seen.flatten(1).mean(1)
        default = (max(m, n) * self._length * share.clamp_min(1e-12)).rsqrt()
        weights = default if weight is None else torch.full_like(share, weight)
        weights = weights if weight_scale is None else weights * weight_scale
        # The cosine transform is orthonormal, where the FFT lengthens a tube by √length.
        self._to_spectral = 1 / (
            weights * (math.sqrt(self._length) if transform == "cosine" else 1)
        )
        self._adaptive, self._held, self._seed, self._side = adaptive, held, seed, min(m, n)

    def start(self) -> State:
        zeros = torch.zeros_like(self._x)
        sizes = subsample(self._held(self._x).abs().clamp_max(50), 1 << 14)
        count = (
            sizes.shape[1]
            if self._seen is None
            else subsample(self._seen, 1 << 14).sum(1).clamp_min(1)
        )
        bound = (sizes.sum(1) / count).clamp_min(1e-3)
        corner = to_slices(zeros[:, :1, :1], self._transform)
        left = corner.new_zeros(*corner.shape[:2], zeros.shape[1], 0)
        rows = corner.new_zeros(*corner.shape[:2], 0, zeros.shape[2])
        return State(zeros, zeros, bound, left, rows, left[:, :, 0].real, bound, bound)

    def step(self, state: State, k: int) -> State:
        target = _target(self._x, self._seen, state.dense, state.dual, state.bound)
        threshold = (state.bound * self._to_spectral).view(-1, 1, 1)
        dense, left, rows, values = self._shrink(target, threshold, state, k)
        dual, factor, residual = _dual_step(target, dense, state.dense, state.dual)
        high_rank = (values > 0).sum(2).amax(1) > _WIDEST_SHARE * self._side
        slack = _HIGH_RANK_SLACK * high_rank
        return State(dense, dual, state.bound * factor, left, rows, values, residual, slack)

    def _shrink(
        self, target: Tensor, threshold: Tensor, state: State, k: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the norm's prox as a dense tensor, then its factors and singular values."""
        width = (
            self._width(state)
            if self._adaptive and not is_tracked(target, threshold)
            else self._side
        )
        if width > _WIDEST_SHARE * self._side:
            return self._shrink_whole(target, threshold)
        slices, rows = DenseSlices(target, self._transform), state.rows[:, :, :width]
        if missing := width - rows.shape[2]:
            fresh = draw_normal(
                generator(self._seed, "subspace", k), (missing, rows.shape[3]), rows
            )
            fresh = fresh.expand(*rows.shape[:2], -1, -1)
            rows = torch.cat([rows, fresh], 2)
        for _ in range(2 if missing else 1):
            basis = orthonormal_rows(slices.right_multiply(rows.mH).mH)
            rows = slices.left_multiply(basis)
        u, s, rows = wide_svd(rows)
        values = (s - threshold).clamp_min(0)
        left = basis.mH @ u * values.unsqueeze(2)
        return from_factors(left, rows, self._length, self._transform), left, rows, values

    def _shrink_whole(
        self, target: Tensor, threshold: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        slices = to_slices(target, self._transform)
        if target.dtype == torch.float64 or is_tracked(target, threshold):
            shrunk, u, s, vh = shrink_spectrum(slices, threshold)
            values = (s - threshold.detach()).clamp_min(0)
            left = u * values.unsqueeze(2)
        else:
            u, s, vh = self._svd(slices)
            values = (s - threshold).clamp_min(0)
            left = u * values.unsqueeze(2)
            rank = rank_in_use(values) if self._adaptive else self._side
            shrunk = left[..., :rank] @ vh[:, :, :rank]
        return from_slices(shrunk, self._length, self._transform), left, vh, values

    def _svd(self, slices: Tensor) -> Sequence[Tensor]:
        """The first Fourier slice is real, which for a colour image saves a third of the work."""
        if not slices.is_complex() or not self._adaptive:
            return svd_by_gram(slices)
        parts = zip(svd_by_gram(slices[:, :1].real.contiguous()), svd_by_gram(slices[:, 1:]))
        return [torch.cat(pair, 1) for pair in parts]

    def _width(self, state: State) -> int:
        """The rank in use and some to spare, or twice as much if none was left."""
        rank, width = rank_in_use(state.values), state.values.shape[2]
        return rank + _SPARE if rank < width else max(2 * width, 2 * _SPARE)
