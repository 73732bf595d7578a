"""ShrinkageTucker's step: Douglas-Rachford splitting between the data and the shrinkage."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._formulas import formula
from ...kernels._products import large_product
from ...kernels._shrinkage import Expansion, clipped_dual, shrink, weighed_dual, zero_expansion
from ...kernels._statistics import outer
from ...tensors._sampling import generator
from ...tensors._standard_form import StandardForm
from .._engine.loop import Run
from .hidden import Hidden, HiddenErrors
from .regime import regime_for

_DECAY_WITH_GAPS = 1.4  # a gap, or a hidden entry, takes time to fill
_DEPTH = 0.3  # annealing ends at this share of the noise, where dense outliers stand out too
_UNDER_HIDDEN = 0.8  # the noise's share of a hidden error's variance; the rest is L's own
_MOST_WEIGHT = 6.0  # of an entry; more would make the splitting oscillate
_ANNEALING_CUT, _CUT = 2.0, 1.35  # in noise edges
_CATCHING_UP, _LEAST_PROGRESS = 0.05, 0.005  # falls of the hidden errors that prolong each stage


class State(NamedTuple):
    """L is `low_rank` times S, the product of its slices' `scales`, if it has any."""

    low_rank: Expansion
    scales: tuple[Tensor, ...]
    dual: Tensor
    level: Tensor
    noise: HiddenErrors
    residual: Tensor
    slack: Tensor  # infinity once the stage is done, and its negative before


class Steps:
    """The steps of one run, on the first unfolding of a tensor in standard form."""

    def __init__(self, form: StandardForm, run: Run, seed: int) -> None:
        self._form, self._run, self._seed = form, run, seed
        self._regime = regime_for(form.shape[0], form.observed_share, form.is_table)
        self.hidden = Hidden(form, self._regime, run.precision, seed, run.held)
        self._values = form.values.flatten(2)
        # S holds only part of the noise's scales, since mostly the larger slices are the noisier.
        self._evening = torch.full_like(form.steps, 0.5)
        self._evening[:, : form.shape[0]] = self._regime.evening

    def start(self) -> State:
        form, noise, rng = self._form, self.hidden.spread(), generator(self._seed, "bases")
        zero = zero_expansion(form.values, form.ordered[: form.based_modes], rng, True)
        nothing = 0 * noise.scale
        # The gaps' own pattern must not survive before they are filled.
        level = self._regime.first_level * noise.variance / max(form.observed_share**3, 0.01)
        return State(zero, (), nothing[:, None, None], level, noise, *[nothing] * 2)

    def fitted(self, state: State) -> Tensor:
        return large_product(*state.low_rank.unfolded(state.scales))

    def anneal(self, old: State, k: int) -> State:
        """Clip the outliers and lower the level.

        S stays 1, since scales that followed errors this large would feed them.
        """
        fitted, hidden = self.fitted(old), self.hidden
        noise = hidden.noise(fitted, old.noise, evens=False)
        complete = (self._form.observed_share * hidden.kept) ** 8
        decay = self._regime.decay * complete + _DECAY_WITH_GAPS * (1 - complete)
        level, slack = _lowered(
            old.level,
            noise.variance,
            noise.share,
            noise.loss,
            old.noise.loss,
            decay,
            hidden.precision,
        )
        clip = self._run.learned(hidden.clip(noise, level), "log_width", k)
        data = self._values, hidden.others.view_as(fitted)
        dual, reflected = clipped_dual(*data, fitted, old.dual, clip, self._regime.relaxation)
        del fitted
        low_rank = self._shrunk(reflected, old, level, k, soft=True)
        change = _change(noise.errors, old.noise.errors)
        return State(low_rank, old.scales, dual, level, noise, change, slack)

    def refine(self, old: State, k: int, *, before: int, hides: bool) -> State:
        """Stay at the noise's level, and weigh the outliers away."""
        fitted, hidden, regime = self.fitted(old), self.hidden, self._regime
        noise = hidden.noise(fitted, old.noise, evens=True) if hides or not k else old.noise
        shown, kept = (hidden.others, hidden.kept) if hides else (self._form.observed, 1.0)
        level, weight = _at_noise(noise.variance, noise.scale, noise.share, kept, regime.stiffness)
        scales, width = self._scales(noise), regime.width * noise.scale
        data, dual = (self._values, shown.view_as(fitted)), old.dual if k else None
        first = noise.logs[:, : fitted.shape[1], None].exp()
        width = self._run.learned(width, "log_width", before + k)
        dual, reflected = weighed_dual(
            *data, fitted, dual, *outer(scales), first, width, weight, _MOST_WEIGHT
        )
        del fitted
        low_rank = self._shrunk(reflected, old, level, before + k, soft=False)
        slack = _stalled(noise.loss, old.noise.loss, _LEAST_PROGRESS if k >= 2 else -math.inf)
        change = _change(noise.errors, old.noise.errors)
        return State(low_rank, scales, dual, level, noise, change, slack)

    def _scales(self, noise: HiddenErrors) -> tuple[Tensor, ...]:
        return _power(noise.logs, self._evening).split(self._form.shape, 1)

    def _shrunk(self, x: Tensor, old: State, level: Tensor, k: int, soft: bool) -> Expansion:
        run, rng = self._run, generator(self._seed, "bases", 1 + k)
        x, level = x.contiguous().view(self._form.values.shape), run.learned(level, "log_level", k)
        cut = self._regime.cut * (_ANNEALING_CUT if soft else _CUT)
        if self._form.is_table and not soft:  # it has no other basis to tell noise from signal
            cut = max(cut, 1)
        ordered = self._form.ordered  # along such a mode, a faint component stands out if smooth
        return shrink(
            x, old.low_rank, level, soft, 0 if any(ordered) else cut, ordered, rng, run.held
        )


@formula
def _power(logs: Tensor, exponents: Tensor) -> Tensor:
    return (logs * exponents).exp()


@formula
def _lowered(
    level: Tensor,
    variance: Tensor,
    share: Tensor,
    loss: Tensor,
    before: Tensor,
    decay: float,
    precision: float,
) -> tuple[Tensor, Tensor]:
    last = _DEPTH * variance / share
    new = level / decay
    return new, _slack(
        ((new <= last) & (before - loss < _CATCHING_UP)) | (variance <= precision**2), level
    )


@formula
def _at_noise(
    variance: Tensor, scale: Tensor, share: Tensor, kept: float, stiffness: float
) -> tuple[Tensor, Tensor]:
    """The level, and the usual entry's weight. Coarse steps raise the scale, but not the noise."""
    weight = (1 + stiffness * (1 / (share * kept) - 1)) * (variance / scale.square()).clamp_min(0.5)
    return _UNDER_HIDDEN * variance / (share * kept), weight


@formula
def _stalled(loss: Tensor, before: Tensor, least: float) -> Tensor:
    return _slack(loss >= before - least, loss)


def _slack(done: Tensor, like: Tensor) -> Tensor:
    return (2 * done.to(like) - 1) * math.inf


@formula
def _change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).detach().abs().mean(1)
