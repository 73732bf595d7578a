"""What to put in a slice of which nothing was observed."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import multi_mode_product
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, from_flat
from .loop import Fit


class MeanSlices(NamedTuple):
    low_rank: TuckerTensor
    alike: Tensor | None = None  # whether a member's were filled in; None if no slice is empty
    variance: Tensor | float = 0.0  # of the error that this adds, over L's


def with_mean_slices(fit: Fit, source: Source) -> Fit:
    low_rank, alike, variance = mean_slices(fit.low_rank, source)
    if alike is None:
        return fit
    assert fit.verdict.uncertainty is not None
    uncertainty = (fit.verdict.uncertainty**2 + variance).sqrt()
    return Fit(low_rank, fit.verdict._replace(uncertainty=uncertainty, fills_empty_slices=alike))


def mean_slices(low_rank: TuckerTensor, source: Source) -> MeanSlices:
    """Fill in a mode's mean slice, if its slices vary by under half of L's deviation.

    Days of traffic are that much alike. Otherwise nothing can be said, and the slice stays 0.
    """
    if not source.concrete or source.communicator.size > 1:
        return MeanSlices(low_rank)
    if not any(empty.any() for empty in source.empty_slices):
        return MeanSlices(low_rank)
    core, factors = low_rank._flat_parts()
    seen = [(~empty).to(core.dtype).unsqueeze(2) for empty in source.empty_slices]
    means = [(f * s).sum(1, True) / s.sum(1, True).clamp_min(1) for f, s in zip(factors, seen)]
    filled = [f * s + mean * (1 - s) for f, s, mean in zip(factors, seen, means)]
    with torch.no_grad():
        unit = core.flatten(1).abs().amax(1).clamp_min(torch.finfo(core.dtype).tiny)
        mean = multi_mode_product(core.double(), [m.double() for m in means], batch_dims=1)
        variance = TuckerTensor(core, filled)._mean_square(unit) - (mean.flatten() / unit) ** 2
        alike, squares = torch.ones_like(unit, dtype=torch.bool), torch.zeros_like(unit)
        for mode, empty in enumerate(source.empty_slices):
            centred = [*filled[:mode], filled[mode] - means[mode], *filled[mode + 1 :]]
            share = empty.to(core.dtype).mean(1)
            between = TuckerTensor(core, centred)._mean_square(unit) / variance / (1 - share)
            between = between.nan_to_num().to(core.dtype)
            alike, squares = alike & ((between < 0.5**2) | (share == 0)), squares + share * between
    factors = [
        new.where(alike.view(-1, 1, 1), old * s) for new, old, s in zip(filled, factors, seen)
    ]
    return MeanSlices(from_flat(core, factors, source.batch_shape), alike, squares)
