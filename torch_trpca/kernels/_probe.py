"""Fitting each video frame's background to a few of its pixels, by robust regression."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._backends import fused
from ._regression import solve_rows
from ._statistics import quantile
from ._weights import biweight

NEAR_BLACK = 0.02  # added to both sides of a ratio, where noise would decide it

CANDIDATES, AGREEMENT, SUPPORT_FOR_ONE = 12, 0.05, 0.1
WIDTHS = (4.0, 2.0, 1.5)  # in limits, one per round of reweighting
MOST_UNREST, MOST_HIDDEN = 3.0, 0.25


class Probe(NamedTuple):
    """A model of p coefficients at m pixels. The first C are the gains of the scene's channels."""

    origin: Tensor  # (C, m): what no gain multiplies
    scene: Tensor  # (C, m)
    unit: Tensor  # (): the range of the video's values
    scale: Tensor  # (m,): the residual at which a pixel counts as changed
    design: Tensor  # (p, C m), in those scales
    pairs: Tensor  # (p², m): the products of its rows, summed over the channels
    ridge: Tensor  # (p,)
    quiet: Tensor  # (q,): the places of least noise
    restless: Tensor  # (q,): and of most
    usual: Tensor  # (q,): the median residual of the latter, in their scales
    gain_stride: int  # between the pixels from which the gains start


@fused
def fit_probe(probe: Probe, pixels: Tensor, seen: Tensor | None, /) -> tuple[Tensor, Tensor]:
    """Return the coefficients, `(n, p)`, of `(n, C, m)` pixels, and each frame's unrest."""
    values, few = pixels - probe.origin, slice(None, None, probe.gain_stride)
    start = values.new_zeros((len(values), len(probe.ridge)))
    start[:, : len(probe.scene)] = exposure_gains(
        values[..., few] / probe.unit,
        probe.scene[:, few] / probe.unit,
        None if seen is None else seen[:, few],
    )
    values = values.div_(probe.scale).clamp_(-1e6, 1e6)

    def errors(coefficients: Tensor) -> Tensor:
        return torch.addmm(values.flatten(1), coefficients, probe.design, alpha=-1).view_as(values)

    coefficients = start
    for width in WIDTHS:
        error = errors(coefficients)
        weights, _ = biweight(error.abs().amax(1).div_(width), seen)
        grams = (probe.pairs @ weights.mT).unflatten(0, (1, len(probe.ridge), -1)).double()
        targets = probe.design @ error.mul_(weights.unsqueeze(1)).flatten(1).mT
        targets = (targets - ((coefficients - start) * probe.ridge).mT).double()
        change = solve_rows(grams, targets[None, :, None], probe.ridge.diag()[None])
        coefficients = coefficients + change[0, :, 0].mT.to(start.dtype)
    sizes = errors(coefficients).mean(1).abs_()
    return coefficients, _unrest(probe, sizes if seen is None else sizes * seen)


def _unrest(probe: Probe, errors: Tensor) -> Tensor:
    ratios = (errors[:, probe.restless] / probe.usual).nan_to_num(1.0)
    # A gust or a jolt spares the quiet places. A large object does not.
    hidden = (errors[:, probe.quiet] > 1).to(errors.dtype).mean(1)
    credit = (1 - hidden / MOST_HIDDEN).clamp_min(0)
    return quantile(ratios, 0.5).clamp(1, MOST_UNREST) ** credit


def exposure_gains(values: Tensor, scene: Tensor, weights: Tensor | None = None) -> Tensor:
    """The commonest ratio of `(n, C, m)` values to the scene's, `(C, m)`, both in units: `(n, C)`.

    Unlike a median, it holds when objects hide most of the scene.
    """
    ratios = ((values.clamp(0, 1e6) + NEAR_BLACK) / (scene + NEAR_BLACK)).log_()
    weights = (scene.mean(0) + 1e-6) * (1 if weights is None else weights)
    weights = (weights / weights.sum(-1, True).clamp_min(1e-9)).unsqueeze(-2)

    def agreement(differences: Tensor, width: float) -> Tensor:
        return differences.square().mean(1).div_(-(width**2)).add_(1).clamp_min_(0)

    step = -(-ratios.shape[2] // CANDIDATES)
    candidates = torch.cat([torch.zeros_like(ratios[..., :1]), ratios[..., ::step]], 2)
    support = agreement(ratios.unsqueeze(2) - candidates.unsqueeze(3), AGREEMENT)
    support = support.mul_(weights).sum(2)
    support[:, 0] += SUPPORT_FOR_ONE
    gains = candidates.gather(2, support.argmax(1).view(-1, 1, 1).expand(-1, len(scene), 1))
    for _ in range(2):
        near = agreement(ratios - gains, 2 * AGREEMENT).square_().unsqueeze(1) * weights
        gains = gains + ((ratios - gains) * near).sum(2, True) / (near.sum(2, True) + 0.01)
    return gains.squeeze(2).exp_()
