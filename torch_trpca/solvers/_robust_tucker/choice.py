"""RobustTucker without a rank: its own fit if the data has an exact one, else ShrinkageTucker's."""

import math
from functools import cached_property

import torch

from ...kernels._fibers import along_fibers
from ...kernels._statistics import quantile
from ...tensors._checks import attainable, parameter_count
from ...tensors._source import Source
from ...tensors._standard_form import slice_units
from .._engine.loop import Fit, Run
from .._shrinkage.fit import COPIES, Shrunk, fit_by_shrinkage
from .._verdict.audit import Fault, Verdict
from .._verdict.checks import MOST_ERROR
from .components import pruned
from .rank import LEAST_SHARE
from .sample import Stage, affordable_rank
from .search import CONTEST_STEPS, RANK_ENTRIES, run_on_part, search, subtensor_of
from .stages import Stages, TuckerModel

_TRIAL_RANK, _SAMPLED_RANK, _TRIAL_STEPS = 5, 3, 10
_AMPLE = 15  # entries for each of the trial's parameters; fewer leave its fit in doubt
_CHEAP_CORE = _TRIAL_RANK**4  # with a larger one, the trial costs more than a small tensor's search
_SPREAD_OUT = 0.35  # a median magnitude over the root mean square; half that of a Gaussian
_TIE = 2.0  # standard errors; it goes to shrinkage, which assumes less, if that has converged
_SHRINKING_STEPS = 100  # kept from the search
_PROBED_WHOLE, _PROBED_ROWS = 1 << 23, 1 << 10  # entries, and rows of a table


class Choice:
    """Runs as little of either method as it takes to tell which suits one tensor."""

    def __init__(self, source: Source, run: Run, seed: int) -> None:
        self._source, self._run, self._seed = source, run, seed
        self._stages, self._size = Stages(source, run, seed), math.prod(source.shape)
        trial = attainable([min(_TRIAL_RANK, size) for size in source.shape])
        self._trial_rank = affordable_rank(trial)
        self._overruled = Fault.NONE

    def fit(self) -> Fit:
        return self.exact_fit() or self._confirmed(self._shrunk.fit)

    @torch.no_grad()
    def _confirmed(self, fit: Fit) -> Fit:
        """To lift the exact fit's warning, a second seed has to give the same shrunken fit."""
        if self._overruled == Fault.DENSE_OUTLIERS:  # which shrinkage takes for noise
            return fit._replace(verdict=fit.verdict.faulted(fit.verdict.noisy, self._overruled))
        mild = self._overruled.severity <= Fault.UNCERTAIN.severity
        if mild or fit.verdict.fault or self._run.interrupted:
            return fit
        other = fit_by_shrinkage(self._source, run_on_part(self._source), self._seed + 1).fit
        first, second = (own.low_rank.to_dense().double() for own in (fit, other))
        apart = (first - second).square().mean() > MOST_ERROR**2 * first.var()
        return fit._replace(verdict=fit.verdict.faulted(apart, Fault.AMBIGUOUS))

    def exact_fit(self) -> Fit | None:
        """None if the data has no exact rank, and can be shrunk."""
        source, run, stages, seed = self._source, self._run, self._stages, self._seed
        if run.tol is None or not run.has_left(CONTEST_STEPS):
            return search(stages, seed)
        trial = None
        is_large = self._size > 3 * RANK_ENTRIES / source.observed_share
        ample = _AMPLE * parameter_count(self._trial_rank, source.shape)
        is_cheap = math.prod(self._trial_rank) <= _CHEAP_CORE
        if is_large or (is_cheap and source.observed_entries > ample):
            trial, beyond_doubt = self._trial(only_if_settled=not is_large)
            if trial and (run.interrupted or (beyond_doubt and not self._rejects_steps(trial))):
                return trial
        if not source.has_room(COPIES):
            return search(stages, seed)
        rows = max(source.shape)
        if rows > 4 * _PROBED_ROWS and rows**2 >= self._size:  # no sample of fibers is small
            probed = self._on_part(self._size / rows * _PROBED_ROWS).exact_fit()
            fit = probed and search(stages, seed)
            # Among many rows, those that cannot be recovered can draw the search to full rank.
            if probed and fit and fit.verdict.fault == Fault.UNDERDETERMINED:
                return stages.fit(probed.low_rank.rank)
            return fit
        if is_large and trial and trial.verdict.inexact_model and self._fades():
            return None
        with run.reserving(_SHRINKING_STEPS):
            fit, unfinished = search(stages, seed, self._fades), ~run.settled & run.exhausted
        if fit is None or run.interrupted:
            return fit
        fit = fit._replace(verdict=fit.verdict.faulted(unfinished, Fault.UNFINISHED))
        self._overruled = Fault(int(fit.verdict.fault))
        return fit if self._is_exact(fit) else None

    def _is_exact(self, fit: Fit) -> bool:
        """Where its own verdict leaves that in doubt, hidden entries decide."""
        if self._rejects_steps(fit):
            return False
        verdict = fit.verdict
        assert verdict.uncertainty is not None
        doubted = verdict.inexact_model | (verdict.fault > 0) | (verdict.uncertainty > MOST_ERROR)
        if not doubted:
            return True
        # Outliers that come in whole fibers can be predicted, which does not make them signal.
        patterned, shrunk = int(verdict.fault) == Fault.PATTERNED_OUTLIERS, self._shrunk
        needed = 0 if patterned or shrunk.fit.verdict.fault else -_TIE
        return not shrunk.lead(fit.low_rank, patterned) > needed

    @cached_property
    def _shrunk(self) -> Shrunk:
        return fit_by_shrinkage(self._source, self._run, self._seed)

    def _on_part(self, entries: float) -> "Choice":
        part = subtensor_of(self._source, entries, self._seed)
        return Choice(part, run_on_part(part), self._seed)

    def _fades(self) -> bool:
        """Whether the spectrum runs on into the noise, so that a high rank need not be sought."""
        verdict = self._probe
        return self._run.interrupted or bool(verdict.inexact_model & ~verdict.doubts)

    @cached_property
    def _probe(self) -> Verdict:
        """The shrunken fit's, or for a large tensor that of a subtensor's."""
        if self._size <= _PROBED_WHOLE:
            return self._shrunk.fit.verdict
        return self._on_part(RANK_ENTRIES / self._source.observed_share)._shrunk.fit.verdict

    @cached_property
    def _fitter(self) -> TuckerModel:
        """A trial's spare components need no fibers of their own."""
        return self._stages.fitter([min(r, _SAMPLED_RANK) for r in self._trial_rank], Stage.FIRST)

    def _trial(self, *, only_if_settled: bool) -> tuple[Fit | None, bool]:
        """A few steps with components to spare, and whether the rest fit beyond doubt."""
        fitter = self._fitter
        self._source.require_finite()
        state = fitter.polish(fitter.begin(self._trial_rank), limit=_TRIAL_STEPS)
        if only_if_settled and not (self._run.interrupted or self._run.settled):
            return None, False
        state = pruned(state, fitter.samples, LEAST_SHARE)
        verdict = fitter.audit(state)
        # A component that leaves most slices alone may be a block of outliers.
        sizes = [quantile(b.detach().abs(), 0.5) * b.shape[2] ** 0.5 for b in state.bases]
        spread_out = torch.cat(sizes, 1).amin() >= _SPREAD_OUT
        exact = self._run.settled & spread_out & ~(verdict.noisy | verdict.doubts)
        return Fit(fitter.low_rank(state), verdict), bool(exact)

    @torch.no_grad()
    def _rejects_steps(self, fit: Fit) -> bool:
        """Whether some slices have far more outliers of one step than others: on/off or coarse."""
        samples = self._fitter.samples
        if not torch.stack([(s.probe_values.diff() == 0).any() for s in samples]).any():
            return False
        scales = fit.verdict.slice_scales.split(self._source.shape, 1)
        for sample in samples:
            units = slice_units(sample.values, sample.observed)
            step = (units.step * units.is_coarse).unsqueeze(2)
            errors = (sample.values - fit.low_rank._fibers(sample.fibers)).abs()
            scale = scales[sample.mode].unsqueeze(2) * along_fibers(scales, sample.fibers)
            steps = (errors > fit.verdict.threshold * scale) & ((errors - step).abs() < step / 2)
            counts = (steps if sample.observed is None else steps & sample.observed).sum(2)
            expected = sample.counts * counts.sum() / sample.counts.sum()
            if (counts > expected + 5 * expected.sqrt() + 3).any():
                return True
        return False
