"""What is usual among rows, `(n, p)`: a robust covariance, and distances at several ridges.

With a large ridge only the leading components count, so the distance is that within their subspace.
With a small one it is mostly that from it. So no rank has to be chosen.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import spans
from ...kernels._linalg import conjugate_gradients
from ...kernels._statistics import quantile
from ...solvers._shrinkage.hidden import GAUSSIAN_MEDIAN

_RIDGES = 10.0, 0.5, 1e-5  # in mean variances of a column
_STEPS, _FILLING_STEPS = 4, 8
_LEAST_DISTANCE = 0.3  # in usual ones; the weights are those of a Student distribution
_LEAST_SPREAD = 0.02
_TINY = 1e-30


class Coordinates(NamedTuple):
    along: Tensor  # the components, `(n, k)`, the strongest first
    outside: Tensor  # the squared distance from their span, `(n, 1)`


class Usual(NamedTuple):
    mean: Tensor
    axes: Tensor  # `(p, k)`
    variances: Tensor
    ridges: Tensor
    weights: Tensor  # of the rows that it was learned from, `(m, 1)`; they add up to 1

    def coordinates(self, rows: Tensor) -> Coordinates:
        parts = []
        for span in spans(len(rows), rows.shape[1], rows.device, 1 << 22):
            centred = rows[span].double() - self.mean
            along = centred @ self.axes
            parts.append((along, centred.square().sum(1, True) - along.square().sum(1, True)))
        along, outside = map(torch.cat, zip(*parts))
        return Coordinates(along, outside.clamp_min(0) * (along.shape[1] < rows.shape[1]))

    def distances(self, rows: Coordinates) -> Tensor:
        """Squared, `(n, ridges)`."""
        precisions = (self.variances.unsqueeze(1) + self.ridges).reciprocal()
        return rows.along.square() @ precisions + rows.outside / self.ridges

    def settle(self, rows: Tensor, observed: Tensor) -> Tensor:
        """Move the rows' gaps, in place, to where they are least distant at the least ridge."""
        explained = self.axes * self.variances / (self.variances + self.ridges[-1])

        def slope(gaps: Tensor, centred: Tensor) -> Tensor:
            return (centred - centred @ explained @ self.axes.T) * gaps

        for span in spans(len(rows), rows.shape[1], rows.device, 1 << 20):
            times = partial(slope, ~observed[span])
            target = times(rows[span].double() - self.mean)
            rows[span] -= conjugate_gradients(times, target, None, _FILLING_STEPS, (1,))
        return rows

    def shortfall(self, distances: Tensor) -> Tensor:
        """The share that a learned row's distance is of what it would be, had it been left out."""
        return (1 - self.weights * (1 + distances)).clamp_min(1e-14)


def learn(rows: Tensor) -> Usual:
    """By reweighting, from columns that are centred and of like spread."""
    rows, (count, columns), basis = rows.double(), rows.shape, None
    if columns > count:  # the rows' span holds all that can be learned
        squares, mixtures = torch.linalg.eigh(rows @ rows.T)
        sizes = squares.rsqrt().where(squares > 1e-13 * squares[-1], 0)
        basis = rows.T @ (mixtures * sizes)
        rows = rows @ basis
    weights = _student(rows.square().sum(1, True))
    for _ in range(_STEPS):
        weights = weights / weights.sum()
        centred = rows - (mean := (weights * rows).sum(0))
        variances, axes = torch.linalg.eigh(centred.T @ (weights * centred))
        variances, axes = variances.flip(0).clamp_min(0), axes.flip(1)
        ridges = (variances.sum() / columns + _TINY) * variances.new_tensor(_RIDGES)
        usual = Usual(mean, axes, variances, ridges, weights)
        distances = usual.distances(Coordinates(centred @ axes, 0 * weights))
        weights = _student((distances / usual.shortfall(distances))[:, 1:2])
    return usual if basis is None else usual._replace(mean=basis @ mean, axes=basis @ axes)


def scores(distances: Tensor, usual: Tensor) -> Tensor:
    """The soft maximum over the ridges of the logarithms, in robust deviations of the usual."""
    logs, usual = ((own + 1e-12).log() for own in (distances, usual.T.contiguous()))
    low, middle = quantile(usual, 0.25), quantile(usual, 0.5)
    deviations = (logs - middle) / ((middle - low) / GAUSSIAN_MEDIAN).clamp_min(_LEAST_SPREAD)
    return deviations.logsumexp(1) - deviations.new_tensor(len(_RIDGES)).log()


def _student(distances: Tensor) -> Tensor:
    return 1 / (_LEAST_DISTANCE + distances / (quantile(distances.T, 0.5) + _TINY))
