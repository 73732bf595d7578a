"""Single entries drawn at random, and their statistics in each slice."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import upload_indices
from ..kernels._backends import side_by_side
from ..kernels._formulas import formula
from ..kernels._statistics import beyond_chance, quantile, subsample
from ._sampling import spread_rows

_LEAST_PER_SLICE = 4  # on average, for a mode's slices to be told apart
_CHANCE = 2.5  # over the entries: twice the variance of the logarithm of their median size
_MEDIAN_SAMPLE = 1 << 13
_WIDEST = 7.0  # a scale's |logarithm|


class Entries:
    """The same random entries of each member of a `(b, *shape)` tensor.

    A value for each slice of every mode is held in one tensor, `(b, Σ d)`.

    Attributes:
        positions: `(n,)`, in the flattened tensor.
        valid: whether each was observed, `(b, n)`.
        modes: those whose slices hold enough of them to be measured.
    """

    def __init__(self, observed: Tensor, count: int, rng: np.random.Generator) -> None:
        self._shape = shape = observed.shape[1:]
        total = math.prod(shape)
        (drawn,) = spread_rows(rng, [total], [min(count, total)])
        slices = np.unravel_index(drawn, shape)
        self.modes = [k for k, d in enumerate(shape) if 1 < d <= len(drawn) / _LEAST_PER_SLICE]
        # Each slice's entries are a row of a table, padded with an entry that is never valid.
        tables = [_by_slice(slices[k], shape[k]) for k in self.modes]
        self._tables = [table.shape for table in tables]
        places = np.concatenate([own + sum(shape[:k]) for k, own in enumerate(slices)])
        in_rows = np.concatenate([drawn[:0], *map(np.ravel, tables)])
        self.positions, self._places, listed = upload_indices(
            [drawn, places, in_rows], observed.device
        )
        self.valid, self._listed, self._filled = self.of(observed), listed.clamp_min(0), listed >= 0
        self._valid_sample = subsample(self.valid, _MEDIAN_SAMPLE)
        self._valid_rows = self._rows(self.valid)
        self._counts = self._joined([rows.sum(2) for rows in self._valid_rows], listed)

    def of(self, x: Tensor) -> Tensor:
        """Their values in x, `(b, n)`."""
        return _taken(x.reshape(len(x), -1), self.positions)

    def of_slices(self, by_slice: Tensor) -> Tensor:
        """The values of each entry's slices: `(b, Σ d)` → `(b, modes, n)`."""
        return _taken(by_slice, self._places).unflatten(1, (len(self._shape), -1))

    def median(self, values: Tensor) -> Tensor:
        """Of an even sample, `(b, n)` → `(b,)`; infinity if none is valid."""
        return quantile(subsample(values, _MEDIAN_SAMPLE), 0.5, self._valid_sample)

    def slice_medians(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        """`(b, n)` → `(b, Σ d)`: infinity for a slice with no valid entry, 0 in other modes."""
        valid = self._valid_rows if among is None else self._rows(among & self.valid)
        calls = [(rows, 0.5, own) for rows, own in zip(self._rows(values), valid)]
        return self._joined(side_by_side(quantile, calls) if calls else [], values)

    def rescaled(self, logs: Tensor, left: Tensor, rate: float) -> Tensor:
        """Move the slices' log scales toward those that explain what they have `left` of log sizes.

        A scale is drawn toward 1 as far as chance could explain it.
        """
        return _moved(logs, self.slice_medians(left), self.median(left), self._counts, rate)

    def _rows(self, values: Tensor) -> list[Tensor]:
        listed = _taken(values, self._listed)
        if listed.dtype == torch.bool:
            listed &= self._filled
        parts = listed.split([math.prod(table) for table in self._tables], 1) if self.modes else ()
        return [part.unflatten(1, table) for part, table in zip(parts, self._tables)]

    def _joined(self, measured: Sequence[Tensor], like: Tensor) -> Tensor:
        found, batch = dict(zip(self.modes, measured)), len(self.valid)
        parts = [found.get(k) for k in range(len(self._shape))]
        return torch.cat(
            [like.new_zeros((batch, d)) if p is None else p for p, d in zip(parts, self._shape)], 1
        )


def _by_slice(slices: np.ndarray, size: int) -> np.ndarray:
    """The entries in each slice, `(size, the most)`, and then −1."""
    order = np.argsort(slices.astype(np.min_scalar_type(size)), kind="stable")  # a radix sort
    counts = np.bincount(slices, minlength=size)[:, None]
    table = np.full((size, counts.max()), -1)
    table[np.arange(counts.max()) < counts] = order
    return table


def _taken(rows: Tensor, positions: Tensor) -> Tensor:
    return rows.gather(1, positions.expand(len(rows), -1))


@formula
def _moved(logs: Tensor, own: Tensor, usual: Tensor, counts: Tensor, rate: float) -> Tensor:
    found = (logs + own - usual[:, None]).where(counts > 2, 0).clamp(-_WIDEST, _WIDEST)
    return (logs + rate * (beyond_chance(found, counts, _CHANCE) - logs)).where(counts > 2, logs)
