"""One step of RobustCP: for each mode in turn, weigh the residuals and regress its factor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ...kernels._cp import khatri_rao, unit_rows
from ...kernels._fibers import take_columns
from ...kernels._regression import regress_nonnegative_rows, regress_rows
from ...kernels._scales import SMOOTH_SCALE, low_mean, residual_magnitudes
from ...kernels._statistics import quantile
from ...kernels._weighing import Rows
from ...kernels._weights import EFFICIENT_WIDTH, L1_DECAY, biweight, huber
from .._robust_tucker.sample import Samples
from .._robust_tucker.sweep import UPDATES_TO_GO

_L1_WIDTH = 0.5  # in residual scales
_RIDGE = 1e-7
_SLACK = 0.05  # of the error that the noise leaves in L


class State(NamedTuple):
    """In the fit's unit."""

    parts: tuple[Tensor, ...]  # each factor as rows of norm 1, `(b, rank, d_i)`; then the weights
    earlier: tuple[Tensor, ...]  # the same, a step before
    floor: Tensor  # the least width
    streak: Tensor  # the steps that have kept their direction
    change: Tensor
    residual: Tensor
    slack: Tensor


def first_state(rows: Sequence[Tensor], weights: Tensor | float, floor: Tensor) -> State:
    units, norms = zip(*map(unit_rows, rows))
    parts = (*units, math.prod(norms[1:], start=norms[0] * weights))
    return State(parts, parts, floor, *[torch.zeros_like(floor)] * 4)


class Sweeps(NamedTuple):
    samples: Samples
    unit: Tensor  # of X, `(b,)`
    nonnegative: Sequence[bool]
    resolution: float

    def step(self, old: State, k: int, is_l1: bool, width_scale: Tensor | None) -> State:
        """It starts from beyond the last step, the farther the longer its direction has held."""
        momentum = (old.streak / (old.streak + 3)).view(-1, 1, 1)
        start = [before.lerp(now, 1 + momentum) for now, before in zip(old.parts, old.earlier)]
        *rows, weights = (p.relu() if n else p for p, n in zip(start, (*self.nonnegative, True)))
        eps, entries = torch.finfo(weights.dtype).eps, math.prod(s.size for s in self.samples)
        size = old.parts[-1].detach().norm(dim=1) / entries**0.5
        least = (eps * size).clamp_min(max(self.resolution / 2, eps**2))
        loss, width = (huber, _L1_WIDTH) if is_l1 else (biweight, EFFICIENT_WIDTH)
        multiple = width * (1 if width_scale is None else width_scale)
        ridge = _RIDGE * constant(torch.eye, weights.shape[1], like=weights).unsqueeze(0)
        for mode, sample in enumerate(self.samples):
            design, factor = khatri_rao(rows, sample.fibers), rows[mode] * weights
            unit = self.unit.unsqueeze(1).expand(-1, sample.size)
            on_probe = take_columns(design, sample.probe)
            sizes = residual_magnitudes(sample.probe_values, on_probe, factor, unit)
            scales = low_mean(sizes, sample.probe_observed, *SMOOTH_SCALE)
            noise = quantile(scales, 0.5).unsqueeze(1).maximum(least)
            widths = (multiple * scales.maximum(noise)).maximum(old.floor.unsqueeze(1))
            weighed = Rows(sample.values, sample.observed, loss, widths, unit)
            regress = regress_nonnegative_rows if self.nonnegative[mode] else regress_rows
            rows[mode], weights = unit_rows(
                factor + regress(weighed, design, factor, sample.coverage * ridge)
            )

        new = (*rows, weights)
        moves = _in_tensor(new, old.parts)
        change = (moves.square().sum(1) / entries + eps**4).sqrt()
        floor = (change * UPDATES_TO_GO).clamp(old.floor / 100, old.floor)
        with torch.no_grad():
            streak = (old.streak + 1) * ((moves * _in_tensor(new, start)).sum(1) > 0)
            size = (weights.flatten(1).norm(dim=1) / entries**0.5).clamp_min(eps)
            waiting = (old.floor - (noise * multiple)[:, 0]).clamp_min(0) / 100
            residual = change.maximum(old.change).maximum(waiting) / size
            averaging = max(weights.shape[1] / (s.total_fibers * s.share) for s in self.samples)
            # It grows with k, since noise keeps the weights flickering.
            slack = _SLACK * (1 + k / 8) * averaging**0.5 * noise[:, 0] / size + 4 * eps
        if is_l1:
            floor, slack = old.floor * L1_DECAY, slack - math.inf
        return State(new, old.parts, floor, streak, change.detach(), residual, slack)


def _in_tensor(new: Sequence[Tensor], old: Sequence[Tensor]) -> Tensor:
    """The parts' changes, `(b, n)`, each as large as the change in L that it would cause alone."""
    *rows, weights = (after - before for after, before in zip(new, old))
    return torch.cat([torch.cat(rows, 2) * new[-1], weights], 2).flatten(1)
