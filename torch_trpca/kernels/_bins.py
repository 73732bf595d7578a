"""Averaging the power of neighbouring coefficients, in bins that widen geometrically."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import constant, spans

GROWTH = 0.25  # each bin is this much wider than the one before
SEASONAL_GROWTH = 0.02  # narrow enough to tell a season from the frequencies beside it
_CELLS_PER_BIN = 4


def tents(size: int, mean: bool = False, **options: Any) -> Tensor:
    """Overlapping bins, `(bins, size)`, one index wide at first. Columns, or rows, add up to 1."""
    return _tents_on(np.arange(size + 1), GROWTH, mean, **options)


def to_long_bins(powers: Tensor, growth: float) -> Tensor:
    """The means in such bins along the last axis, by way of a running sum over narrower cells."""
    size = powers.shape[-1]
    rows, ends = powers.reshape(-1, size), constant(_cell_ends, size, growth, like=powers)
    blocks = [rows[span] for span in spans(len(rows), size, rows.device)]
    totals = torch.cat([block.cumsum(1, dtype=torch.float64)[:, ends] for block in blocks])
    sums = totals.diff(prepend=0 * totals[:, :1]).clamp_min(0).to(powers.dtype)
    means = sums @ constant(_cell_tents, size, growth, True, like=powers).T
    return means.view(*powers.shape[:-1], -1)


def from_long_bins(binned: Tensor, size: int, growth: float) -> Tensor:
    """Interpolate each bin's value back to so many indices."""
    by_cell = binned @ constant(_cell_tents, size, growth, False, like=binned)
    cells = constant(_cell_of_index, size, growth, like=binned)
    return by_cell.gather(-1, cells.expand(*binned.shape[:-1], -1))


def _tents_on(edges: np.ndarray, growth: float, mean: bool, **options: Any) -> Tensor:
    """For cells of indices between the edges. With `mean`, it maps their sums to bins' means."""
    places = np.log1p((edges[1:] + edges[:-1] - 1) / 2 * growth) / growth
    middles, width = np.linspace(0, places[-1], math.ceil(places[-1]) + 1, retstep=True)
    shares = (1 - np.abs(places - middles[:, None]) / (width if len(places) > 1 else 1)).clip(0)
    shares = shares / (shares @ np.diff(edges))[:, None] if mean else shares
    return torch.from_numpy(shares).to(**options)


def _edges(size: int, growth: float) -> np.ndarray:
    last = math.log1p(size * growth)
    places = np.linspace(0, last, math.ceil(_CELLS_PER_BIN * last / growth) + 1)
    return np.unique((np.expm1(places) / growth).round().astype(np.int64))


def _cell_tents(size: int, growth: float, mean: bool, **options: Any) -> Tensor:
    return _tents_on(_edges(size, growth), growth, mean, **options)


def _cell_ends(size: int, growth: float, *, dtype: torch.dtype, device: Any) -> Tensor:
    return torch.from_numpy(_edges(size, growth)[1:] - 1).to(device)


def _cell_of_index(size: int, growth: float, *, dtype: torch.dtype, device: Any) -> Tensor:
    widths = np.diff(_edges(size, growth))
    return torch.from_numpy(np.arange(len(widths)).repeat(widths)).to(device)
