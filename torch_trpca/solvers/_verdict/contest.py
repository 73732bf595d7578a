"""The one score that chooses between fits, of equal rank or not, and how well two fits agree.

It is the length of X's description in nats: the residuals' under a Cauchy distribution as wide as
the noise, and the parameters' at that precision. It needs no threshold, and no outlier sways it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
from ...kernels._statistics import subsample
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .residuals import EXACT, fresh_blocks, residuals_on

_TIE = 1.5  # nats for each entry at which two fits differ


class Entrant(NamedTuple):
    """Per member, in X's unit."""

    fitted: Tensor  # L on the contest's entries
    noise: Tensor
    size: Tensor
    deviation: Tensor
    parameters: Tensor


class Outcome(NamedTuple):
    """Per member."""

    gain: Tensor  # by how many nats the challenger shortens the residuals' description
    cost: Tensor  # and lengthens the parameters'
    distance: Tensor  # the root mean square of the fits' difference
    tied: Tensor  # whether they have one rank, and are about as good where they differ
    same: Tensor  # whether they are one optimum

    @property
    def wins(self) -> Tensor:
        return self.gain > self.cost


class Contest:
    def __init__(self, source: Source, seed: int) -> None:
        blocks = fresh_blocks(source, seed, "contest", 1024)
        whole = [block for block in blocks if block.values[0].numel() == math.prod(source.shape)]
        self._source, self._few = source, fresh_blocks(source, seed, "audit")
        self._blocks = blocks = whole[:1] or blocks
        self._values = torch.cat([block.values.flatten(1) for block in blocks], 1).double()
        masks = [block.observed.flatten(1) for block in blocks if block.observed is not None]
        self._valid = torch.cat(masks, 1) if masks else torch.ones_like(self._values).bool()

    @torch.no_grad()
    def entrant(self, low_rank: FactorizedTensor) -> Entrant:
        fitted = torch.cat([low_rank._fibers(b.fibers).flatten(1) for b in self._blocks], 1)
        fitted, count = fitted.double().nan_to_num(1e100, 1e100, 1e100), low_rank._parameter_count()
        errors, valid = (subsample(part, 1 << 13) for part in (self._values - fitted, self._valid))
        seen = min(0.9, count / self._source.observed_entries / 2)
        noise = residual_scale(errors.abs(), valid, seen)
        size = residuals_on(self._few, low_rank, self._source.observed_share)[1]
        usual, deviation = ((own * size.unit).nan_to_num() for own in (size.usual, size.deviation))
        # A fit that blew up must not blur the other.
        return Entrant(fitted, noise, usual * ~size.unconfirmed, deviation, 0 * noise + count)

    def judge(self, old: Entrant, new: Entrant) -> Outcome:
        source, noise = self._source, old.noise.minimum(new.noise)
        width = (0.7 * noise).maximum(EXACT * old.size.maximum(new.size)) + 1e-100
        rounding = 8 * torch.finfo(source.dtype).eps
        sums = _gains(self._values, self._valid, old.fitted, new.fitted, width, rounding)
        cost = (new.parameters - old.parameters) * (
            old.deviation.maximum(new.deviation) / width
        ).log1p()
        share = source.shape[0] / source.whole_shape[0]
        count, gain, differing, decisive, square, cost, width = source.communicator.sum(
            share * torch.stack([*sums, cost, width])
        )
        gain = gain * source.observed_entries / count
        tied = (old.parameters == new.parameters) & (decisive.abs() <= _TIE * differing)
        return Outcome(gain, cost, square.sqrt().to(source.dtype), tied, square.sqrt() < width)


@formula
def _gains(
    values: Tensor, valid: Tensor, old: Tensor, new: Tensor, width: Tensor, rounding: float
) -> tuple[Tensor, ...]:
    """Entries and nats gained, in all and where the fits differ; and their mean squared gap."""
    own, apart = width[:, None] + rounding * values.abs(), (old - new).abs()
    before, after = (((values - fit) / own).abs().clamp_max(1e100) ** 2 + 1 for fit in (old, new))
    gain, differs = (before / after).log() / 2 * valid, (valid & (apart > 4 * own)).to(values)
    sums = (part.sum(1) for part in (valid.to(values), gain, differs, gain * differs))
    return *sums, apart.square().mean(1)
