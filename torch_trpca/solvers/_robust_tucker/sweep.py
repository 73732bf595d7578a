"""One step of RobustTucker: measure the residuals, weigh them, and refit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._regression import Loss, weigh_rows
from ...kernels._statistics import beyond_chance, quantile, square_sum, subsample
from ...kernels._weights import CONVEX_DECAY, best_width, biweight
from .sample import ModeSample, Samples
from .state import Probed, State, replaced
from .updates import LOW_RANK, core_change, projected, refit_factor

_CONVEX_WIDTH, _LAGGING_WIDTH = 0.13, 2.0  # in residual scales
# What an inexact model lacks looks like a heavy tail, so it leans toward wide weights.
_WIDTH_TOLERANCE = {False: 1.25, True: 3.0}
_PROJECTED_DECAY, _FASTEST_DECAY = 0.3, 0.01  # of the least width, in a step
_UPDATES_TO_GO = 4.0  # where progress is slow, L's error is about so many of its last updates
_MOST_LENIENCE = 1.5  # the logarithm of the factor by which a slice's scale may lag its noise
_MOST_USED = 0.7  # parameters per inlier
_LEAST_PROJECTED_SHARE, _LONGEST_STEP = 0.4, 1.8
_LEAST_PROGRESS = 5e-3  # per step, as a share of the noise


class Settings(NamedTuple):
    loss: Loss = biweight
    inexact: bool = False  # whether the residual is mostly what the model lacks, as in real data
    noise_tolerance: float = 0.25  # a change under this share of the statistical error is none
    resolution: float = 0.0  # no width falls much under it
    width_scale: Tensor | None = None


def projects(rank: Sequence[int], samples: Samples, inexact: bool = False) -> bool:
    """Whether to step by projection, which at a high rank costs a fifth of the regressions.

    It also extrapolates less, which suits real data that lacks whole fibers.
    """
    if not all(sample.coverage == 1 and sample.communicator.size == 1 for sample in samples):
        return False
    if inexact and any(sample.lacks_fibers for sample in samples):
        return 2 * max(rank) > LOW_RANK
    return max(rank) > 2 * LOW_RANK and samples[0].share > _LEAST_PROJECTED_SHARE


def step(state: State, samples: Samples, settings: Settings) -> State:
    """Refit the core, then each factor in turn, with weights from the latest residuals.

    The biweight's width follows each slice's residuals, and so do the scales. Under a convex loss
    the scales stay, and there is one width, which falls at a fixed rate.
    """
    loss, adapts = settings.loss, settings.loss is biweight
    lead = max(samples, key=lambda sample: (state.rank[sample.mode], sample.size))
    eps, entries = torch.finfo(state.core.dtype).eps, math.prod(s.size for s in samples)
    magnitude = torch.linalg.vector_norm(state.core.flatten(1), dim=1) / entries**0.5
    least = (eps * magnitude).clamp_min(max(settings.resolution / 2, eps**2)).unsqueeze(1)
    design = state.design(lead)
    probed = state.probe(lead, design)
    noise = _typical(probed.scale, probed, lead).maximum(least)
    own = probed.scale.maximum(noise) if adapts else noise
    multiple = _multiple(probed, own, lead, settings)

    def width(own: Tensor) -> Tensor:
        """A slice that lags behind the rest still has outliers to shed, so it gets less room."""
        if settings.inexact:
            return own * multiple
        return (own * multiple.clamp_max(_LAGGING_WIDTH)).maximum(noise * multiple)

    rows = state.rows(lead, loss, width(own).maximum(state.floors[lead.mode]))
    weights, influence = weigh_rows(rows, design, state.bases[lead.mode])
    influence = influence * rows.widths.unsqueeze(2)
    sums = lead.communicator.sum(torch.stack([weights.sum((1, 2)), square_sum(influence)]))
    share = sums[0].clamp_min(1e-6) / (lead.size * lead.total_fibers)
    used = (state.parameters / (share * entries)).clamp_max(_MOST_USED) * adapts
    variance = (sums[1] / sums[0].clamp_min(1e-6) / (1 - used) ** 2).maximum(least[:, 0] ** 2)

    moves, floors = [], []
    if adapts and projects(state.rank, samples, settings.inexact):
        length = share.reciprocal().clamp_max(_LONGEST_STEP).view(-1, 1, 1)
        state, change = projected(state, lead, design, influence * length)
        moves.append(_waiting(state.floors[lead.mode], width(own)))
        floors = [floor * _PROJECTED_DECAY for floor in state.floors]
    else:
        change = core_change(state, lead, weights, influence)
        state = state._replace(core=state.core + change)
    if lead.coverage == 1:
        moves.append((square_sum(change.detach()) / entries).sqrt())
    for sample in [] if floors else samples:
        design, own = state.design(sample), noise
        if adapts:
            fresh = probed if sample is lead else state.probe(sample, design)
            own = fresh.scale.maximum(noise)
            if state.scales:
                state, own = _rescaled(state, sample, fresh, least, settings.inexact)
        floor, natural = state.floors[sample.mode], width(own)
        rows = state.rows(sample, loss, natural.maximum(floor))
        state, moved, largest = refit_factor(state, sample, design, rows, variance)
        moves.append(moved.maximum(_waiting(floor, natural)))
        # A width under L's error would reject what is still being learned.
        largest = largest * _UPDATES_TO_GO if state.scales else largest
        floors.append(
            largest.clamp(floor * _FASTEST_DECAY, floor) if adapts else floor * CONVEX_DECAY
        )

    # Against L's own magnitude, an offset would hide any error.
    size = (subsample(probed.fitted, 4096).var(1, correction=0) + eps**2).sqrt().minimum(magnitude)
    size = size.maximum(eps * magnitude).clamp_min(eps)
    with torch.no_grad():
        averaging = max(r / (s.total_fibers * s.share) for r, s in zip(state.rank, samples)) ** 0.5
        error = noise[:, 0] * max(settings.noise_tolerance * averaging, _LEAST_PROGRESS)
        measures = torch.stack([torch.stack(moves).amax(0), error, 4 * eps * magnitude])
        change, error, rounding = lead.communicator.max(measures / size)
        # What remains is about the next change, if progress keeps its rate.
        rate = (2 * change / state.change).nan_to_num(1.0).clamp(0.2, 1)
    return state._replace(
        floors=tuple(floors),
        noise=noise[:, 0],
        core_noise=(variance / share).sqrt(),
        size=size.detach(),
        change=change,
        residual=change * rate,
        # While progress is fast, what looks like noise may be the fit's own error.
        slack=error * rate**3 + rounding,
    )


def _waiting(floor: Tensor, width: Tensor) -> Tensor:
    """While the floor still holds the width up, outliers under it have yet to move L."""
    return (floor - width).detach().clamp_min(0).mean(1) * 1e-2


def _typical(values: Tensor, probed: Probed, sample: ModeSample) -> Tensor:
    """The median over the slices, `(b, 1)`."""
    median = quantile(values, 0.5, probed.substantial)
    return sample.across_slices.geometric_mean(median, values.shape[1]).unsqueeze(1)


def _multiple(probed: Probed, own: Tensor, sample: ModeSample, settings: Settings) -> Tensor:
    """The width in residual scales, `(b, 1)`."""
    multiple = torch.full_like(own[:, 0], _CONVEX_WIDTH)
    if settings.loss is biweight:
        valid, count = probed.valid, round(1024 / sample.share)
        if valid is not None and probed.substantial is not None:
            valid = valid & probed.substantial.unsqueeze(2)
        sizes = subsample(probed.magnitudes / own.unsqueeze(2), count)
        valid = None if valid is None else subsample(valid, count)
        multiple = best_width(sizes, valid, _WIDTH_TOLERANCE[settings.inexact])
        multiple = sample.communicator.geometric_mean(multiple, sizes.shape[1])
    return (multiple if settings.width_scale is None else multiple * settings.width_scale)[:, None]


def _rescaled(
    state: State, sample: ModeSample, probed: Probed, least: Tensor, inexact: bool
) -> tuple[State, Tensor]:
    """Move a mode's scales to its slices' noise, and return the noise that is left in each.

    A scale follows the noise only as far as the slice's size does, as it would for a unit of its
    own. Else a slice that happens to fit would crowd out the rest, and one that lags be given up.
    """
    mode, old, basis = sample.mode, state.scales[sample.mode], state.bases[sample.mode]
    assert probed.valid is not None
    squares, rank = basis.square().sum(1), state.rank[mode]
    own, size = probed.scale.maximum(least) * old, (squares + 1e-30).sqrt() * old
    # The other modes' parameters take up some of a slice's noise, the more the heavier it is.
    shared = (state.parameters.unsqueeze(1) - rank * sample.size).clamp_min(0) * sample.coverage
    unseen = own / (1 - (squares / rank * shared / sample.counts.clamp_min(1)).clamp_max(0.99))
    larger = (size / _typical(size, probed, sample)).clamp(1e-6, 1e12).log()
    excess = (unseen / _typical(unseen, probed, sample)).log().maximum(larger.clamp_max(0))
    excess = excess.clamp_max(30) if inexact else excess.minimum(larger.clamp_min(0))
    excess = beyond_chance(excess, sample.across_fibers.sum(probed.valid.sum(2)))
    if inexact:  # misfit counts in X's own unit, and is most of a low rank's residual
        lenience = excess / (2 if max(state.rank) <= LOW_RANK else 4)
        excess = excess - lenience.clamp(-_MOST_LENIENCE, _MOST_LENIENCE)
    new = excess.exp()
    state = state._replace(
        bases=replaced(state.bases, mode, basis * (old / new).unsqueeze(1)),
        scales=replaced(state.scales, mode, new),
        floors=replaced(state.floors, mode, state.floors[mode] * (old / new)),
    )
    return state, (own / new).maximum(_typical(own, probed, sample))
