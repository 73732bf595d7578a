"""Entries that ShrinkageTucker does not see, whose errors tell it the noise and the outliers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tracing import Held
from ...kernels._formulas import formula
from ...kernels._shrinkage import inlier_weight
from ...kernels._statistics import geometric_series, quantile
from ...tensors._entries import Entries
from ...tensors._sampling import generator
from ...tensors._standard_form import StandardForm
from .regime import Regime

GAUSSIAN_MEDIAN = 0.6745  # of |N(0, 1)|
_SHARE, _MOST = 0.1, 1 << 15
_HIDEABLE_ROWS = 0.9  # the smallest; what a table's largest rows hide is never learned
_SCALE_RATE = 0.4  # per step


class HiddenErrors(NamedTuple):
    """An error's deviation is `scale` times the product of its slices' exp(logs)."""

    logs: Tensor  # `(b, Σ d)`
    scale: Tensor
    own: Tensor  # the sum of each hidden entry's logs, `(b, n)`
    errors: Tensor
    variance: Tensor  # of the errors over S, without outliers
    share: Tensor  # of all entries, the observed ones that are no outliers
    loss: Tensor  # the mean logarithm of the errors' sizes


class Hidden:
    """Random entries of a tensor in standard form. No error counts as under the `precision`."""

    def __init__(
        self, form: StandardForm, regime: Regime, precision: float, seed: int, held: Held
    ) -> None:
        self.form, self._regime, self.precision, self._held = form, regime, precision, held
        total = math.prod(form.shape)
        count = math.ceil(min(_SHARE * total, _MOST / form.observed_share))
        self.entries = entries = Entries(_hideable(form), count, generator(seed, "hidden"))
        self.values, self._least = entries.of(held(form.values)), self.least_errors(entries)
        positions, still = entries.positions.expand_as(entries.valid), ~entries.valid
        self.others = form.observed.flatten(1).scatter(
            1, positions, entries.of(form.observed) & still
        )
        self.kept = 1 - count / max(total, 2)

    def least_errors(self, entries: Entries) -> Tensor:
        """To be a step or so from L is no outlier, however seldom a slice takes one."""
        steps = entries.of_slices(self.form.steps).amax(1)
        return (steps * (GAUSSIAN_MEDIAN / 2)).clamp_min(self.precision)

    def spread(self) -> HiddenErrors:
        """Before any fit. Peaks count toward the variance, but gross outliers must not."""
        entries, zeros = self.entries, torch.zeros_like(self.values)
        sizes = (self.values - entries.median(self.values).nan_to_num(posinf=0)[:, None]).abs()
        usual = quantile(sizes, 0.9, entries.valid).nan_to_num(posinf=0).clamp_min(1)
        squares = (sizes.minimum(100 * usual[:, None]) * entries.valid).square().mean(1)
        variance = (squares / self.form.observed_share).maximum(usual**2)
        logs = torch.zeros_like(self.form.steps)
        return HiddenErrors(logs, usual, zeros, zeros, variance, usual, usual)

    def noise(self, fitted: Tensor, last: HiddenErrors, *, evens: bool) -> HiddenErrors:
        entries, regime, fitted = self.entries, self._regime, self._held(fitted)
        errors, log_sizes, left = _errors(self.values, entries.of(fitted), self._least, last.own)
        logs = entries.rescaled(last.logs, left, _SCALE_RATE)
        by_mode = entries.of_slices(logs)
        own = by_mode.sum(1)
        scale = _deviation(entries.median(log_sizes - own), self.precision)
        count, weight, squares, loss = _sums(
            errors,
            log_sizes,
            own,
            by_mode[:, 0],
            entries.valid,
            scale,
            regime.width,
            regime.evening if evens else None,
        )
        means = _means(count, weight, squares, loss, self.form.observed_share, self.precision**2)
        return HiddenErrors(logs, scale, own, errors, *means)

    def clip(self, noise: HiddenErrors, level: Tensor) -> Tensor:
        """The widest c√level, with c ≥ 1, at which clipped errors have about that power."""
        widths = geometric_series(1.0, self._regime.widest_clip ** (1 / 15), 16, like=level)
        allowed = self._regime.clipped * self.form.observed_share * self.kept
        errors, valid = noise.errors.unsqueeze(1), self.entries.valid.unsqueeze(1)
        return _widest(_excess(errors, valid, widths, level, allowed), widths, level)


def _hideable(form: StandardForm) -> Tensor:
    if not form.is_table:
        return form.telling
    values, observed = form.values.detach().mT.abs().contiguous(), form.observed.mT.contiguous()
    sizes = quantile(values, 0.5, observed)
    largest = quantile(sizes, _HIDEABLE_ROWS, sizes.isfinite())
    return form.telling & (sizes <= largest.unsqueeze(1)).unsqueeze(1)


@formula
def _errors(values: Tensor, fitted: Tensor, least: Tensor, own: Tensor) -> tuple[Tensor, ...]:
    log_sizes = (values - fitted).abs().maximum(least).log()
    return values - fitted, log_sizes, log_sizes - own


@formula
def _deviation(log_median: Tensor, least: float) -> Tensor:
    return log_median.exp().where(log_median.isfinite(), least) / GAUSSIAN_MEDIAN


@formula
def _sums(
    errors: Tensor,
    log_sizes: Tensor,
    own: Tensor,
    first: Tensor,
    valid: Tensor,
    scale: Tensor,
    width: float,
    evening: float | None,
) -> tuple[Tensor, ...]:
    even = errors if evening is None else errors / (own / 2 + (evening - 0.5) * first).exp()
    weight = inlier_weight(errors, width * scale[:, None] * own.exp()) * valid
    terms = valid.to(errors), weight, (weight * even).square(), log_sizes * valid
    return tuple(term.sum(1) for term in terms)


@formula
def _means(
    count: Tensor, weight: Tensor, squares: Tensor, logs: Tensor, observed: float, least: float
) -> tuple[Tensor, Tensor, Tensor]:
    variance = (squares / weight.clamp_min(1)).clamp_min(least)
    return variance, observed * (weight + 1) / (count + 1), logs / count.clamp_min(1)


@formula
def _excess(errors: Tensor, valid: Tensor, widths: Tensor, level: Tensor, allowed: float) -> Tensor:
    clipped = (errors.square() / level[:, None, None]).minimum(widths[:, None].square())
    return ((clipped - allowed) * valid).sum(2)


@formula
def _widest(excess: Tensor, widths: Tensor, level: Tensor) -> Tensor:
    return (widths.where(excess <= 0, 1) * level[:, None].sqrt()).amax(1)
