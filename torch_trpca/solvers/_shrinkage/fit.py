"""ShrinkageTucker's three stages, and the verdict on its layer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ...tensors._order import Smooth
from ...tensors._source import Source
from ...tensors._standard_form import StandardForm
from ...tensors._tucker import TuckerTensor
from .._engine.loop import Fit, Run
from .._verdict.audit import Verdict
from .hidden import Hidden
from .layer import Layer
from .regime import regime_for
from .step import State, Steps
from .verdict import judge, lead

COPIES = 8  # of the tensor, at the peak
# Each stage has so many of the learned parameters. The first may take more steps.
_ANNEALING_STEPS, _REFINING_STEPS, _LAST_STEPS = 41, 20, 3
_NOISE_STEPS = 6  # in which the slices' scales settle


class Shrunk(NamedTuple):
    fit: Fit[TuckerTensor]
    lead: Callable[[TuckerTensor, bool], float]


def standard_form(source: Source, run: Run, smooth: Smooth) -> StandardForm:
    form = StandardForm(source, COPIES, adapts=run.may_stop_early, smooth=smooth, held=run.held)
    source.overlook_empty_slices(form.ordered_modes)
    return form


def fit_by_shrinkage(source: Source, run: Run, seed: int, smooth: Smooth = False) -> Shrunk:
    """Anneal one tensor, refine while the hidden entries gain, and then fit those too."""
    form = standard_form(source, run, smooth)
    steps = Steps(form, run, seed)

    def low_rank(state: State) -> TuckerTensor:
        return form.restored(state.low_rank.trimmed(), state.scales)

    iterate = partial(run.iterate, low_rank=low_rank, reshapes=True)
    state, before = iterate(steps.anneal, steps.start()), _ANNEALING_STEPS
    for limit, hides in ((_REFINING_STEPS, True), (_LAST_STEPS, False)):
        state = state._replace(dual=state.level)  # each stage has its own, so free the last one
        state = iterate(partial(steps.refine, before=before, hides=hides), state, limit=limit)
        before += limit
    fades = state.low_rank.fades_into(state.level)
    verdict = judge(steps.hidden, state.noise, steps.fitted(state), fades)
    return Shrunk(Fit(low_rank(state), verdict), partial(lead, steps.hidden, state.noise))


def judge_layer(form: StandardForm, run: Run, seed: int, low_rank: TuckerTensor) -> Verdict:
    """A layer has seen every entry, so its steps are run once more without some."""
    regime = regime_for(0, form.observed_share, form.is_table)
    hidden = Hidden(form, regime, run.precision, seed, run.held)
    layer = Layer(form, hidden.others, run.anew(), seed)
    state, noise = layer.solve(), hidden.spread()
    for _ in range(_NOISE_STEPS):
        noise = hidden.noise(state.fitted, noise, evens=False)
    fitted = form.without_units(form.arranged(low_rank.to_dense()))
    return judge(hidden, noise, fitted, layer.expansion(state).fades_into(state.level))
