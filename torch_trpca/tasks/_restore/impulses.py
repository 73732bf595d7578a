"""Deciding which entries of a picture to trust. Pictures are `(T, C, H, W)`, about 0 to 1.

Impulses strike regardless of the scene, so the rate at which each value strikes can be counted
where the neighbours agree with one another and rule that value out. A clean picture has a rate of
about zero, and is left alone however rough it is. Elsewhere an entry is distrusted if its value is
likelier as an impulse than as the scene.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..._runtime.devices import spans
from ...kernels._image import line_sum, neighbour_sum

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
    as_impulse = rates.add(1e-16)[level]
    as_plateau = _plateau_share(level, seen, rates, radius + 1)
    trust, per_pixel = seen, seen.sum(1, True).clamp_min_(1)
    for k, odds in enumerate(_ODDS):
        error = _prediction_error(detail, trust, radius)
        as_scene = _likelihood(error, trust, radius)
        colour = x.shape[1] > 1 and k > 0
        whole_pixels = colour and k > 1 and _strikes_whole_pixels(seen - trust, seen)
        if colour and not whole_pixels:  # the scene's own surprises show in other channels too
            others = trust.sum(1, True) - trust
            shared = ((error * trust).sum(1, True) - error * trust) / (others + 0.1)
            beside_others = _likelihood(error - shared, trust, radius)
            as_scene.lerp_(beside_others, others.clamp_max_(_CHANNEL_RELIANCE))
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
    count = neighbour_sum(seen, radius)
    mean = neighbour_sum(detail, radius) / count.clamp_min(1)
    variance = neighbour_sum(detail.square(), radius) / count.clamp_min(1) - mean.square()
    margin = variance.clamp_min_(0).sqrt_().mul_(_RULED_OUT).add_(_LEAST_JUMP)
    usable = (count >= _LEAST_NEIGHBOURS) & (seen > 0) & (margin < 1)
    expected, margin, level = (x - detail + mean)[usable], margin[usable], level[usable]
    lowest = ((expected - margin) * (_LEVELS - 1)).ceil_().clamp_(0, _LEVELS).long()
    beyond = ((expected + margin) * (_LEVELS - 1)).floor_().add_(1).clamp_(0, _LEVELS).long()
    edges = [edge.bincount(minlength=_LEVELS + 1) for edge in (lowest, beyond)]
    trials = len(level) - (edges[0] - edges[1]).cumsum(0)[:-1]
    hits = level[(level < lowest) | (level >= beyond)].bincount(minlength=_LEVELS)
    # One level has few hits, so it borrows its neighbours' unless it stands clear of them.
    counts = torch.stack([hits, trials + _PRIOR_TRIALS]).to(x.dtype)
    inner = counts[:, 1:-1]
    nearby = avg_pool1d(inner, 2 * _NEARBY_LEVELS + 1, 1, _NEARBY_LEVELS)
    alone = (inner[0] - 2 * inner[0].sqrt()) / inner[1]
    rates = counts[0] / counts[1]
    rates[1:-1] = torch.maximum(nearby[0] / nearby[1], alone)
    return rates


def _plateau_share(level: Tensor, seen: Tensor, rates: Tensor, radius: int) -> Tensor:
    """For black and white entries, the share of like neighbours that impulses cannot explain.

    Neighbours along a row and along a column count apart, which keeps thin lines.
    """
    neighbourhoods: list[Callable[[Tensor], Tensor]] = [
        lambda flags: neighbour_sum(flags, radius),
        lambda flags: line_sum(flags, _LINE_RADIUS).sub_(flags),
        lambda flags: line_sum(flags.mT, _LINE_RADIUS).mT.sub_(flags),
    ]
    extremes = [((level == value) * seen, rates[value]) for value in (0, _LEVELS - 1)]
    excess = torch.zeros_like(seen)
    for around in neighbourhoods:
        count = around(seen).clamp_min_(1)
        for alike, rate in extremes:
            chance = rate + 3 * (rate * (1 - rate) / count).sqrt() + 1 / count
            excess = excess.maximum((around(alike) / count).sub_(chance).mul_(alike))
    return excess


def _prediction_error(detail: Tensor, trust: Tensor, radius: int) -> Tensor:
    """Each entry less the mean of its trusted neighbours."""

    def weighted(values: Tensor) -> Tensor:
        return neighbour_sum(values, radius).add_(
            neighbour_sum(values, radius + 1), alpha=_FAR_WEIGHT
        )

    return detail - weighted(detail * trust) / weighted(trust).clamp_min_(1e-6)


def _likelihood(error: Tensor, trust: Tensor, radius: int) -> Tensor:
    """The chance of an entry's level: Student's t with ν = 3, as wide as the errors around it."""
    scale = neighbour_sum(error.abs() * trust, radius + 1) / neighbour_sum(
        trust, radius + 1
    ).clamp_min_(1e-6)
    scale.clamp_min_(0).add_(0.5 / _LEVELS)
    density = (error / scale).square_().div_(3).add_(1).square_().mul_(scale).reciprocal_()
    return density.mul_(0.368 / (_LEVELS - 1)).add_(1e-12)
