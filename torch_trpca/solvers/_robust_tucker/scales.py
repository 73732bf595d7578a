"""Each slice's scale, which follows its noise."""

from typing import NamedTuple

from torch import Tensor

from ...kernels._formulas import formula
from ...kernels._statistics import beyond_chance, quantile
from .sample import ModeSample
from .state import Probed, State, replaced


class Slices(NamedTuple):
    """Without their scales, `(b, d)`."""

    noise: Tensor
    unseen: Tensor  # the noise on entries that the fit has not seen
    size: Tensor


def typical(values: Tensor, probed: Probed, sample: ModeSample) -> Tensor:
    """The median over the slices, `(b, 1)`."""
    median = quantile(values, 0.5, probed.substantial)
    return sample.across_slices.geometric_mean(median, values.shape[1]).unsqueeze(1)


def rescaled(
    state: State, sample: ModeSample, probed: Probed, least: Tensor
) -> tuple[State, Tensor]:
    """Move a mode's scales to its slices' noise, and return the noise that is left in each.

    A scale follows the noise only as far as the slice's size does, as it would for a unit of its
    own. Else a slice that happens to fit would crowd out the rest, and one that lags be given up.
    """
    mode, old, basis = sample.mode, state.scales[sample.mode], state.bases[sample.mode]
    assert probed.valid is not None
    counts = sample.counts, state.parameters, state.rank[mode], sample.size, sample.coverage
    slices = _measured(probed.scale, least, old, basis.square().sum(1), *counts)
    usual = Slices(*(typical(part, probed, sample) for part in slices))
    measured = sample.across_fibers.sum(probed.valid.sum(2))
    new, ratio, floor, left = _scales(slices, usual, measured, old, state.floors[mode])
    return state._replace(
        bases=replaced(state.bases, mode, basis * ratio.unsqueeze(1)),
        scales=replaced(state.scales, mode, new),
        floors=replaced(state.floors, mode, floor),
    ), left


@formula
def _measured(
    scale: Tensor,
    least: Tensor,
    old: Tensor,
    leverage: Tensor,
    counts: Tensor,
    parameters: Tensor,
    rank: int,
    slices: int,
    coverage: float,
) -> Slices:
    own = scale.maximum(least) * old
    # The other modes' parameters take up some of a slice's noise, the more the heavier it is.
    shared = (parameters[:, None] - rank * slices).clamp_min(0) * coverage
    unseen = own / (1 - (leverage / rank * shared / counts.clamp_min(1)).clamp_max(0.99))
    return Slices(own, unseen, (leverage + 1e-30).sqrt() * old)


@formula
def _scales(
    own: Slices, usual: Slices, measured: Tensor, old: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The new scales, the old over them, and in their terms the floor and the noise."""
    larger = (own.size / usual.size).clamp(1e-6, 1e12).log()
    excess = (own.unseen / usual.unseen).log().maximum(larger.clamp_max(0))
    excess = excess.minimum(larger.clamp_min(0))
    new = beyond_chance(excess, measured).exp()
    return new, old / new, floor * (old / new), (own.noise / new).maximum(usual.noise)
