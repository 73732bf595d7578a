"""Deciding which entries of a picture to trust. Pictures are `(T, C, H, W)`, about 0 to 1.

Impulses strike regardless of the scene, so the rate at which each value strikes can be counted
where the neighbours agree with one another and rule that value out. A clean picture has a rate of
about zero, and is left alone however rough it is. Elsewhere an entry is distrusted if its value is
likelier as an impulse than as the scene.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..._runtime.devices import spans
from ...kernels._formulas import formula
from ...kernels._image import neighbour_sum, window_sum

_LEVELS = 256
_NEIGHBOURS, _LEAST_NEIGHBOURS = 7, 5
_RULED_OUT, _LEAST_JUMP = 6.0, 0.04  # in the neighbours' deviations, and of the range
_PRIOR_TRIALS, _NEARBY_LEVELS = 100, 12
_LINE_RADIUS = 7
_FAR_WEIGHT = 0.01
# Early rounds distrust too much, so that no impulse is left to widen the scale.
_ODDS = (30.0, 10.0, 4.0, 2.0)
_CHANNEL_RELIANCE, _TOGETHER = 0.9, 0.4


def find_trusted(x: Tensor, observed: Tensor, model: Tensor | None = None) -> Tensor:
    """Return which observed entries are not impulses. A `model` of the scene sharpens the test."""
    groups = spans(len(x), x[0].numel() // 2, x.device)
    return torch.cat(
        [_trusted(x[g], observed[g], None if model is None else model[g]) for g in groups]
    )


def _trusted(x: Tensor, observed: Tensor, model: Tensor | None) -> Tensor:
    level = (x.clamp(0, 1) * (_LEVELS - 1)).round_().long()
    seen = observed.to(x.dtype)
    share = float(seen.mean())
    radius = min(4, max(1, math.ceil((math.sqrt(_NEIGHBOURS / max(share, 0.01) + 1) - 1) / 2)))
    detail = (x if model is None else x - model) * seen
    rates = _impulse_rates(x, detail, seen, level, radius)
    if not rates.any():
        return observed
    as_impulse = rates.add(1e-16).take(level)
    as_plateau = _plateau_share(level, seen, rates, radius + 1)
    trust, per_pixel = seen, seen.sum(1, True).clamp_min_(1)
    for k, odds in enumerate(_ODDS):
        wide_trust = neighbour_sum(trust, radius + 1)
        error = _prediction_error(detail, trust, wide_trust, radius)
        as_scene = _likelihood(error, trust, wide_trust, radius)
        colour = x.shape[1] > 1 and k > 0
        whole_pixels = colour and k > 1 and _strikes_whole_pixels(seen - trust, seen)
        if colour and not whole_pixels:  # the scene's own surprises show in other channels too
            channels = trust.sum(1, True)
            own = _unshared(error, trust, (error * trust).sum(1, True), channels)
            beside_others = _likelihood(own, trust, wide_trust, radius)
            as_scene.lerp_(beside_others, (channels - trust).clamp_max_(_CHANNEL_RELIANCE))
        evidence = as_scene.add_(as_plateau).div_(as_impulse).log_()
        if whole_pixels:
            evidence = evidence.mul_(seen).sum(1, True) / per_pixel
        trust = seen * evidence.sub_(math.log(odds)).sigmoid_()
    return trust > 0.5


def _strikes_whole_pixels(doubt: Tensor, seen: Tensor) -> bool:
    """Whether doubt in one channel is nearer to implying doubt in the next than to chance."""
    together = (doubt[:, 1:] * doubt[:, :-1]).sum()
    conditional = together / (doubt[:, 1:] * seen[:, :-1]).sum().clamp_min(1)
    chance = doubt.sum() / seen.sum()
    return bool(conditional > chance + _TOGETHER * (1 - chance))


def _impulse_rates(x: Tensor, detail: Tensor, seen: Tensor, level: Tensor, radius: int) -> Tensor:
    """The share of all entries that impulses set to each level."""
    sums = (neighbour_sum(part, radius) for part in (seen, detail, detail.square()))
    lowest, beyond, hits = (
        levels.flatten().bincount(minlength=_LEVELS + 2)
        for levels in _plausible_levels(x, detail, seen, level, *sums)
    )
    trials = x.numel() - lowest[-1] - (lowest - beyond).cumsum(0)[:_LEVELS]
    hits = hits[:_LEVELS]
    # One level has few hits, so it borrows its neighbours' unless it stands clear of them.
    counts = torch.stack([hits, trials + _PRIOR_TRIALS]).to(x.dtype)
    inner = counts[:, 1:-1]
    nearby = avg_pool1d(inner, 2 * _NEARBY_LEVELS + 1, 1, _NEARBY_LEVELS)
    alone = (inner[0] - 2 * inner[0].sqrt()) / inner[1]
    rates = counts[0] / counts[1]
    rates[1:-1] = torch.maximum(nearby[0] / nearby[1], alone)
    return rates


@formula
def _plausible_levels(
    x: Tensor,
    detail: Tensor,
    seen: Tensor,
    level: Tensor,
    count: Tensor,
    total: Tensor,
    squares: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The first level that the neighbours allow, the first past them, and the entry's if it is out.

    Where one does not apply, it is `_LEVELS + 1`.
    """
    mean = total / count.clamp_min(1)
    variance = squares / count.clamp_min(1) - mean.square()
    margin = variance.clamp_min(0).sqrt() * _RULED_OUT + _LEAST_JUMP
    usable = (count >= _LEAST_NEIGHBOURS) & (seen > 0) & (margin < 1)
    low, high = ((x - detail + mean + side * margin) * (_LEVELS - 1) for side in (-1, 1))
    struck = usable & ((level < low) | (level > high))
    lowest, beyond = (
        (edge + 1).clamp(0, _LEVELS).where(usable, _LEVELS + 1) for edge in (low, high)
    )
    return lowest.long(), beyond.long(), level.where(struck, _LEVELS + 1).long()


def _plateau_share(level: Tensor, seen: Tensor, rates: Tensor, radius: int) -> Tensor:
    """For black and white entries, the share of like neighbours that impulses cannot explain.

    Neighbours along a row and along a column count apart, which keeps thin lines.
    """
    extremes = [((level == value) * seen, rates[value]) for value in (0, _LEVELS - 1)]
    excess = seen.new_zeros(())
    for window in ((radius, radius), (0, _LINE_RADIUS), (_LINE_RADIUS, 0)):
        count = window_sum(seen, *window)
        for alike, rate in extremes:
            excess = _beyond_chance(alike, window_sum(alike, *window), count, rate, excess)
    return excess


@formula
def _beyond_chance(
    alike: Tensor, around: Tensor, count: Tensor, rate: Tensor, least: Tensor
) -> Tensor:
    count = count.clamp_min(1)
    chance = rate + 3 * (rate * (1 - rate) / count).sqrt() + 1 / count
    return least.maximum((around / count - chance) * alike)


def _prediction_error(detail: Tensor, trust: Tensor, wide_trust: Tensor, radius: int) -> Tensor:
    """Each entry less the mean of its trusted neighbours. `wide_trust` sums one step further."""
    trusted = detail * trust
    near, wide = neighbour_sum(trusted, radius), neighbour_sum(trusted, radius + 1)
    return _less_mean(detail, near, wide, neighbour_sum(trust, radius), wide_trust)


@formula
def _less_mean(
    detail: Tensor, near: Tensor, wide: Tensor, near_trust: Tensor, wide_trust: Tensor
) -> Tensor:
    return detail - (near + _FAR_WEIGHT * wide) / (near_trust + _FAR_WEIGHT * wide_trust).clamp_min(
        1e-6
    )


def _likelihood(error: Tensor, trust: Tensor, wide_trust: Tensor, radius: int) -> Tensor:
    """The chance of an entry's level: Student's t with ν = 3, as wide as the errors around it."""
    return _student(error, neighbour_sum(error.abs().mul_(trust), radius + 1), wide_trust)


@formula
def _student(error: Tensor, around: Tensor, trust: Tensor) -> Tensor:
    scale = (around / trust.clamp_min(1e-6)).clamp_min(0) + 0.5 / _LEVELS
    return 0.368 / (_LEVELS - 1) / (((error / scale).square() / 3 + 1).square() * scale) + 1e-12


@formula
def _unshared(error: Tensor, trust: Tensor, all_errors: Tensor, all_trust: Tensor) -> Tensor:
    """An error less that of the pixel's other trusted channels."""
    return error - (all_errors - error * trust) / (all_trust - trust + 0.1)
