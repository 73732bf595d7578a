"""Filling a tensor in standard form: screen it, rehearse on hidden entries, and then fill."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._ridge import TILE
from ...solvers._shrinkage.gaps import Interpolation, Probes
from ...tensors._holes import hidden_like
from ...tensors._sampling import generator, others
from ...tensors._standard_form import StandardForm
from .gaussian import MOST_COLUMNS, regress
from .root import Root
from .screen import suspects
from .standard_error import ErrorModel, Evidence, importance

_OUTLIER, _GROSS = 6.0, 25.0  # standard errors
_CLEAR_GAIN = 0.95  # the share of the loss that a plan must get under to replace the one before
_BEYOND_MEANS = 0.97  # likewise, of the squared errors of the slices' means


class Plan(NamedTuple):
    root: Root
    outliers: Tensor  # that are not shown
    steps: int | None = None  # or as many as the hidden entries gain by
    rows_alone: bool = False  # whether a series' neighbouring rows say nothing


class Attempt(NamedTuple):
    plan: Plan
    evidence: Evidence  # in the root's unit

    @property
    def values(self) -> Tensor:
        return self.plan.root.undone(self.evidence.fitted[None])


class Held(NamedTuple):
    """The hidden entries that are no outliers, each of which stands for `weights` of the gaps."""

    places: Tensor
    weights: Tensor
    errors: Tensor


class Filling(NamedTuple):
    """In standard form."""

    values: Tensor
    standard_errors: Tensor
    plan: Plan
    held: Held
    beats_means: bool  # of every mode's slices


class Filler:
    """Hides some entries of one tensor like its `gaps`, and learns from them how to fill those."""

    def __init__(
        self, form: StandardForm, gaps: Tensor, seed: int, tick: Callable[[], object]
    ) -> None:
        self._form, self._values, self._tick = form, form.values.float(), tick
        self._suspects = suspects(form, self._values, seed, tick)
        axes = [1] if form.is_table else list(range(len(form.shape)))
        hidden = hidden_like(gaps[0], form.observed[0], axes, generator(seed, "holes"))
        self._shown, self._places = form.observed & ~hidden, hidden.flatten().nonzero()[:, 0]
        self._weights = importance(gaps[0], form.observed[0], hidden, form.ordered)
        self._has_gaussian = form.is_table and 1 < form.shape[0] <= MOST_COLUMNS

    def fill(self, order_is_presumed: bool) -> Filling:
        """An order that the data did not show, as a time axis may not, has to earn its place."""
        rehearsal = self._rehearsal()
        if order_is_presumed and self._has_gaussian:
            alone = rehearsal.plan._replace(rows_alone=True)
            rehearsal = self._better(self._attempt(alone, self._shown), rehearsal)
        plan, model, held = rehearsal.plan, self._error_model(rehearsal), self._held(rehearsal)
        del rehearsal
        final = self._attempt(plan, self._form.observed)
        deviations = plan.root.deviation(
            final.evidence.fitted[None], model.standard_errors(final.evidence)
        )
        return Filling(final.values, deviations, plan, held, self._beats_means(held, plan))

    def _rehearsal(self) -> Attempt:
        """The best of a few plans. Each has to be clearly better than the one that it changes."""
        form, values, doubted = self._form, self._values, self._suspects
        plain = Plan(Root.identity(values), doubted)
        root = Root.evening(values, form.observed & ~doubted, form.has_columns_first)
        best = self._attempt(plain if root.is_slight else Plan(root, doubted), self._shown)
        if not root.is_slight:
            best = self._better(best, self._attempt(plain, self._shown))
        surprise = (best.plan.root.of(values) - best.evidence.fitted).abs_()
        surprise /= self._error_model(best).standard_errors(best.evidence)
        outliers, gross = (doubted & (surprise > bar) for bar in (_OUTLIER, _GROSS))
        del surprise
        if doubted.any():  # true peaks may be what was doubted, and their like among the gaps
            best = self._better(
                best, self._attempt(best.plan._replace(outliers=gross), self._shown)
            )
        if best.plan.outliers is doubted:
            best = best._replace(plan=best.plan._replace(outliers=outliers))
        return best

    def _better(self, best: Attempt, other: Attempt) -> Attempt:
        weights = self._weights * ~other.plan.outliers.take(self._places)
        old, new = ((self._errors(own).abs() ** 1.5) @ weights for own in (best, other))
        return other if new < _CLEAR_GAIN * old else best

    def _attempt(self, plan: Plan, shown: Tensor) -> Attempt:
        form, shown = self._form, shown & ~plan.outliers
        values = plan.root.of(self._values)
        fit = Interpolation(values, shown, self._tick)
        probes = Probes(self._places, self._weights * ~plan.outliers.take(self._places))
        steps = fit.anneal(form.ordered, form.based_modes, plan.steps or probes)
        if sum(o and size >= 2 * TILE for o, size in zip(form.ordered, form.shape)) >= 2:
            whole = fit.fitted  # tiles follow local detail, and the whole reaches across holes
            fit.refine_in_tiles(form.ordered)
            fit.fitted.lerp_(whole, 0.5)
        least = None
        if self._has_gaussian:
            least = regress(fit.fitted[0], values[0], shown[0], form.ordered[1], plan.rows_alone)
        evidence = Evidence(fit.fitted[0], fit.dual[0], shown[0], form.ordered, least)
        return Attempt(plan._replace(steps=steps), evidence)

    def _errors(self, attempt: Attempt) -> Tensor:
        return (self._values - attempt.values).take(self._places)

    def _held(self, attempt: Attempt) -> Held:
        kept = ~attempt.plan.outliers.take(self._places)
        return Held(self._places[kept], self._weights[kept], self._errors(attempt)[kept])

    def _error_model(self, attempt: Attempt) -> ErrorModel:
        places, weights, _ = self._held(attempt)
        errors = (attempt.plan.root.of(self._values) - attempt.evidence.fitted).take(places)
        return ErrorModel(attempt.evidence, places, errors, weights)

    def _beats_means(self, held: Held, plan: Plan) -> bool:
        values, shown, weights, losses = (
            self._values,
            self._shown & ~plan.outliers,
            held.weights,
            [],
        )
        for axis in range(1, values.ndim):
            rest = others(range(values.ndim), axis)
            means = (values * shown).sum(rest, True) / shown.sum(rest, True).clamp_min(1)
            losses.append((values - means).take(held.places).square() @ weights)
        least = torch.stack(losses).amin()
        return bool((held.errors.square() @ weights < _BEYOND_MEANS * least) | (least == 0))
