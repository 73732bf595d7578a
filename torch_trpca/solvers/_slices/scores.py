"""How much of each slice a model rejects, or could have learned from that slice alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels._fibers import along_fibers
from ...kernels._statistics import quantile
from ...tensors._factorized import FactorizedTensor
from ...tensors._sampling import draw_fibers, generator
from ...tensors._source import Source
from ...tensors._stored import boxes, cell_shape
from .._verdict.noise import GAUSSIAN_MEAN

_FIBERS, _ENTRIES = 2048, 1 << 24
_TRUSTED = 0.85  # of the slices; what only the others share is no part of the model
_RIDGE_DECAY, _STAGES = 0.1, 14
_MANY_ZEROS = 0.1  # of a slice
_UNUSUAL = 2.0  # times the median


@torch.no_grad()
def slice_scores(
    low_rank: FactorizedTensor,
    noise: Tensor,
    scales: Sequence[Tensor],
    source: Source,
    mode: int,
    learned: bool,
) -> Tensor:
    """Each slice's mean |X − L| over that of the noise, `(b, d)`; 0 if nothing was observed.

    `noise` is `(b, 1)` and the slices' `scales` are `(b, d_i)`. If the model was `learned` from
    these slices, a high rank may have taken in what is wrong with one, and that counts too.
    """
    scales = [_apart_from_zeros(scale, source, k) for k, scale in enumerate(scales)]
    misfit, seen = _mean_misfit(low_rank, noise, scales, source, mode)
    if learned:
        count = _fiber_count(source, mode)
        fibers = draw_fibers(generator(0, "scores"), source.shape, mode, count, source.device)
        slices = low_rank._fibers(fibers).double() / along_fibers(scales, fibers)
        slices, sizes = slices / fibers.size**0.5, slices.square().mean(2).sqrt()
        # A slice's noise excuses it only as far as its size does, as with a unit of its own.
        relative = (sizes / quantile(sizes, 0.5, seen).unsqueeze(1)).nan_to_num(1, 1)
        units = scales[mode].double().clamp(relative.clamp_max(1), relative.clamp_min(1))
        misfit = misfit / units + _unique_parts(slices / (noise * units).unsqueeze(2)) * noise
    return (misfit / noise * seen).to(low_rank.dtype)


def _fiber_count(source: Source, mode: int) -> int:
    return max(1, min(_FIBERS, _ENTRIES // source.shape[mode]))


def _apart_from_zeros(scale: Tensor, source: Source, mode: int) -> Tensor:
    """Exact zeros make a slice look quiet, which says nothing of its other entries."""
    count = _fiber_count(source, mode)
    values, observed = source.fibers(source.draw_fibers(generator(0, "zeros"), mode, count))
    present = torch.ones_like(values, dtype=torch.bool) if observed is None else observed
    blanked = ((values == 0) & present).sum(2) > _MANY_ZEROS * present.sum(2)
    return scale.maximum(blanked.to(scale))


def _mean_misfit(
    low_rank: FactorizedTensor, noise: Tensor, scales: Sequence[Tensor], source: Source, mode: int
) -> tuple[Tensor, Tensor]:
    """As a deviation, where the other modes' scales are 1; and whether any entry counted."""
    batch_dims, order = len(source.batch_shape), len(source.shape)
    shape = (*source.batch_shape, source.shape[mode])
    totals, counts = torch.zeros((2, *shape), dtype=torch.float64, device=source.device)
    rest = [batch_dims + k for k in range(order) if k != mode]
    for box in boxes(source.full_shape, cell_shape(source.array)):
        values, observed = source.tile(box)
        source.require_finite()
        errors, members = (values - low_rank[box]).abs(), box[:batch_dims]
        for axis in rest:
            scale = scales[axis - batch_dims].view(*source.batch_shape, -1)[(*members, box[axis])]
            errors /= scale.view(*scale.shape, *[1] * (order - 1)).movedim(batch_dims, axis)
        # A blank that L follows has no noise, and would only dilute the rest.
        present = (values != 0) | (errors > noise.view(*source.batch_shape, *[1] * order)[members])
        present = present if observed is None else present & observed
        place = (*members, box[batch_dims + mode])
        totals[place] += errors.where(present, 0).sum(rest, dtype=torch.float64)
        counts[place] += present.sum(rest)
    misfit = totals / counts.clamp_min(1) / GAUSSIAN_MEAN
    return misfit.view(source.batch, -1), counts.view(source.batch, -1) > 0


def _unique_parts(slices: Tensor) -> Tensor:
    """By how much more than is usual the trusted others fail to explain each of `(b, d, n)`.

    Each is regressed on them with a ridge that falls to the noise, which is 1. Trust is lost on the
    way down, so that slices with the same fault do not vouch for each other.
    """
    left, strengths, _ = torch.linalg.svd(slices, full_matrices=False)
    kept = max(1, int((strengths > 1).sum(1).max()))
    rows = left[:, :, :kept] * strengths[:, None, :kept]
    sizes = rows.norm(dim=2).clamp_min(1)
    identity = torch.eye(kept, dtype=rows.dtype, device=rows.device)
    median = quantile(sizes, 0.5).unsqueeze(1)
    weights = trusted = (median / sizes).clamp_max(1).square()  # size buys no say
    ridge = sizes.shape[1] * median.square().unsqueeze(2)
    for _ in range(_STAGES):
        gram = (rows * trusted.unsqueeze(2)).mT @ rows + ridge * identity
        solved = torch.linalg.solve_ex(gram, rows.mT).result.mT
        leverage = (solved * rows).sum(2) * trusted
        unique = (ridge * solved).norm(dim=2) / (1 - leverage).clamp_min(1e-15)
        # By absolute size the largest would use up the distrust, and by relative the faintest.
        oddness = unique / sizes.sqrt()
        trusted = weights * (oddness <= quantile(oddness, _TRUSTED).unsqueeze(1))
        ridge = (ridge * _RIDGE_DECAY).clamp_min(1)
    usual = quantile(unique / sizes, 0.5).unsqueeze(1) * sizes
    return (unique - _UNUSUAL * usual).clamp_min(0).nan_to_num(0, 0)
