"""How large a fill's error is, learned from the errors on hidden entries.

Its logarithm is linear in some clues to how hard an entry is, plus a term for each column
of a table.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import upload
from ...tensors._holes import distances

_RADIUS = 8  # entries to each side that tell how rough the data is
_GRADES = 2.0  # of isolation, for each factor of e in distance
_FEW = 10  # hidden entries, which cannot stand for many gaps
_RARE = 1e-3  # gaps that a hidden entry stands for, where there are none like it
_STEPS, _MOST_RATIO = 10, 8.0
_PRIOR = 20.0  # hidden entries' worth of belief that a clue or a column changes nothing
_LEAST_HIDDEN, _LEAST_ERROR, _LEAST_VARIATION = 5, 1e-7, 0.05
# Hidden errors come in clumps, so there are fewer lessons in them than it seems: the clues get less
# trust than they earn, and more errors than nine in ten are covered.
_TRUST, _COVERED, _DEVIATIONS = 0.9, 0.92, 1.645


class Evidence(NamedTuple):
    """A fit, and what it was shown. Each tensor has the data's shape, without a batch axis."""

    fitted: Tensor
    dual: Tensor
    shown: Tensor
    ordered: Sequence[bool]
    least: Tensor | None  # deviations that a model gives, which leave out its own faults

    def clues(self) -> Iterator[tuple[Tensor, bool]]:
        """Each broadcasts to the data, and comes with whether it can only make an entry harder."""
        shown, surprise = self.shown.to(self.dual), self.dual.abs()
        usual = (surprise.sum() / shown.sum().clamp_min(1)).clamp_min(1e-20)
        for mode, is_ordered in enumerate(self.ordered):
            if is_ordered:
                yield from ((distance, True) for distance in _log_distances(self.shown, mode))
            else:
                yield 1 - shown.mean(mode, keepdim=True), True
            total, count = (_around(part, mode, is_ordered) for part in (surprise, shown))
            yield ((total / usual + 1) / (count + 1)).log_(), True
        centred = self.fitted - self.fitted.mean()
        yield centred.asinh(), False
        yield centred.abs().log1p_(), False


def importance(gaps: Tensor, observed: Tensor, hidden: Tensor, ordered: Sequence[bool]) -> Tensor:
    """How many gaps each hidden entry stands for: those that are about as far from what is seen."""
    real, own = _isolation(observed, ordered)[gaps], _isolation(observed & ~hidden, ordered)[hidden]
    size = 1 + int(torch.cat([real, own, own.new_zeros(1)]).max())
    counts = own.bincount(minlength=size)
    return ((real.bincount(minlength=size) + _RARE * counts) / (counts + _FEW))[own]


def _isolation(shown: Tensor, ordered: Sequence[bool]) -> Tensor:
    """A grade for each entry, which rises with the gaps around it."""
    total = torch.zeros_like(shown, dtype=torch.float32)
    for mode, is_ordered in enumerate(ordered):
        if is_ordered:
            total += torch.lerp(*_log_distances(shown, mode), 0.5)
        else:
            total += 1 - shown.float().mean(mode, keepdim=True)
    return total.mul_(_GRADES).int()


def _log_distances(shown: Tensor, mode: int) -> tuple[Tensor, Tensor]:
    """To the nearer end of each entry's gap, and to the further."""
    before, after = (d.clamp_(1, shown.shape[mode]).float().log_() for d in distances(shown, mode))
    return before.minimum(after), before.maximum(after)


class ErrorModel:
    """Fitted to the `errors` at some flat `places`, which stand for `weights` of the gaps."""

    def __init__(self, evidence: Evidence, places: Tensor, errors: Tensor, weights: Tensor) -> None:
        shape, sizes = evidence.fitted.shape, errors.abs().double().clamp_min(_LEAST_ERROR)
        is_table = len(shape) == 2 and not evidence.ordered[0]
        self._by_column = sizes.new_zeros(shape[0] if is_table else 1)
        self._means = self._slopes = sizes[:0]
        self._scale = sizes.new_ones(())  # the data's own spread
        if len(places) < _LEAST_HIDDEN:
            return
        index = torch.unravel_index(places, shape)
        found = [(clue.expand(shape)[index], rises) for clue, rises in evidence.clues()]
        clues = torch.stack([clue for clue, _ in found], 1).double()
        self._means, deviations = clues.mean(0), clues.std(0).clamp_min(_LEAST_VARIATION)
        clues = (clues - self._means) / deviations
        columns = index[0] * is_table
        rising = upload(np.array([rises for _, rises in found]), clues.device)
        slopes = _TRUST * self._fit(sizes, clues, rising, columns)
        logs = clues @ slopes + self._by_column[columns]
        ratios, order = (sizes / logs.exp()).sort()
        below = weights[order].cumsum(0) < _COVERED * weights.sum()
        self._slopes, self._scale = slopes / deviations, ratios[below[:-1].sum()] / _DEVIATIONS

    def _fit(self, sizes: Tensor, clues: Tensor, rising: Tensor, columns: Tensor) -> Tensor:
        """Fisher scoring for the scale of a Laplace distribution. Return the clues' slopes."""
        logs, slopes = sizes.mean().log().expand_as(sizes), torch.zeros_like(clues[0])
        used, prior = torch.ones_like(rising), torch.full_like(slopes, _PRIOR).diag()

        def excess() -> Tensor:
            return (sizes / logs.exp()).clamp_max(_MOST_RATIO) - 1

        for _ in range(_STEPS):
            free = clues * used
            new = slopes + torch.linalg.solve(
                free.T @ free + prior, excess() @ free - prior @ slopes
            )
            used = used & ~(rising & (new < 0))
            slopes, logs = new * used, logs + clues @ (new * used - slopes)
            logs = logs + excess().mean()
            total, count = (
                torch.zeros_like(self._by_column).index_add_(0, columns, part)
                for part in (excess(), torch.ones_like(logs))
            )
            step = (total - _PRIOR * self._by_column) / (count + _PRIOR)
            self._by_column, logs = self._by_column + step, logs + step[columns]
        return slopes

    def standard_errors(self, evidence: Evidence) -> Tensor:
        """Such that nine errors in ten are under 1.645 of them."""
        logs = torch.zeros_like(evidence.fitted)
        for slope, mean, (clue, _) in zip(self._slopes, self._means, evidence.clues()):
            logs += (clue - mean) * slope
        logs += self._by_column.view(-1, *[1] * (logs.ndim - 1))
        found = logs.exp_().mul_(self._scale)
        return found if evidence.least is None else found.maximum(evidence.least)


def _around(x: Tensor, mode: int, is_ordered: bool) -> Tensor:
    """The sum over the fiber, or along an ordered mode over the neighbours."""
    if not is_ordered:
        return x.sum(mode, keepdim=True)
    total, size = x.clone(), x.shape[mode]
    for lag in range(1, min(_RADIUS + 1, size)):
        total.narrow(mode, lag, size - lag).add_(x.narrow(mode, 0, size - lag))
        total.narrow(mode, 0, size - lag).add_(x.narrow(mode, lag, size - lag))
    return total
