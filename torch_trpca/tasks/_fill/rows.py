"""Filling new rows of a table, each by itself, under the Gaussian that filled the old ones."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...kernels._statistics import quantile
from ...tensors._standard_form import slice_units
from .dense import Fills
from .gaussian import blocks, conditioned
from .root import Root

_OUTLIER, _USUAL = 4.0, 0.99  # deviations; or what this share of the old entries stayed under
_MOST_OUTLIERS, _ROWS_MEASURED = 8, 1024
_RIDGE, _PRECISION = 0.5, 1e-9


class RowModel(NamedTuple):
    """For rows as columns, `(d, n)`, in double precision."""

    offset: Tensor
    unit: Tensor
    root: Root
    mean: Tensor
    covariance: Tensor
    least: Tensor  # fill
    bar: Tensor  # for an outlier, in deviations

    @classmethod
    def learned(cls, x: Tensor, observed: Tensor, fills: Fills) -> Self:
        """From a table, `(n, d)`, and its fills with the outliers replaced. Empty columns are 0."""
        trusted = (observed & ~fills.outliers).T.contiguous()
        columns = fills.values.where(fills.filled, x.where(observed, 0)).T.double().contiguous()
        offset, unit, _ = (part.T for part in slice_units(columns[None], trusted[None]))
        standard = ((columns - offset) / unit)[None]
        root = Root.identity(standard)
        if fills.plan.root.bend.any():
            root = Root.evening(standard, trusted[None], by_row=True)
        rooted = root.of(standard)[0]
        mean = rooted.mean(1, keepdim=True)
        covariance = (rooted - mean) @ (rooted - mean).T / len(x)
        # The columns would seem too alike, since fills lack their errors and since rows are few.
        lost = (fills.standard_error.T / unit).nan_to_num().square().mean(1)
        unsure = (fills.held_out_error / unit[:, 0]).nan_to_num(1).square() * len(columns) / len(x)
        covariance.diagonal().add_(lost + _RIDGE * unsure + _PRECISION)
        least = torch.where(((columns < 0) & trusted).any(1, True), -torch.inf, 0.0).to(columns)
        model = cls(offset, unit, root, mean, covariance, least, mean.new_zeros(()))
        some = slice(None, None, -(-len(x) // _ROWS_MEASURED))
        centred, seen = (rooted - mean).T[some], trusted.T[some]
        surprises = torch.cat(
            [model._solved(centred[s], seen[s])[1] for s in blocks(len(seen), covariance)]
        )
        usual = quantile(surprises.flatten(), _USUAL, seen.flatten()).nan_to_num(posinf=0)
        return model._replace(bar=usual.clamp_min(_OUTLIER))

    def filled(self, x: Tensor, replaces: bool) -> Tensor:
        """Rows, `(n, d)`, with their NaN filled. Outliers have no say, and may be replaced."""
        return torch.cat(
            [self._filled(x[span], replaces) for span in blocks(len(x), self.covariance)]
        )

    def _filled(self, x: Tensor, replaces: bool) -> Tensor:
        observed = ~x.isnan()
        centred = (self.root.of(((x.T - self.offset) / self.unit)[None])[0] - self.mean).T
        trusted = observed.clone()
        fitted, surprises = self._solved(centred, trusted)
        for _ in range(_MOST_OUTLIERS):  # one at a time, since each makes the others look wrong
            greatest, columns = surprises.max(1)
            rows = (greatest > self.bar).nonzero()[:, 0]
            if not len(rows):
                break
            trusted[rows, columns[rows]] = False
            fitted[rows], surprises[rows] = self._solved(centred[rows], trusted[rows])
        found = self.root.undone((fitted.T + self.mean)[None])[0] * self.unit + self.offset
        return x.where(trusted if replaces else observed, found.maximum(self.least).T.to(x))

    def _solved(self, centred: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's mean given what is shown, and how far those entries lie from theirs."""
        precision, weights = conditioned(self.covariance, centred, shown)
        deviations = precision.diagonal(0, 1, 2).where(shown, 1).sqrt()
        return weights @ self.covariance, weights.abs() / deviations
