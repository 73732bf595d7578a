"""How much of a tensor to search for its rank."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import torch

from ...tensors._sampling import draw_rows, generator, subtensor_shape
from ...tensors._source import Source
from .._engine.loop import Fit, Run
from .._verdict.audit import Fault
from .rank import fit_any_rank
from .sample import MOST_ENTRIES, affordable_rank, can_sample
from .stages import Stages

RANK_ENTRIES, _RANK_TOL, _RANK_STEPS = 1 << 18, 1e-5, 500
CONTEST_STEPS = 200  # what a first fit and its rivals may take
_UNDERFITTED = (Fault.PATTERN, Fault.UNEXPLAINED_SLICES, Fault.PATTERNED_OUTLIERS)


def search(stages: Stages, seed: int, is_futile: Callable[[], bool] = bool) -> Fit | None:
    """Estimate the rank of one tensor, and fit. A rank that would fit any data is a fault."""
    fit = _fit_on_growing_parts(stages, seed, is_futile)
    if fit is None or fit.low_rank._parameter_count() < stages.source.observed_entries:
        return fit
    everywhere = torch.ones_like(fit.verdict.noisy)
    return fit._replace(verdict=fit.verdict.faulted(everywhere, Fault.UNDERDETERMINED))


def _fit_on_growing_parts(stages: Stages, seed: int, is_futile: Callable[[], bool]) -> Fit | None:
    """Subtensors share the whole's rank, if they are large enough."""
    source, run = stages.source, stages.run
    entries, fit_at = RANK_ENTRIES / source.observed_share, cache(stages.fit)
    while math.prod(source.shape) > 3 * entries or run.tol is None:
        part = subtensor_of(source, entries, seed)
        found = rank_of_part(part, source.shape, seed, is_futile)
        if found is None:
            return None
        rank, clear = found
        entries *= 8
        if entries > MOST_ENTRIES:
            return fit_at(affordable_rank(rank))
        if part.shape == source.shape or (clear and run.tol is None):
            return fit_at(rank)
        if clear:
            fit = fit_at(rank)
            missed = int(fit.verdict.fault) in _UNDERFITTED
            if not missed or run.exhausted or fit_at.cache_info().hits:
                return fit
    return fit_any_rank(stages, is_futile)


@torch.no_grad()
def subtensor_of(source: Source, entries: float, seed: int) -> Source:
    sides = subtensor_shape(source.shape, entries)
    rows = draw_rows(generator(seed, "rank"), source.shape, sides, source.device, source.cell)
    part = Source(*source.subtensor(rows), batch_dims=1)
    source.require_finite()
    return part


def rank_of_part(
    part: Source, shape: Sequence[int], seed: int, is_futile: Callable[[], bool] = bool
) -> tuple[tuple[int, ...], bool] | None:
    """Return a subtensor's rank, and whether it can be that of the whole shape."""
    found = fit_any_rank(Stages(part, run_on_part(part), seed), is_futile)
    if found is None:
        return None
    rank = found.low_rank.rank
    roomy = all(3 * r <= side or side == d for r, side, d in zip(rank, part.shape, shape))
    return rank, roomy and can_sample(rank)


def require_concrete(source: Source) -> None:
    if not source.concrete:
        raise ValueError("rank=None has to look at the data, so it cannot be traced; give a rank")


def run_on_part(part: Source) -> Run:
    return Run(part, _RANK_TOL, _RANK_STEPS)
