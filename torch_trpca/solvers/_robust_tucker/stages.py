"""RobustTucker's strategy: which method to use, on how much of the tensor, at what rank."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ...tensors._checks import attainable
from ...tensors._sampling import draw_rows, generator, others, subtensor_shape
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, from_flat
from .._engine.loop import Fit, Run, choose
from .._verdict.audit import Fault, Verdict, audit
from . import dense_fit as dense
from . import fiber_fit as fiber
from .fiber_sample import ModeSample
from .slice_rescue import rescue

_FIRST_FIBERS, _FIRST_FIBERS_PER_RANK, _FIRST_ENTRIES = 512, 64, 1 << 15
_GROWTH, _FINAL_STAGE = 4, 16
# With this many observed entries per parameter, L's error is a thirtieth of the noise.
_AMPLE_REDUNDANCY = 900
_MOST_ENTRIES = 1 << 26  # in one mode's sample, or in a subtensor that estimates the rank
_SMALL = 1 << 23  # entries that are cheap to fit whole even at a low rank
_SHORT_SLICE = 64  # entries
_SHORT_STEPS, _STAGE_STEPS, _LAST_STEPS = 5, 15, 40
_LOOSE_TOLERANCE, _TIGHT_TOLERANCE = 0.25, 0.03  # see `noise_tolerance` in the fiber step
_LOW_RANK, _AFFORDABLE_RANK, _AFFORDABLE_DESIGN = 8, 32, 1024
RANK_ENTRIES, _RANK_STEPS, _RANK_TOL = 1 << 18, 60, 1e-5
_CLEAR_GAP = 2.0  # the weakest component over the noise, for a rank to count as found


def _fiber_totals(shape: Sequence[int]) -> list[int]:
    return [math.prod(others(shape, mode)) for mode in range(len(shape))]


def _design_size(rank: Sequence[int]) -> int:
    return math.prod(rank) // max(rank)


def _fiber_counts(source: Source, rank: Sequence[int], stage: int) -> list[int]:
    """How many fibers each mode samples at a stage."""
    first = max(_FIRST_FIBERS, _FIRST_FIBERS_PER_RANK * max(rank), 4 * _design_size(rank))
    wanted, ample = first * _GROWTH**stage, _AMPLE_REDUNDANCY * sum(rank)
    if stage and wanted / _GROWTH < ample / 2 < wanted:
        wanted = ample  # rather than just miss it, or pass it by far
    counts = []
    for size, total in zip(source.whole_shape, _fiber_totals(source.whole_shape)):
        count = math.ceil(max(wanted, _FIRST_ENTRIES / size) / source.observed_share)
        count = min(count, max(math.ceil(first / source.observed_share), _MOST_ENTRIES // size))
        counts.append(total if 1.5 * count >= total else count)
    return counts


def _affords_fibers(rank: Sequence[int]) -> bool:
    return max(rank) <= _AFFORDABLE_RANK and _design_size(rank) <= _AFFORDABLE_DESIGN


def affordable_rank(rank: Sequence[int]) -> tuple[int, ...]:
    """Cut a rank to what the fiber method can afford."""
    cuts = (attainable([min(r, most) for r in rank]) for most in range(_AFFORDABLE_RANK, 0, -1))
    return next(filter(_affords_fibers, cuts))


def prefers_dense(rank: Sequence[int], source: Source) -> bool:
    """Exact solves cost r² per entry, so a high rank suits them only if the sample is a sliver."""
    if max(rank) <= _LOW_RANK:
        return False
    sampled = sum(d * count for d, count in zip(source.shape, _fiber_counts(source, rank, 0)))
    return not _affords_fibers(rank) or 2 * sampled > math.prod(source.shape)


def fit_fibers(source: Source, run: Run, rank: Sequence[int], seed: int) -> Fit:
    """Fit on a sample that grows until the fit is exact, or as good as the noise allows."""

    def low_rank(state: fiber.State) -> TuckerTensor:
        return from_flat(*fiber.factors(state), source.batch_shape)

    def draw(stage: int) -> list[ModeSample]:
        rng = generator(seed, "fibers", stage)
        counts = _fiber_counts(source, rank, stage)
        return [ModeSample(source, mode, count, rng) for mode, count in enumerate(counts)]

    samples, previous, last = draw(0), None, not run.may_stop_early
    state = fiber.init(samples, rank, generator(seed, "start"))
    members = torch.ones(source.batch, dtype=torch.bool, device=source.device)
    handed_over = ~members
    affordable = source.communicator.size == 1 and math.prod(source.shape) <= (
        _SMALL if max(rank) <= _LOW_RANK else _MOST_ENTRIES
    )
    for stage in itertools.count():
        counts = _fiber_counts(source, rank, _FINAL_STAGE if last and stage else stage)
        # Short slices that are still wrong after a few steps need a rescue, not more steps.
        short = min(counts) < _SHORT_SLICE
        steps = _SHORT_STEPS if short else _LAST_STEPS if last else _STAGE_STEPS
        limit = steps if run.may_stop_early else None
        advance = partial(_fiber_step, run, samples, last)
        state = run.iterate(advance, state, low_rank, members=members, limit=limit)

        redundancy = source.observed_share / sum(r / count for r, count in zip(rank, counts))
        verdict = audit(source, low_rank(state), redundancy, seed, run.tol)
        undetermined = _has_undetermined_slice(source, samples, rank)
        verdict = _agreed(verdict.faulted(undetermined, Fault.UNOBSERVED), source)
        verdict = verdict if previous is None else choose(members, verdict, previous)
        if not run.may_stop_early or run.interrupted:
            break
        members = members & (run.iterations < run.max_iter)
        if affordable and not short:  # real data is better served by the whole tensor
            handed_over = handed_over | (members & verdict.inexact_model)
        wanted = _wants_more(verdict, previous, redundancy > 0.99 * _AMPLE_REDUNDANCY, last)
        members = members & ~handed_over & (wanted if last else wanted | ~run.settled)
        if not members.any():
            break

        state = fiber.resume(state, members)
        if source.communicator.size == 1:  # a slice's entries have to be in one place
            state = rescue(state, samples, members, generator(seed, "rescue", stage))
        previous, last = verdict, counts == _fiber_counts(source, rank, _FINAL_STAGE)
        samples = samples if last else draw(stage + 1)
    fit = Fit(low_rank(state), verdict)
    if run.may_stop_early and not run.interrupted and handed_over.any():
        return _merged(handed_over, fit_dense(source, run, rank, seed, handed_over), fit, source)
    return fit


def _agreed(verdict: Verdict, source: Source) -> Verdict:
    """One verdict from those that the processes reached on their slabs."""
    if source.communicator.size == 1:
        return verdict
    fault, noisy = source.communicator.max(torch.stack([verdict.fault, verdict.noisy.long()]))
    noise = source.communicator.geometric_mean(verdict.noise_scale, source.shape[0])
    return verdict._replace(fault=fault, noisy=noisy.bool(), noise_scale=noise)


def _fiber_step(
    run: Run, samples: list[ModeSample], last: bool, state: fiber.State, k: int
) -> fiber.State:
    # Loosen the stopping tolerance as k grows, since noise keeps the weights flickering.
    noise_tolerance = _TIGHT_TOLERANCE * (1 + k / 2) if last else _LOOSE_TOLERANCE
    return fiber.step(state, samples, noise_tolerance, run.resolution, run.factor("log_width", k))


def _merged(
    members: Tensor, chosen: Fit[TuckerTensor], other: Fit[TuckerTensor], source: Source
) -> Fit:
    core, factors = choose(members, chosen.low_rank._flat_parts(), other.low_rank._flat_parts())
    verdict = choose(members, chosen.verdict, other.verdict)
    return Fit(from_flat(core, factors, source.batch_shape), verdict)


def _wants_more(verdict: Verdict, previous: Verdict | None, ample: bool, last: bool) -> Tensor:
    """Whether another stage promises a better fit."""
    imperfect = verdict.noisy | (verdict.fault != Fault.NONE)
    if previous is None:
        return imperfect
    improving = verdict.noise_scale < 0.8 * previous.noise_scale
    if last:
        return verdict.noisy & improving
    starved = (verdict.fault == Fault.UNCERTAIN) | (verdict.fault == Fault.UNOBSERVED)
    averaging = (verdict.fault != Fault.PATTERN) & (not ample)
    return imperfect & (improving | starved | averaging)


def _has_undetermined_slice(
    source: Source, samples: list[ModeSample], rank: Sequence[int]
) -> Tensor:
    """Whether a slice that has entries has too few of them in the sample to fix its factor row."""
    undetermined = torch.zeros(source.batch, dtype=torch.bool, device=source.device)
    for mode, (sample, r) in enumerate(zip(samples, rank)):
        if sample.observed is not None:
            few = sample.across_fibers.sum(sample.counts) < min(r + 1, sample.total_fibers)
            undetermined = undetermined | (few & ~source.empty_slices[mode]).any(1)
    return undetermined


def fit_dense(
    source: Source, run: Run, rank: Sequence[int], seed: int, members: Tensor | None = None
) -> Fit:
    """Fit the whole tensor at a given rank."""
    data = dense.prepare(source, run.tol, run.resolution)
    schedule = [dense.grown([1] * len(rank), rank)]
    while schedule[-1] != tuple(rank):
        schedule.append(dense.grown(schedule[-1], rank))

    def low_rank(state: dense.State) -> TuckerTensor:
        return from_flat(*dense.factors(state, data), source.batch_shape)._padded(rank)

    def grow(state: dense.State, k: int) -> dense.State:
        state = _dense_step(run, data, seed, state, k, schedule[k])
        return state._replace(slack=state.slack - math.inf)

    state = run.iterate(
        grow, dense.init(data), low_rank, members=members, limit=len(schedule), reshapes=True
    )
    state = run.iterate(
        lambda s, k: _dense_step(run, data, seed, s, len(schedule) + k, rank),
        state,
        low_rank,
        members=members,
    )
    return _audited(source, run, low_rank(state), state, seed)


def _dense_step(
    run: Run,
    data: dense.Data,
    seed: int,
    state: dense.State,
    k: int,
    rank: Sequence[int],
    trim: bool = False,
) -> dense.State:
    rng = generator(seed, "dense", k)
    return dense.step(state, data, rank, rng, trim, run.factor("log_width", k))


def _audited(
    source: Source, run: Run, low_rank: TuckerTensor, state: dense.State, seed: int
) -> Fit:
    redundancy = source.observed_entries / state.parameters
    return Fit(low_rank, audit(source, low_rank, redundancy, seed, run.tol))


def fit_unknown_rank(source: Source, run: Run, seed: int) -> Fit:
    """Estimate the rank of one tensor on ever larger subtensors, which share it, and fit."""
    if not source.concrete:
        raise ValueError("rank=None has to look at the data, so it cannot be traced; give a rank")
    entries = RANK_ENTRIES / source.observed_share
    fit_at = cache(lambda rank: fit_fibers(source, run, rank, seed))
    while math.prod(source.shape) > 3 * entries:
        sides = subtensor_shape(source.shape, entries)
        rows = draw_rows(generator(seed, "rank"), source.shape, sides, source.device, source.cell)
        with torch.no_grad():
            part = Source(*source.subtensor(rows), batch_dims=1)
            source.require_finite()
            rank, clear = rank_of_part(part, source.shape, seed)
        entries *= 8
        if entries > _MOST_ENTRIES:
            return fit_at(affordable_rank(rank))
        if clear and not prefers_dense(rank, source):
            fit = fit_at(rank)
            missed = int(fit.verdict.fault) in (Fault.PATTERN, Fault.UNEXPLAINED_SLICES)
            if not missed or run.exhausted or fit_at.cache_info().hits:
                return fit
    state, low_rank = _grow_rank(source, run, seed)
    if prefers_dense(low_rank.rank, source) or run.exhausted:
        return _audited(source, run, low_rank, state, seed)
    return fit_at(low_rank.rank)


def rank_of_part(part: Source, shape: Sequence[int], seed: int) -> tuple[tuple[int, ...], bool]:
    """Return the rank of a subtensor, and whether it is clearly that of the whole shape."""
    state, _ = _grow_rank(part, Run(part, _RANK_TOL, _RANK_STEPS), seed)
    rank = tuple(state.core.shape[1:])
    roomy = all(3 * r <= side or side == d for r, side, d in zip(rank, part.shape, shape))
    return rank, roomy and bool(state.clearance > _CLEAR_GAP)


def _grow_rank(source: Source, run: Run, seed: int) -> tuple[dense.State, TuckerTensor]:
    """Fit a whole tensor with as many components as stand out from its noise."""
    data = dense.prepare(source, run.tol, run.resolution)

    def advance(state: dense.State, k: int) -> dense.State:
        rank = state.core.shape[1:]
        state = _dense_step(run, data, seed, state, k, dense.grown(rank, source.shape), trim=True)
        growing = any(new > 1.1 * old for new, old in zip(state.core.shape[1:], rank))
        return state._replace(slack=state.slack - math.inf) if growing else state

    def low_rank(state: dense.State) -> TuckerTensor:
        return from_flat(*dense.factors(state, data), source.batch_shape)

    state = run.iterate(
        advance,
        dense.init(data),
        low_rank,
        limit=None if run.tol is None else 3 * _RANK_STEPS,
        reshapes=True,
    )
    return state, low_rank(state)
