"""A short check that clears a plainly exact fit. Whatever it cannot clear gets the whole audit."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import is_any
from ...kernels._backends import side_by_side
from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
from ...kernels._statistics import quantile
from ...tensors._factorized import FactorizedTensor
from ...tensors._sampling import generator, others
from ...tensors._source import Source
from .checks import averaged_noise, is_scarce
from .noise import OUTLIER_DEVIATIONS
from .patterns import has_pattern
from .residuals import FIBERS, PEAKED, ROUNDING, fiber_count, pooled, read_blocks

_LEAST_FITTED = 0.25  # of a slice's entries, beyond those that any fit matches


class Cleared(NamedTuple):
    """The members that are cleared, and for those, parts of their `Verdict`."""

    members: Tensor
    noise_scale: Tensor
    threshold: Tensor
    uncertainty: Tensor
    doubtful: Tensor


class _Noise(NamedTuple):
    noise: Tensor
    inliers: Tensor
    redundancy: Any


def cleared(
    source: Source, low_rank: FactorizedTensor, redundancy: Tensor | float, seed: int, exact: float
) -> Cleared | None:
    """Clear the members in which each slice fits, there is no noise, and outliers have no pattern.

    A few fibers show the first two. The pattern is sought in the audit's own first block.
    """
    shape, entries = source.shape, source.observed_entries
    counts = [fiber_count(source, k, FIBERS // 4 if k else FIBERS) for k in range(len(shape))]
    is_whole = counts[0] * shape[0] >= entries  # so that the first block shows every slice
    blocks = read_blocks(source, generator(seed, "audit"), counts[:1] if is_whole else counts)
    fitted = low_rank._fiber_sets([block.fibers for block in blocks])
    few = pooled(fitted)
    deviation, mean = torch.std_mean(few, 1, correction=0)
    spread = quantile((few - quantile(few, 0.5).unsqueeze(1)).abs_(), 0.5)
    bar = _bar(deviation, mean, spread, exact, ROUNDING * torch.finfo(few.dtype).eps)
    calls = [(block.values, own, deviation, bar) for block, own in zip(blocks, fitted)]
    sizes, outliers, shares = zip(*side_by_side(_compared, [(*c, is_whole) for c in calls]))
    if is_whole:
        grid = shares[0].view(-1, *shape)
        shares = tuple(grid.mean(others(range(1, grid.ndim), k)) for k in range(len(shape)))
    noise = residual_scale(pooled(sizes), None, min(low_rank._parameter_count() / entries, 0.9))
    matched = max(low_rank._slice_unknowns(k) * d for k, d in enumerate(shape)) / entries
    unclear, inliers = _unclear(torch.cat(shares, 1), _LEAST_FITTED + matched, noise, bar)
    if not is_any(fits := unclear == 0):
        return None
    found = _Noise(noise, inliers, redundancy)
    return _in_units(fits, has_pattern(outliers[0]), found, bar, deviation)


@formula
def _bar(deviation: Tensor, mean: Tensor, spread: Tensor, exact: float, rounding: float) -> Tensor:
    """The residual that counts as none, in L's deviations. Nothing fits a flat or peaked L."""
    plain = (exact * deviation > rounding * mean.abs()) & (spread >= PEAKED * deviation)
    return exact * plain.to(deviation)


@formula
def _compared(
    values: Tensor, fitted: Tensor, unit: Tensor, bar: Tensor, by_entry: bool
) -> tuple[Tensor, ...]:
    """|X − L|, the outliers, and the share of each slice that fits. Zeros may fit by themselves."""
    error = ((values - fitted) / unit[:, None, None]).clamp(-1e12, 1e12)
    fits = error.abs() < bar[:, None, None]
    counted = (fits & (values != 0)).to(error)
    return error.abs(), error.where(~fits, 0), counted if by_entry else counted.mean(2)


@formula
def _unclear(shares: Tensor, least: float, noise: Tensor, bar: Tensor) -> tuple[Tensor, Tensor]:
    """Whether there is noise, or a slice that does not fit; and the share of inliers."""
    fits = (shares >= least) & (OUTLIER_DEVIATIONS * noise[:, None] <= bar[:, None])
    return (~fits).to(shares).amax(1), shares.mean(1)


@formula
def _in_units(fits: Tensor, patterned: Tensor, e: _Noise, bar: Tensor, unit: Tensor) -> Cleared:
    return Cleared(fits & ~patterned, e.noise * unit, bar * unit, averaged_noise(e), is_scarce(e))
