"""Finding the entries that may be outliers."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...solvers._shrinkage.gaps import Interpolation, Probes
from ...solvers._shrinkage.hidden import GAUSSIAN_MEDIAN
from ...tensors._entries import Entries
from ...tensors._sampling import generator
from ...tensors._standard_form import StandardForm

_HIDDEN, _MOST_HIDDEN = 0.07, 1 << 15
_CLIP = 1.0  # in √level; this makes the loss that of robust PCA
_SUSPECT = 5.0  # deviations of a hidden entry's error
_PRECISION = 1e-3  # in units


def suspects(form: StandardForm, values: Tensor, seed: int, tick: Callable[[], object]) -> Tensor:
    """Those far from a fit in which no entry has much say. A step or two is never far."""
    count = math.ceil(min(_HIDDEN * values.numel(), _MOST_HIDDEN / form.observed_share))
    entries = Entries(form.telling, count, generator(seed, "screen"))
    places = entries.positions[entries.valid[0]]
    shown = form.observed.flatten().index_fill(0, places, False).view_as(values)
    fit = Interpolation(values, shown, tick)
    fit.anneal(form.ordered, form.based_modes, Probes(places, values.new_ones(len(places))), _CLIP)
    sizes = (values - fit.fitted).abs_()
    logs = entries.of(sizes).clamp_min(_PRECISION).log()
    by_slice = torch.zeros_like(form.steps, dtype=logs.dtype)
    for _ in range(2):
        by_slice = entries.rescaled(by_slice, logs - entries.of_slices(by_slice).sum(1), 1.0)
    usual = entries.median(logs - entries.of_slices(by_slice).sum(1)).exp()
    bar, far = _SUSPECT / GAUSSIAN_MEDIAN * usual, form.observed.clone()
    slices = zip(by_slice.split(form.shape, 1), form.steps.split(form.shape, 1), form.ordered)
    for mode, (own, step, is_ordered) in enumerate(slices):
        along = (-1, *[1] * (len(form.shape) - 1 - mode))
        bar = bar if is_ordered else bar * own.exp().view(along)
        far &= sizes > 2 * step.view(along)
    return far & (sizes > bar)
