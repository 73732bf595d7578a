"""Letting independent fits compete on one loss, and measuring how well they agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._regression import residual_scale
from ...kernels._statistics import subsample
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .audit import Rivals
from .residuals import EXACT, fresh_blocks, residuals_on, sizes_of

_FIBERS, _NOISE_SAMPLE = 1024, 1 << 13
_TIE = 0.01  # in the mean of the loss


class Outcome(NamedTuple):
    """Per member."""

    gain: Tensor  # how much lower the challenger's loss is, in nats per entry
    absolute_gain: Tensor  # the same for |X − L|
    distance: Tensor  # the root mean square of the fits' difference, in X's unit
    growth: Tensor  # by how much the challenger's variance is the larger
    precision: Tensor  # the nats that it takes to state a parameter


class Contest:
    """The loss is log(|X − L| + the noise): it needs no threshold, and no outlier sways it much."""

    def __init__(self, source: Source, seed: int) -> None:
        blocks = fresh_blocks(source, seed, "contest", _FIBERS)
        whole = [block for block in blocks if block.values[0].numel() == math.prod(source.shape)]
        self._source, self._few = source, fresh_blocks(source, seed, "audit")
        self._blocks = blocks = whole[:1] or blocks
        self._values = torch.cat([block.values.flatten(1) for block in blocks], 1).double()
        masks = [block.observed.flatten(1) for block in blocks if block.observed is not None]
        self._valid = (
            torch.cat(masks, 1) if masks else torch.ones_like(self._values, dtype=torch.bool)
        )

    def _measure(self, low_rank: FactorizedTensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return L and |X − L| on the blocks, the noise, and L's size."""
        fitted = torch.cat(
            [low_rank._fibers(b.fibers).flatten(1) for b in self._blocks], 1
        ).double()
        error = (self._values - fitted).abs().nan_to_num(1e300, 1e300)
        seen = min(0.9, low_rank._parameter_count() / self._source.observed_entries / 2)
        sizes, valid = (subsample(part, _NOISE_SAMPLE) for part in (error, self._valid))
        noise = residual_scale(sizes, valid, seen)
        # Only what the data bears out counts: a fit that blew up must not blur the other.
        centred = (fitted - fitted.mean(1, keepdim=True)).abs()
        size = centred.where(error < centred, 0).square().mean(1).sqrt()
        residuals, unit = residuals_on(self._few, low_rank)
        return fitted, error, noise, size.minimum(sizes_of(residuals).usual * unit).nan_to_num()

    @torch.no_grad()
    def judge(self, holder: FactorizedTensor, challenger: FactorizedTensor) -> Outcome:
        source, valid = self._source, self._valid
        fits, errors, noises, sizes = zip(self._measure(holder), self._measure(challenger))
        size = torch.maximum(*sizes)
        resolution = (torch.minimum(*noises) / 2).maximum(EXACT * size) + 1e-300
        floor = resolution.unsqueeze(1) + 8 * torch.finfo(source.dtype).eps * self._values.abs()
        apart, count = (fits[0] - fits[1]).abs().nan_to_num(math.inf), valid.sum(1).clamp_min(1)
        measures = [
            (((errors[0] + floor).log() - (errors[1] + floor).log()) * valid).sum(1) / count,
            ((errors[0] - errors[1]).clamp(-apart, apart) * valid).sum(1) / count,
            apart.square().mean(1),
            fits[1].var(1, correction=0) - fits[0].var(1, correction=0),
            (size / resolution / 2).log1p(),
        ]
        share = source.shape[0] / source.whole_shape[0]
        gain, absolute, squares, *rest = source.communicator.sum(share * torch.stack(measures))
        return Outcome(gain, absolute, squares.sqrt().to(source.dtype), *rest)

    def rivals(self, best: FactorizedTensor, losers: Sequence[FactorizedTensor]) -> Rivals:
        gains, _, distances, *_ = map(torch.stack, zip(*(self.judge(best, fit) for fit in losers)))
        return Rivals(distances.amin(0), distances.where(gains.abs() < _TIE, math.inf).amin(0))
