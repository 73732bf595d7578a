"""The noise that a finished fit found, in the terms in which its slices are judged."""

import torch
from torch import Tensor

from ..._runtime.tracing import is_any
from ..._runtime.trees import map_tensors
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .._verdict.audit import Verdict
from .._verdict.noise import OUTLIER_DEVIATIONS
from .._verdict.residuals import EXACT


def merged(verdict: Verdict, source: Source) -> Verdict:
    """With one batch axis, on the source's device and in its dtype."""

    def merge(part: Tensor) -> Tensor:
        part = part.reshape(-1, *part.shape[len(source.batch_shape) :])
        return part.to(source.device, source.dtype if part.is_floating_point() else None)

    return map_tensors(merge, verdict)


def noise_level(verdict: Verdict, low_rank: FactorizedTensor) -> Tensor:
    """The deviation of which the bar for outliers is the usual multiple, `(b, 1)` in float64."""
    bar = verdict.threshold.reshape(-1).double()
    if is_any(~(bar > 0)):  # a fit to measurements or to a loss sets none
        size = low_rank._mean_square(torch.ones_like(bar, dtype=low_rank.dtype)).detach().sqrt()
        bar = bar.where(bar > 0, EXACT * size.where(size > 0, 1))
    return (bar / OUTLIER_DEVIATIONS).unsqueeze(1)
