"""Algorithm 1 of He and Atia, line by line. AWRTRD is the case where nothing is left out.

Errata that are corrected here:
- The gradient (9, 15) is the negative one, so the update (11, 17) adds it. As printed, it climbs.
- The weight (7) is printed as g′(e) / e, which is negative. It is exp(−e² / 2σ²).
- The sample sizes of line 4 are garbled. Each other mode gives the same fraction of its slices.
- (13) tells odd chains from even ones. An explicit permutation makes that needless.
- η's denominator (12, 18) is 0 at an exact fit, and is guarded.

Left open by the paper: the cores start at random, but the first at 0. λ is relative. σ is four
times the larger quartile of the residuals, and at least 0.15 of the data's range.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.memory import require_memory
from ...kernels._batches import per_member
from ...kernels._correntropy import gaussian_weights
from ...kernels._ring import around, as_columns, as_rows, core_gram, from_rows, merge, subchain_gram
from ...kernels._statistics import quantile, subsample, typical_magnitude
from ...tensors._ring import RingTensor, core_shapes, ring_from_flat, scaled_cores
from ...tensors._sampling import draw_normal, draw_rows, generator
from ...tensors._source import Source
from .._engine.loop import Run

SETTINGS = {"update": "descent", "tol": 1e-3, "max_iter": 30}  # Section 6
_RIDGE = 1e-6
_SIGMA_PER_QUARTILE, _LEAST_SIGMA, _MOST_RESIDUALS = 4.0, 0.15, 20_000

Gram = Callable[[Sequence[Tensor], Sequence[Tensor]], Tensor]


class State(NamedTuple):
    cores: tuple[Tensor, ...]  # Z_k, for X in multiples of its typical magnitude
    residual: Tensor  # e


def global_gram(chain: Sequence[Tensor], sampled: Sequence[Tensor]) -> Tensor:
    """G = BᵀB from the cores in full, however few of their slices were sampled (13)."""
    return subchain_gram([core_gram(core) for core in chain])


def solve(
    source: Source,
    run: Run,
    rank: Sequence[int],
    sizes: Sequence[Sequence[int]],
    seed: int,
    gram: Gram = global_gram,
) -> RingTensor:
    """`sizes[k]` is the shape of the subtensor that updates core k."""
    order, shapes = len(rank), core_shapes(rank, source.shape)
    # An update holds a few arrays of its subtensor's size, and B.
    largest = max(math.prod(s) * (4 + r * q / d) for s, (r, d, q) in zip(sizes, shapes))
    size, remedy = source.batch * largest * source.dtype.itemsize, "use SAWRTRD with fewer samples"
    require_memory(int(size), source.device, "the paper's update", remedy)

    def sketch(t: int, k: int) -> tuple[Sequence[Tensor], Tensor, Tensor | None]:
        """Lines 4 and 5: the indices, and X_[k] and P_[k] on them."""
        rng = generator(seed, "sketch", t * order + k)
        rows = draw_rows(rng, source.shape, sizes[k], source.device)
        X, P = source.whole() if tuple(sizes[k]) == source.shape else source.subtensor(rows)
        return rows, _unfolded(X, k), None if P is None else _unfolded(P, k)

    _, values, observed = sketch(0, 0)
    unit = typical_magnitude([values])[0]
    low, high = _quantiles(values, observed, 0.01, 0.99)
    least_sigma = _LEAST_SIGMA * ((high - low) / unit).where(high > low, 1)

    def sweep(state: State, t: int) -> State:
        cores, width_scale = list(state.cores), run.factor("log_width", t)
        for k in range(order):
            rows, X, P = sketch(t, k)
            sampled = around([core.index_select(2, i) for core, i in zip(cores, rows)], k)
            A, B = as_rows(cores[k]).mT, as_columns(merge(sampled)).mT
            E = X / per_member(unit, X) - A @ B.mT

            quartile = torch.stack(_quantiles(E, P, 0.25, 0.75)).abs().amax(0)
            sigma = torch.maximum(_SIGMA_PER_QUARTILE * quartile, least_sigma)
            sigma = sigma if width_scale is None else sigma * width_scale
            W, _ = gaussian_weights(E / per_member(math.sqrt(2) * sigma, E))  # (7)
            W = W if P is None else W * P

            D = (W * E) @ B  # (9, 15)
            H = _scaled(D, gram(around(cores, k), sampled))  # (10, 16)
            curvature = (W * (H @ B.mT).square()).sum((1, 2))
            eta = (D * H).sum((1, 2)) / curvature.where(curvature > 0, 1)  # (12, 18)
            cores[k] = from_rows((A + per_member(eta, H) * H).mT, rank[k])  # (11, 17)
        return State(tuple(cores), _relative_change(cores, state.cores))

    def ring(state: State) -> RingTensor:
        return ring_from_flat(scaled_cores(state.cores, unit), source.batch_shape)

    rng = generator(seed, "ring")  # line 1
    first, *rest = (draw_normal(rng, shape, unit) / math.sqrt(shape[0]) for shape in shapes)
    cores = tuple(core.expand(source.batch, -1, -1, -1) for core in (0 * first, *rest))
    return ring(run.iterate(sweep, State(cores, torch.ones_like(unit)), ring))


def _unfolded(x: Tensor, k: int) -> Tensor:
    """X_[k], whose columns run through the other modes in ring order."""
    return x.permute(0, 1 + k, *around(range(1, x.ndim), k)).flatten(2)


def _quantiles(values: Tensor, observed: Tensor | None, *shares: float) -> list[Tensor]:
    valid = None if observed is None else subsample(observed, _MOST_RESIDUALS)
    few = subsample(values, _MOST_RESIDUALS)
    return [quantile(few, share, valid).nan_to_num(posinf=0) for share in shares]


def _scaled(gradient: Tensor, gram: Tensor) -> Tensor:
    """D (G + λI)⁻¹."""
    ridge = (_RIDGE * torch.linalg.matrix_norm(gram)).clamp_min(1e-18).view(-1, 1, 1)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_ex(gram + ridge * identity, gradient.mT).result.mT


@torch.no_grad()
def _relative_change(new: Sequence[Tensor], old: Sequence[Tensor]) -> Tensor:
    """Lines 12 and 13: the change in A G Aᵀ for the last core, in a basis that keeps it small."""
    both = torch.cat([as_rows(new[-1]), as_rows(old[-1])], 1).mT
    now, before = (
        a @ global_gram(cores[:-1], ()) @ a.mT
        for a, cores in zip(torch.linalg.qr(both, mode="r").R.chunk(2, 2), (new, old))
    )
    return torch.linalg.matrix_norm(now - before) / torch.linalg.matrix_norm(now).clamp_min(1e-18)
