"""Each slice's scale, which follows its noise."""

from torch import Tensor

from ...kernels._statistics import beyond_chance, quantile
from ...tensors._checks import parameter_count
from .sample import ModeSample
from .state import Probed, State, replaced


def typical(values: Tensor, sample: ModeSample) -> Tensor:
    """The median over the slices, `(b,)`."""
    return sample.across_slices.geometric_mean(quantile(values, 0.5), values.shape[1])


def rescaled(
    state: State, sample: ModeSample, probed: Probed, least: Tensor
) -> tuple[State, Tensor]:
    """Move a mode's scales to its slices' noise, and return the noise that is left in each.

    A scale follows the noise only as far as the slice's size does, as it would for a unit of its
    own. Else a slice that happens to fit would crowd out the rest, and one that lags be given up.
    """
    least = least.unsqueeze(1)
    mode, old, basis = sample.mode, state.scales[sample.mode], state.bases[sample.mode]
    noise, leverage, rank = probed.scale.maximum(least) * old, basis.square().sum(1), len(basis[0])
    # The other modes' parameters take up some of a slice's noise, the more the heavier it is.
    shared = parameter_count(state.rank, sample.whole_shape) - rank * (sample.size - rank)
    taken = leverage * (shared * sample.coverage / rank) / sample.counts.clamp_min(1)
    unseen, size = noise / (1 - taken.clamp_max(0.99)), (leverage + 1e-30).sqrt() * old
    usual, usual_size, usual_unseen = (typical(x, sample)[:, None] for x in (noise, size, unseen))
    larger = (size / usual_size).clamp(1e-6, 1e12).log()
    excess = (unseen / usual_unseen).log().clamp(larger.clamp_max(0), larger.clamp_min(0))
    new = beyond_chance(excess, sample.counts * (len(sample.probe) / sample.fibers.size)).exp()
    ratio = old / new
    return state._replace(
        bases=replaced(state.bases, mode, basis * ratio.unsqueeze(1)),
        scales=replaced(state.scales, mode, new),
        floors=replaced(state.floors, mode, state.floors[mode] * ratio),
    ), (noise / new).maximum(usual)
