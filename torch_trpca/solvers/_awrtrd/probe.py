"""A few fixed fibers per mode, on which a ring fit measures its residuals and its progress."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._correntropy import choose_sigma, gaussian
from ...kernels._formulas import formula
from ...kernels._ring_fit import ring_misfits
from ...kernels._scales import SMOOTH_SCALE, low_mean
from ...kernels._statistics import pooled, quantile, quantiles, subsample, typical_magnitude
from ...kernels._weights import L1_CLIP
from ...tensors._sampling import generator
from ...tensors._source import Source
from .sketch import MISSING

# These count observed entries.
_PER_SLICE, _LEAST_PER_SLICE = 48, 8
_LEAST_PER_MODE, _MOST_POOLED_PER_MODE = 1 << 10, 1 << 12
_FOR_QUANTILES = 1 << 11

_GAUSSIAN_MEDIAN = 0.674  # of |N(0, 1)|
_SLICE_WIDTH = 4 * _GAUSSIAN_MEDIAN
# The paper's σ_min is this share of the data's range. Huge outliers inflate the range, so σ is
# also bounded by a share of the interquartile range.
_OF_RANGE, _OF_QUARTILES = 0.15, 0.6
_MOST_OFFSET = 4.0


class ProbeStatistics(NamedTuple):
    """What the probe found, per member."""

    fitted: Tensor  # L at the pooled entries, `(b, n)`
    median: Tensor  # of the inliers' |X − L|
    sigma: Tensor
    kernel_width: tuple[Tensor, ...]  # per mode, √2 times each slice's σ


class Comparison(NamedTuple):
    change: Tensor  # of L, relative to L
    noise: Tensor  # the inliers' residual, relative to L
    gain: Tensor  # the share by which their squared residual fell


class Probe:
    """Its statistics are in `unit`, the data's typical magnitude."""

    def __init__(self, source: Source, seed: int, resolution: float) -> None:
        rng, self._share = generator(seed, "probe"), source.observed_share
        counts = [self._count(max(_PER_SLICE, _LEAST_PER_MODE / size)) for size in source.shape]
        sets = [source.draw_fibers(rng, mode, count) for mode, count in enumerate(counts)]
        read, seen = zip(*source.fiber_sets(sets))
        self.unit, self._shape = typical_magnitude(list(read))[0], source.shape
        values = [part / self.unit.view(-1, 1, 1) for part in read]
        self._blocks = list(zip(sets, values, seen))
        self._data, self._valid, self._measurable = self._pooled(values), None, None
        if source.masked:
            self._measurable = torch.cat([own.sum(2) for own in seen], 1) >= _LEAST_PER_SLICE
            observed = self._pooled(seen)
            self._data, self._valid = self._data.where(observed, MISSING), self._few(observed)
        few = self._few_data = self._few(self._data)
        valid = few != 0 if self._valid is None else (few != 0) & self._valid
        self._widest, self.first_sigma, self.offset, self.l1_width = _from_quantiles(
            *quantiles(few, (0.01, 0.25, 0.75, 0.99), self._valid),
            quantile(few.abs(), L1_CLIP, valid),
        )
        self._least_median = resolution / 4
        self._rounding = 8 * torch.finfo(source.dtype).eps

    def _count(self, observed: float) -> int:
        return math.ceil(observed / self._share)

    def _pooled(self, parts: Sequence[Tensor]) -> Tensor:
        return pooled(parts, self._count(_MOST_POOLED_PER_MODE))

    def _few(self, values: Tensor) -> Tensor:
        return subsample(values, self._count(_FOR_QUANTILES))

    def measure(
        self, cores: Sequence[Tensor], least_sigma: Tensor | None = None
    ) -> ProbeStatistics:
        found = ring_misfits(cores, *SMOOTH_SCALE, self._blocks)
        fitted = self._pooled(found[::2])
        magnitudes, size = _residuals(self._few_data, self._few(fitted))
        scale = low_mean(magnitudes, self._valid, *SMOOTH_SCALE)
        median = _median(scale, size, self._rounding, self._least_median)
        sigma = choose_sigma(magnitudes, median, self._widest)
        if least_sigma is not None:
            sigma = torch.maximum(sigma, least_sigma)
        widths = _kernel_width(torch.cat(found[1::2], 1), self._measurable, sigma)
        return ProbeStatistics(fitted, median, sigma, widths.split_with_sizes(self._shape, 1))

    @torch.no_grad()
    def compare(self, old: ProbeStatistics, new: ProbeStatistics) -> Comparison:
        means = _compared(self._data, old.fitted, new.fitted, new.sigma)
        return _comparison(new.sigma, self._rounding, 1e-6 / new.fitted.shape[1], *means)


@formula
def _from_quantiles(*found: Tensor) -> tuple[Tensor, ...]:
    """The widest σ, the first, the data's offset, and an L1 start's width."""
    least, low, high, most = (q.where(q < math.inf, 0) for q in found[:4])
    extent, quartiles = most - least, high - low
    return (
        (_OF_RANGE * extent).minimum(_OF_QUARTILES * quartiles),
        (3 * _OF_RANGE * extent).minimum(3 * quartiles),
        ((low + high).abs() / quartiles.clamp_min(1e-12)).clamp_max(_MOST_OFFSET),
        found[4].where(found[4] < math.inf, 1),
    )


@formula
def _residuals(data: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    return (data - fitted).abs(), fitted.abs().mean(1)


@formula
def _median(scale: Tensor, size: Tensor, rounding: float, least: float) -> Tensor:
    return (_GAUSSIAN_MEDIAN * scale).maximum((rounding * size.clamp_min(1)).clamp_min(least))


@formula
def _kernel_width(scale: Tensor, measurable: Tensor | None, sigma: Tensor) -> Tensor:
    """With one σ for all, a slice that lags behind would be locked out."""
    own = (
        _SLICE_WIDTH * scale if measurable is None else (_SLICE_WIDTH * scale).where(measurable, 0)
    )
    return own.maximum(sigma[:, None]) * math.sqrt(2)


@formula
def _compared(data: Tensor, old: Tensor, new: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
    """Means of L², of its change², of the weights, of their rise, and of weighted residuals²."""
    kernel_width = math.sqrt(2) * sigma[:, None]
    (_, before), (square, after) = (
        gaussian((data - fitted) / kernel_width) for fitted in (old, new)
    )
    terms = new.square(), (new - old).square(), after, after - before, after * square
    return tuple(term.mean(1) for term in terms)


@formula
def _comparison(sigma: Tensor, rounding: float, least: float, *means: Tensor) -> Comparison:
    energy, change, weight, rise, square = means
    size = energy.sqrt().clamp_min(rounding)
    noise = (2 * square / weight).sqrt() * sigma
    return Comparison(change.sqrt() / size, noise / size, rise / square.clamp_min(least))
