"""The number of components."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...kernels._statistics import value_spacing
from ...tensors._cp import CPTensor, cp_parameter_count
from .fit import CPModel

_SURELY_TRIED, _PAST_THE_CLIFF, _HIGHEST = 8, 3, 32
_FAILURES = 2  # ranks in a row that gain less than they cost


@torch.no_grad()
def estimate_rank(model_at: Callable[[int], CPModel]) -> int:
    """The last that shortens X's description, if it leaves mere noise; or else the `_cliff`."""
    model = model_at(1)
    source, contest, state = model.stages.source, model.contest(), model.start(0)
    first = model.low_rank(state)
    holder, nothing = (
        contest.entrant(own) for own in (first, CPTensor(0 * first.weights, first.factors))
    )
    gains, cost = [float(contest.judge(nothing, holder).gain)], 0.0
    for rank in range(2, _HIGHEST + 1):
        added, last = rank - len(gains), max(_SURELY_TRIED, _cliff(gains, cost) + _PAST_THE_CLIFF)
        is_saturated = 2 * cp_parameter_count(rank, source.shape) > source.observed_entries
        if added > _FAILURES or is_saturated or rank > last or _is_rounding(holder.noise, model):
            break
        trial = model_at(rank)
        challenger = contest.entrant(trial.low_rank(found := trial.start(0)))
        outcome = contest.judge(holder, challenger)
        cost = float(outcome.cost) / added
        if outcome.wins:
            gains += [float(outcome.gain) / added] * added
            model, state, holder = trial, found, challenger
    while len(gains) > 1:  # a start that failed at the true rank lets a higher one win
        trial = model_at(len(gains) - 1)
        for found in (trial.without_weakest(state), trial.start(2)):
            challenger = contest.entrant(trial.low_rank(found))
            if not contest.judge(challenger, holder).wins:
                break
        else:
            break
        gains[-2:] = [sum(gains[-2:])]
        model, state, holder = trial, found, challenger
    return _cliff(gains, cost) if model.audit(state).inexact_model else len(gains)


def _is_rounding(noise: Tensor, model: CPModel) -> bool:
    """Rounded values leave a pattern that is no component."""
    spacing = value_spacing(model.samples[0].values.flatten(1), model.unit) * model.unit
    return bool(noise < spacing / 2)


def _cliff(gains: list[float], cost: float) -> int:
    """The rank whose gain most exceeds any later one.

    The first holds the data's mean, so it has to exceed them all together.
    """
    later = [sum(gains[1:]), *(max(gains[k + 1 :], default=0) for k in range(1, len(gains)))]
    ratios = [gain / (rest + 2 * cost + 1) for gain, rest in zip(gains, later)]
    return 1 + ratios.index(max(ratios))
