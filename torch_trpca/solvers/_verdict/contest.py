"""Letting independent fits compete on one loss, and measuring how well they agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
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


class _Measured(NamedTuple):
    fitted: Tensor  # L on the blocks
    noise: Tensor
    size: Tensor
    variance: Tensor


class Contest:
    """The loss is log(|X − L| + the noise): it needs no threshold, and no outlier sways it much."""

    def __init__(self, source: Source, seed: int) -> None:
        blocks = fresh_blocks(source, seed, "contest", _FIBERS)
        whole = [block for block in blocks if block.values[0].numel() == math.prod(source.shape)]
        self._source, self._few = source, fresh_blocks(source, seed, "audit")
        self._blocks = blocks = whole[:1] or blocks
        self._values = torch.cat([block.values.flatten(1) for block in blocks], 1).double()
        masks = [block.observed.flatten(1) for block in blocks if block.observed is not None]
        self._valid = torch.cat(masks, 1) if masks else None
        self._count = (
            self._values.shape[1] if self._valid is None else self._valid.sum(1).clamp_min(1)
        )

    def _measure(self, low_rank: FactorizedTensor) -> _Measured:
        fitted = torch.cat([low_rank._fibers(b.fibers).flatten(1) for b in self._blocks], 1)
        seen = min(0.9, low_rank._parameter_count() / self._source.observed_entries / 2)
        values, few = (subsample(part, _NOISE_SAMPLE) for part in (self._values, fitted))
        valid = None if self._valid is None else subsample(self._valid, _NOISE_SAMPLE)
        noise = residual_scale(_errors(values, few), valid, seen)
        borne_out, variance = _variances(self._values, fitted, fitted.mean(1, dtype=torch.float64))
        residuals, unit = residuals_on(self._few, low_rank)
        size = borne_out.sqrt().minimum(sizes_of(residuals).usual * unit).nan_to_num()
        return _Measured(fitted, noise, size, variance)

    @torch.no_grad()
    def judge(self, holder: FactorizedTensor, challenger: FactorizedTensor) -> Outcome:
        return self._judge(self._measure(holder), self._measure(challenger))

    def _judge(self, old: _Measured, new: _Measured) -> Outcome:
        source, size = self._source, old.size.maximum(new.size)
        resolution = (old.noise.minimum(new.noise) / 2).maximum(EXACT * size) + 1e-300
        rounding = 8 * torch.finfo(source.dtype).eps
        *gains, squares = _gains(
            self._values, self._valid, old.fitted, new.fitted, resolution, rounding
        )
        measures = [
            *(gain / self._count for gain in gains),
            squares,
            new.variance - old.variance,
            (size / resolution / 2).log1p(),
        ]
        share = source.shape[0] / source.whole_shape[0]
        gain, absolute, squares, *rest = source.communicator.sum(share * torch.stack(measures))
        return Outcome(gain, absolute, squares.sqrt().to(source.dtype), *rest)

    @torch.no_grad()
    def rivals(self, best: FactorizedTensor, losers: Sequence[FactorizedTensor]) -> Rivals:
        winner = self._measure(best)
        outcomes = (self._judge(winner, self._measure(fit)) for fit in losers)
        gains, _, distances, *_ = map(torch.stack, zip(*outcomes))
        return Rivals(distances.amin(0), distances.where(gains.abs() < _TIE, math.inf).amin(0))


def _error(values: Tensor, fitted: Tensor) -> Tensor:
    error = (values - fitted).abs()
    return error.where(error < 1e300, 1e300)


_errors = formula(_error)


@formula
def _variances(values: Tensor, fitted: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The first counts only what the data bears out: a fit that blew up must not blur the other."""
    centred = (fitted - mean[:, None]).abs()
    return centred.where(_error(values, fitted) < centred, 0).square().mean(
        1
    ), centred.square().mean(1)


@formula
def _gains(
    values: Tensor,
    valid: Tensor | None,
    old: Tensor,
    new: Tensor,
    resolution: Tensor,
    rounding: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums by which the loss and |X − L| fall, and the fits' mean squared distance."""
    before, after = _error(values, old), _error(values, new)
    floor, apart = resolution[:, None] + rounding * values.abs(), (old.to(values) - new).abs()
    apart = apart.where(apart == apart, math.inf)
    gain = ((before + floor) / (after + floor)).clamp(1e-300, 1e300).log()
    absolute = (before - after).clamp(-apart, apart)
    if valid is not None:
        gain, absolute = gain * valid, absolute * valid
    return gain.sum(1), absolute.sum(1), apart.square().mean(1)
