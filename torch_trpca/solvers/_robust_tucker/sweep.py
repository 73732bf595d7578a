"""One step of RobustTucker: measure the residuals, weigh them, and refit."""

import math
import operator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...kernels._backends import side_by_side
from ...kernels._formulas import formula
from ...kernels._statistics import subsample
from ...kernels._weighing import Loss
from ...kernels._weights import L1_DECAY, best_width, biweight
from .sample import ModeSample, Samples
from .scales import rescaled, typical
from .state import Probed, State
from .updates import core_step, refit_factor

_L1_WIDTH, _LAGGING_WIDTH = 0.13, 2.0  # in residual scales
_WIDTH_TOLERANCE = 1.25
UPDATES_TO_GO = 4.0  # where progress is slow, L's error is about so many of its last updates
_LEAST_PROGRESS = 5e-3  # per step, as a share of the noise


def step(
    state: State,
    samples: Samples,
    resolution: float,
    width_scale: Tensor | None,
    loss: Loss = biweight,
    tolerance: float = 0.25,
) -> State:
    """Refit the core, then each factor in turn, with weights from the latest residuals.

    The biweight's width follows each slice's residuals, and so do the scales. Under the L1 loss the
    scales stay, and one width falls at a fixed rate. None falls much under `resolution`. A change
    under the share `tolerance` of the statistical error is none.
    """
    adapts = loss is biweight
    lead = max(samples, key=lambda sample: (state.rank[sample.mode], sample.size))
    eps, entries = torch.finfo(state.core.dtype).eps, math.prod(s.size for s in samples)
    norm = torch.linalg.vector_norm(state.core.flatten(1), dim=1)
    design = state.design(lead)
    probed = state.probe(lead, design)
    fitted, usual = state.fitted(lead, probed.design), typical(probed.scale, lead)
    magnitude, least, noise = _levels(norm, usual, entries, eps, max(resolution / 2, eps**2))
    multiple = _multiple(probed, noise, lead) if adapts else torch.full_like(noise, _L1_WIDTH)
    multiple = multiple if width_scale is None else multiple * width_scale

    first = _widths(noise, probed.scale if adapts else None, multiple, state.floors[lead.mode])
    weight, square, change = core_step(state, lead, design, state.rows(lead, loss, first[0]))
    counts = lead.size * lead.total_fibers, *(sample.size for sample in samples)
    weight, square = map(lead.communicator.sum, (weight, square))
    core_noise, *variances = _inlier_noise(weight, square, least, *counts)
    state = state._replace(core=state.core + change)

    moves: list[Any] = []  # norms, each followed by what makes it a root mean square
    updates = []
    if lead.coverage == 1:
        moves += torch.linalg.vector_norm(change.detach().flatten(1), dim=1), entries**0.5
    for sample in samples:
        design, scale = state.design(sample), None
        if adapts:
            fresh = probed if sample is lead else state.probe(sample, design)
            state, scale = (
                rescaled(state, sample, fresh, least) if state.scales else (state, fresh.scale)
            )
        unchanged = sample is lead and not state.scales
        width, waiting = (
            first if unchanged else _widths(noise, scale, multiple, state.floors[sample.mode])
        )
        state, moved, largest = refit_factor(
            state, sample, design, state.rows(sample, loss, width), variances[sample.mode]
        )
        moves += moved, math.sqrt(sample.values.shape[1] * sample.total_fibers), waiting, 1
        updates.append((state.floors[sample.mode], largest, UPDATES_TO_GO if state.scales else 1))
    floors = side_by_side(_lowered, updates) if adapts else [L1_DECAY * f for f in state.floors]

    with torch.no_grad():
        averaging = max(r / (s.total_fibers * s.share) for r, s in zip(state.rank, samples)) ** 0.5
        tolerance = max(tolerance * averaging, _LEAST_PROGRESS)
        spread = subsample(fitted, 4096).var(1, correction=0)
        size, *measures = _progress(noise, spread, magnitude, state.change, tolerance, eps, *moves)
        change, residual, slack = map(lead.communicator.max, measures)
    return state._replace(
        floors=tuple(floors),
        noise=noise,
        core_noise=core_noise,
        size=size,
        change=change,
        residual=residual,
        slack=slack,
    )


@formula
def _levels(
    norm: Tensor, usual: Tensor, entries: int, eps: float, resolution: float
) -> tuple[Tensor, Tensor, Tensor]:
    """L's root mean square, the least noise that rounding allows, and the noise."""
    magnitude = norm / entries**0.5
    least = (eps * magnitude).clamp_min(resolution)
    return magnitude, least, usual.maximum(least)


@formula
def _widths(
    noise: Tensor, scale: Tensor | None, multiple: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Each slice's width, and the move that outliers under its floor have yet to cause.

    A slice that lags behind the rest still has outliers to shed, so it gets less room.
    """
    natural = noise[:, None] * multiple[:, None]
    if scale is not None:
        natural = natural.maximum(scale * multiple[:, None].clamp_max(_LAGGING_WIDTH))
    return natural.maximum(floor), ((floor - natural).detach().clamp_min(0) * 1e-2).mean(1)


@formula
def _inlier_noise(
    weight: Tensor, square: Tensor, least: Tensor, sampled: int, *sizes: int
) -> tuple[Tensor, ...]:
    """The deviation that the inliers cause in the core, and their variance × sizes."""
    variance = (square / weight.clamp_min(1e-6)).maximum(least**2)
    return (variance * sampled / weight.clamp_min(1e-6)).sqrt(), *(variance * d for d in sizes)


@formula
def _lowered(floor: Tensor, update: Tensor, to_go: float) -> Tensor:
    """A width under L's error would reject what is still being learned."""
    return (update * to_go).clamp(floor / 100, floor)


@formula
def _progress(
    noise: Tensor,
    variance: Tensor,
    magnitude: Tensor,
    previous: Tensor,
    tolerance: float,
    eps: float,
    *moves: Any,
) -> tuple[Tensor, ...]:
    """L's variation; and as shares of that, its change, what remains, and what needs no more.

    What remains is about the next change, if progress keeps its rate. While progress is fast, what
    looks like noise may be the fit's own error.
    """
    move = reduce(lambda a, b: a.maximum(b), map(operator.truediv, moves[::2], moves[1::2]))
    # Against L's own magnitude, an offset would hide any error.
    size = (variance + eps**2).sqrt().minimum(magnitude).maximum(eps * magnitude).clamp_min(eps)
    change, error, rounding = move / size, noise * tolerance / size, 4 * eps * magnitude / size
    rate = 2 * change / previous
    rate = rate.where(rate < 1, 1).clamp_min(0.2)
    return size, change, change * rate, error * rate**3 + rounding


def _multiple(probed: Probed, noise: Tensor, sample: ModeSample) -> Tensor:
    """The biweight's width in residual scales, `(b,)`."""
    count = round(1024 / sample.share)
    sizes = subsample(_in_scales(probed.magnitudes, probed.scale, noise), count)
    valid = None if probed.valid is None else subsample(probed.valid, count)
    multiple = best_width(sizes, valid, _WIDTH_TOLERANCE)
    return sample.communicator.geometric_mean(multiple, sizes.shape[1])


@formula
def _in_scales(magnitudes: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
    return magnitudes / scale[:, :, None].maximum(noise[:, None, None])
