"""Hiding trusted entries of a `(T, C, H, W)` picture, in the shape of its real gaps."""

import math

import torch
from torch import Tensor

from ...kernels._image import line_sum
from ...tensors._sampling import generator

_CHANCE_RUN = 1e-4
_HOLE_COPIES, _PLACEMENTS = 2, 24
_MOST_HIDDEN = 0.25  # of the trusted entries, by copies of the holes
_SCATTERED_SHARE = 0.08


def _holes(gaps: Tensor) -> Tensor:
    """The gaps in runs, along a row or a column, that are too long to be chance."""
    share = min(0.99, max(0.01, float(gaps.sum() / gaps.numel())))
    radius = max(2, math.ceil(math.log(_CHANCE_RUN) / math.log(share) / 2))

    def in_runs(flags: Tensor) -> Tensor:
        return line_sum(line_sum(flags, radius) > 2 * radius, radius) > 0

    return in_runs(gaps) | in_runs(gaps.mT).mT


def share_in_holes(trusted: Tensor) -> float:
    """The share of the gaps that lie in holes, as against being scattered."""
    return float(_holes(~trusted).sum() / (~trusted).sum().clamp_min(1))


def hidden_importance(trusted: Tensor) -> Tensor:
    """For each trusted entry to hide, how many real gaps it stands for; 0 elsewhere.

    A model that fills scattered gaps well may be poor across a hole, so both kinds are imitated.
    """
    rng, gaps = generator(0, "hidden"), ~trusted
    holes = _holes(gaps)
    importance = torch.zeros_like(trusted, dtype=torch.float32)
    copies = torch.zeros_like(trusted)
    if holes.any():
        shifts = rng.integers(0, trusted.shape[2:], (_PLACEMENTS, 2)).tolist()
        taken = holes.flatten(0, 1).any(0)
        footprint = taken.clone()
        for _ in range(_HOLE_COPIES):
            shift = min(shifts, key=lambda s: int((footprint.roll(s, (0, 1)) & taken).sum()))
            taken |= footprint.roll(shift, (0, 1))
            copies |= holes.roll(shift, (2, 3)) & trusted
            if 2 * copies.sum() > _MOST_HIDDEN * trusted.sum():
                break
        importance += copies * (holes.sum() / copies.sum().clamp_min(1))
    scattered = gaps & ~holes
    if scattered.any() or not holes.any():
        # Whole pixels are hidden if the gaps are mostly whole pixels.
        whole = bool(2 * scattered.all(1, True).sum() * gaps.shape[1] > scattered.sum())
        shape = (len(gaps), 1 if whole else gaps.shape[1], *gaps.shape[2:])
        draw = torch.from_numpy(rng.random(shape, "float32") < _SCATTERED_SHARE).to(gaps.device)
        points = draw & trusted & ~copies
        importance += points * (scattered.sum().clamp_min(1) / points.sum().clamp_min(1))
    return importance
