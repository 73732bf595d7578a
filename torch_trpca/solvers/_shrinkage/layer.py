"""ShrinkageTucker as a layer: a fixed number of steps, on a whole batch at once.

The width and the level follow each step's residuals, so no entry has to be hidden.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ...kernels._bases import mode_products, shrunk_in_bases, turned_basis
from ...kernels._formulas import formula
from ...kernels._reflection import Influence, reflect, residual_scales
from ...kernels._shrinkage import Expansion, zero_expansion
from ...kernels._statistics import quantile, slice_sums, subsample
from ...tensors._sampling import generator
from ...tensors._standard_form import StandardForm
from ...tensors._tucker import TuckerTensor
from .._engine.loop import Run
from .hidden import GAUSSIAN_MEDIAN

_WIDTH = 3.8  # in an entry's noise scale
_LAST_LEVEL, _LEVEL_EXPONENT = 1.7, 0.3  # of the move's power; it rises with the steps to go
_STEP, _LAST_STEP = 1.8, 1.1
_RELEASE = 0.75  # the share of the dual variable that a step forgets, if there are no gaps
_RIDGE = 1e-6
_MEASURED = 1024  # observed entries
_SLICE_RULE = 4.0, 8, 0.7  # see `residual_scales`
_FASTEST_FALL = 0.5  # of the noise scale in a step, so that peaks are learned before they stand out


class State(NamedTuple):
    fitted: Tensor
    bases: tuple[Tensor, ...]
    dual: Tensor
    scale: Tensor  # of the noise
    level: Tensor
    residual: Tensor  # the root mean square of the move toward the data


class Layer:
    """The steps of one run, which sees the `shown` entries of a tensor in standard form."""

    def __init__(self, form: StandardForm, shown: Tensor, run: Run, seed: int) -> None:
        self._form, self._run, self._seed = form, run, seed
        self._values = form.values.flatten(2)
        self._shown = shown.view_as(self._values)
        self._telling = form.telling.flatten(2) & self._shown
        self._measured = math.ceil(_MEASURED / form.observed_share)
        self._valid = subsample(self._telling, self._measured)
        counts = slice_sums(self._telling.to(self._values), form.shape)
        # To be a step or so from L is no outlier, however seldom a slice takes one.
        self._slices = tuple(form.shape), counts, form.steps / 2
        self._memory = 1 - _RELEASE * self._shown.mean((1, 2), True, dtype=self._values.dtype)
        # A basis that is learned gathers the noise in its first components.
        bases = zip(form.shape[: form.based_modes], form.ordered)
        longest = max((size for size, ordered in bases if not ordered), default=0)
        edge, to_go = 1 + longest / math.prod(form.shape) ** 0.5, range(run.max_iter, 0, -1)
        self._widths = run.schedule("log_width", [_WIDTH] * run.max_iter)
        self._steps = run.schedule("log_step", [_STEP if n > 1 else _LAST_STEP for n in to_go])
        levels = [edge * _LAST_LEVEL * n**_LEVEL_EXPONENT for n in to_go]
        self._levels = run.schedule("log_level", levels)

    def solve(self) -> State:
        form, rng = self._form, generator(self._seed, "bases")
        zero = zero_expansion(form.values, form.ordered[: form.based_modes], rng, False)
        median = self._median(self._run.held(self._values)).nan_to_num(posinf=0)
        fitted = median.view(-1, 1, 1).expand_as(self._values).contiguous()
        start = State(fitted, zero.bases, 0 * fitted, *[0 * median] * 3)
        return self._run.iterate(self._step, start, self.low_rank)

    def low_rank(self, state: State) -> TuckerTensor:
        if len(state.bases) == len(self._form.shape):
            return self._form.restored_whole(state.fitted.view(self._form.values.shape))
        return self._form.restored(self.expansion(state), ())

    def expansion(self, state: State) -> Expansion:
        core = mode_products(state.fitted.view(self._form.values.shape), state.bases)
        return Expansion(core, state.bases, state.level)

    def _step(self, old: State, k: int) -> State:
        form, run = self._form, self._run
        clips = k < min(run.max_iter**0.5, run.max_iter - 1)
        data = self._values, old.fitted, old.dual, self._memory
        with run.holding():
            sizes = _sizes(*data)
            scale = _deviation(self._median(sizes), old.scale, _FASTEST_FALL, run.resolution / 4)
            down, across = residual_scales(sizes, self._telling, *self._slices, scale, *_SLICE_RULE)
        psi = Influence(self._shown, down * self._widths[k], across, clips)
        dual, reflected, powers = reflect(*data, self._steps[k].view(1, 1, 1), psi, run.detached)

        reflected = reflected.reshape(form.values.shape)
        with run.holding():
            power = _mean(powers, (run.resolution / 10) ** 2)
            bases = tuple(
                basis if form.ordered[mode] else turned_basis(reflected, basis, mode, _RIDGE)
                for mode, basis in enumerate(old.bases)
            )
        level = power * self._levels[k]
        fitted = shrunk_in_bases(reflected, bases, form.ordered, level, clips, run.held)
        return State(fitted.flatten(2), bases, dual, scale, level, power.detach().sqrt())

    def _median(self, x: Tensor) -> Tensor:
        return quantile(subsample(x, self._measured), 0.5, self._valid)


@formula
def _sizes(values: Tensor, fitted: Tensor, dual: Tensor, memory: Tensor) -> Tensor:
    return (values - fitted + memory * dual).abs()


@formula
def _deviation(median: Tensor, last: Tensor, fall: float, least: float) -> Tensor:
    scale = median.where(median.isfinite(), 0) / GAUSSIAN_MEDIAN
    return scale.maximum(fall * last).clamp_min(least)


@formula
def _mean(powers: Tensor, least: float) -> Tensor:
    return (powers + least).mean(1)
