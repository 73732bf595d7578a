"""ShrinkageTucker's three stages."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ...tensors._order import Smooth
from ...tensors._source import Source
from ...tensors._standard_form import StandardForm
from ...tensors._tucker import TuckerTensor
from .._engine.loop import Fit, Run
from .step import State, Steps
from .verdict import judge, lead

COPIES = 8  # of the tensor, at the peak
_ANNEALING_SHARE = 0.65  # of a fixed number of steps
_NUMBERED = 64  # steps that an open-ended run shares out, for refining and for its parameters
_LAST_STEPS = 3


class Shrunk(NamedTuple):
    fit: Fit[TuckerTensor]
    lead: Callable[[TuckerTensor, bool], float]


def fit_by_shrinkage(source: Source, run: Run, seed: int, smooth: Smooth = False) -> Shrunk:
    """Anneal, refine while the hidden entries gain, and then fit those too."""
    adapts = run.may_stop_early
    form = StandardForm(source, COPIES, adapts=adapts, smooth=smooth)
    source.overlook_empty_slices(form.ordered_modes)
    steps = Steps(form, run, seed)

    def low_rank(state: State) -> TuckerTensor:
        return form.restored(state.low_rank.trimmed() if adapts else state.low_rank, state.scales)

    iterate = partial(run.iterate, low_rank=low_rank, reshapes=adapts)
    budget = _NUMBERED if adapts else run.max_iter
    annealing = max(1, min(int(_ANNEALING_SHARE * budget), budget - _LAST_STEPS - 1))
    refining = max(0, budget - annealing - _LAST_STEPS)
    fixed = None if adapts else annealing
    state = iterate(partial(steps.anneal, steps=fixed), steps.start(), limit=fixed)
    for before, limit, hides in (
        (annealing, refining, True),
        (annealing + refining, _LAST_STEPS, False),
    ):
        state = state._replace(dual=state.level)  # each stage has its own, so free the last one
        if limit:
            state = iterate(partial(steps.refine, before=before, hides=hides), state, limit=limit)
    fades = state.low_rank.fades_into(state.level)
    verdict = judge(steps.hidden, state.noise, steps.fitted(state), fades)
    return Shrunk(Fit(low_rank(state), verdict), partial(lead, steps.hidden, state.noise))
