"""Two ways to improve one core on a sketch, with the other cores fixed.

Both lower Σ W ∘ (X − A Bᵀ)², where A is the core, B the other cores merged, and W the correntropy
weights. Each row of A, one slice of the core, is a problem of its own. `kernel_width`, `(b, d)`, is
each slice's √2 σ. Both return the core after a `(b,)` fraction of their step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime.devices import block_entries, empty, spans
from ..._runtime.tracing import can_write_in_place
from ...kernels._correntropy import correntropy, gaussian_weights
from ...kernels._linalg import cholesky
from ...kernels._ring import as_columns, as_rows, from_rows, gradient_in_core, merge
from ...kernels._ring_fit import refit_core
from ...kernels._weighing import Loss, Rows
from .sketch import FiberSample, Sketch

_RIDGE = {torch.float32: 1e-6, torch.float64: 1e-10}  # λ, relative; it damps steps without bias
_LEAST_TILE_ROWS = 128  # fewer make poor matrix products


def sampled_cores(cores: Sequence[Tensor], sketch: Sketch, arc: Sequence[int]) -> list[Tensor]:
    chosen = ((cores[mode], sketch.indices[mode]) for mode in arc)
    return [core if rows is None else core.index_select(2, rows) for core, rows in chosen]


def solve_rows(
    cores: Sequence[Tensor],
    sample: FiberSample,
    width: Tensor,
    fraction: Tensor,
    loss: Loss = correntropy,
    shrinkage: float = 0.0,
) -> Tensor:
    """Solve each row's weighted least squares exactly."""
    core = cores[sample.fibers.mode]
    rows = Rows(sample.values, sample.observed, loss, width, sample.unit)
    new = refit_core(cores, sample.fibers, rows, _RIDGE[core.dtype], shrinkage, fraction)
    return from_rows(new, core.shape[1])


def descend(
    cores: Sequence[Tensor],
    mode: int,
    sketch: Sketch,
    kernel_width: Tensor,
    fraction: Tensor,
    gram: Tensor,
) -> Tensor:
    """Take the paper's step: H = (W ∘ E) B (BᵀB + λI)⁻¹, with an exact line search in each row.

    `gram` is BᵀB for the full cores. B is never formed: the sketch is the product of two arcs,
    and the core lies in one of them.
    """
    side = int(mode in sketch.cut.columns)
    arcs = [sampled_cores(cores, sketch, arc) for arc in sketch.cut]
    arc, position = arcs[side], sketch.cut[side].index(mode)
    flatten = (as_rows, as_columns)
    factors = [flatten[k](merge(arcs[k])) for k in range(2)]
    batch, height, width = sketch.values.shape
    sizes = [core.shape[2] for core in arc]
    grouped = (batch, math.prod(sizes[:position]), sizes[position], -1)
    scale = kernel_width.reciprocal()[:, None, :, None].expand(
        *grouped[:3], math.prod(sizes[position + 1 :])
    )
    scale = scale.reshape(batch, -1).unsqueeze(2 - side)
    device = sketch.values.device
    tiles = spans(height, min(batch * width, block_entries(device) // _LEAST_TILE_ROWS), device)

    weights, gradient = _weigh(sketch.values, factors, scale, tiles, side)
    gradient = gradient.unflatten(1, (arcs[0][0].shape[1], -1))
    gradient = gradient_in_core(
        gradient.permute(0, 2, 3, 1) if side else gradient.mT, arc, position
    )
    gradient = as_rows(gradient) * kernel_width.unsqueeze(1)
    direction = _precondition(gram, gradient)
    slope = (gradient * direction).sum(1)
    direction = from_rows(direction, cores[mode].shape[1])

    factors[side] = flatten[side](merge([*arc[:position], direction, *arc[position + 1 :]]))
    curvature = _weighted_squares(weights, factors, tiles, side).view(grouped).sum((1, 3))
    # With all weights 1 the curvature would be about the slope times this share.
    share = height * width / math.prod(core.shape[2] for core in cores)
    guard = (1e-4 * share * slope.abs()).clamp_min(torch.finfo(slope.dtype).tiny ** 0.5)
    length = slope / (curvature + guard) * fraction.unsqueeze(1)
    return torch.addcmul(cores[mode], direction, length[:, None, :, None])


def _weigh(
    values: Tensor, factors: Sequence[Tensor], scale: Tensor, tiles: Sequence[slice], side: int
) -> tuple[list[Tensor], Tensor]:
    """Return each tile's weights, and the gradient in one of the two factors."""
    rows, columns = factors
    # Hundreds of tiles, each kept in memory of its own, would fragment the heap.
    in_place = can_write_in_place(values, *factors)
    kept = empty(values.shape, values.dtype, values.device) if in_place else None
    all_weights, parts = [], []
    for tile in tiles:
        own_scale = scale if side else scale[:, tile]
        errors = torch.baddbmm(values[:, tile], rows[:, :, tile].mT, columns, alpha=-1)
        weights, influence = gaussian_weights(errors.mul_(own_scale))
        all_weights.append(weights if kept is None else kept[:, tile].copy_(weights))
        if not side:
            parts.append(torch.bmm(columns, influence.mT))
        elif parts:
            parts[0].baddbmm_(rows[:, :, tile], influence)
        else:
            parts.append(torch.bmm(rows[:, :, tile], influence))
    return all_weights, torch.cat(parts, 2)


def _weighted_squares(
    weights: Sequence[Tensor], factors: Sequence[Tensor], tiles: Sequence[slice], side: int
) -> Tensor:
    """Sum W times the square of the factors' product, for each row or for each column."""
    rows, columns = factors
    sums = [
        torch.bmm(rows[:, :, tile].mT, columns).square_().mul_(w).sum(2 - side)
        for tile, w in zip(tiles, weights)
    ]
    return torch.stack(sums).sum(0) if side else torch.cat(sums, 1)


def _precondition(gram: Tensor, gradient: Tensor) -> Tensor:
    """Apply (BᵀB + λI)⁻¹ to `(b, unknowns, d)`. Overwrites `gram`."""
    dtype = gradient.dtype
    size = torch.linalg.matrix_norm(gram if can_write_in_place(gram) else gram.clone())
    ridge = size * _RIDGE[dtype]
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.add_(ridge.clamp_min(torch.finfo(dtype).tiny ** 0.5).unsqueeze(1))
    lower = cholesky(gram).to(dtype)
    halfway = torch.linalg.solve_triangular(lower, gradient, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)
