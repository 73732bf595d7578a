"""RobustTucker on sampled fibers: reweighted least squares, as pure functions of tensors."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.communicator import Communicator
from ..._runtime.fusion import fusable, fused_spans
from ...kernels import fold, mode_product
from ...kernels._batches import per_member
from ...kernels._fibers import fiber_coefficients, take_columns
from ...kernels._linalg import (
    largest_entries,
    orthonormal_rows,
    row_pairs,
    solve_positive,
    whitener,
)
from ...kernels._products import minus_product
from ...kernels._statistics import kth_smallest, subsample, typical_magnitude
from ...kernels._weights import (
    FIRST_WIDTH,
    GAUSSIAN_LOW_QUANTILE,
    LOW_QUANTILE,
    best_width,
    biweight,
)
from ...tensors._sampling import draw_normal, others
from .fiber_sample import ModeSample

_POWER_ITERATIONS = 2
_FLOOR_DECAY, _BLIND_FLOOR_DECAY = 0.01, 0.4
_WIDTH_TOLERANCE, _WIDTH_CANDIDATES = 1.25, 6
_BLIND = 10.0  # a change of this many widths shows that the spread missed the error
_LAGGING, _LAGGING_WIDTH = 3.0, 10.0
_CORE_STEPS = 2
_DAMPING = 1e-5
_LEAST_PROGRESS = 5e-3  # per step, as a share of the noise


class State(NamedTuple):
    """L in multiples of `unit`, and what the next step needs to weigh the residuals."""

    core: Tensor
    bases: tuple[Tensor, ...]  # the factors transposed, with orthonormal rows: (b, r_i, d_i)
    floors: tuple[Tensor, ...]  # each slice's least width, (b, d_i); it falls as the slice settles
    change: Tensor
    residual: Tensor
    slack: Tensor
    unit: Tensor


def init(samples: Sequence[ModeSample], rank: Sequence[int], rng: np.random.Generator) -> State:
    """Start from each mode's leading subspace, with gross outliers weighted away, and L = 0."""
    unit, largest = typical_magnitude([sample.values for sample in samples])
    communicator, own_size = samples[0].communicator, samples[0].values.shape[1]
    unit, largest = (
        communicator.geometric_mean(unit, own_size * (largest > 0)),
        communicator.max(largest),
    )
    width = (2 * largest / unit).clamp(2, FIRST_WIDTH)
    inverse = (width * unit).reciprocal().view(-1, 1, 1)
    bases = []
    for sample, r in zip(samples, rank):
        _, kept = biweight(sample.values * inverse, None)
        slices, fibers = sample.across_slices, sample.across_fibers
        basis = draw_normal(rng, (r, sample.size), unit)[:, : kept.shape[1]]
        for _ in range(_POWER_ITERATIONS):
            right = orthonormal_rows(slices.sum(basis @ kept), fibers)
            basis = orthonormal_rows(fibers.sum(torch.bmm(right, kept.mT)), slices)
        bases.append(basis)
    floors = tuple(width.unsqueeze(1).expand(-1, basis.shape[2]) for basis in bases)
    core = unit.new_zeros((len(unit), *rank))
    none = torch.zeros_like(unit)
    return State(core, tuple(bases), floors, none, none + 1, none, unit)


def resume(state: State, members: Tensor) -> State:
    """Forget the last change, which says nothing about the rate of progress on a new sample."""
    return state._replace(change=state.change.masked_fill(members, 0))


def factors(state: State) -> tuple[Tensor, list[Tensor]]:
    """Return L's core and factors in X's unit."""
    core = state.core * per_member(state.unit, state.core)
    return core, [basis.mT.contiguous() for basis in state.bases]


def step(
    state: State,
    samples: Sequence[ModeSample],
    noise_tolerance: float,
    resolution: float,
    width_scale: Tensor | None,
) -> State:
    """Refit the core, then each factor in turn, with weights from the latest residuals.

    A change of under `noise_tolerance` times the fit's statistical error counts as none. No width
    falls much under `resolution`, and each is multiplied by `width_scale`.
    """
    core, bases, unit = state.core, list(state.bases), state.unit
    least = max(resolution / _LAGGING_WIDTH, torch.finfo(unit.dtype).eps)
    communicator, shape = samples[0].communicator, [sample.size for sample in samples]
    first = int(communicator.size > 1)  # the core's fibers must each be whole on one process
    lead = first + core_mode(core.shape[1 + first :], shape[first:])
    coefficients = fiber_coefficients(core, bases, samples[lead].fibers)
    lead_spread, probed = _spread(samples[lead], bases[lead], coefficients, unit, least)
    multiple = best_width(
        subsample(probed / lead_spread.unsqueeze(2), 1024), _WIDTH_TOLERANCE, _WIDTH_CANDIDATES
    )
    multiple = communicator.geometric_mean(multiple, probed.shape[2]).unsqueeze(1)
    scale = 1.0 if width_scale is None else width_scale
    width = torch.maximum(_width(lead_spread, multiple) * scale, state.floors[lead])
    core = core + _core_change(samples[lead], bases, coefficients, width, unit)

    floors, measures = [], []
    for mode, (sample, floor) in enumerate(zip(samples, state.floors)):
        basis, slices = bases[mode], sample.across_slices
        coefficients = fiber_coefficients(core, bases, sample.fibers)
        spread = (
            lead_spread if mode == lead else _spread(sample, basis, coefficients, unit, least)[0]
        )
        natural = _width(spread, multiple) * scale
        transform = whitener(
            coefficients.double(), core.dtype, communicator=sample.across_fibers
        ).to(core.dtype)
        design = torch.bmm(transform, coefficients)
        change = _row_changes(
            sample, basis, coefficients, design, torch.maximum(natural, floor), unit
        )
        moved = torch.baddbmm(basis, transform.mT, change)
        core, bases[mode] = with_factor(core, moved, mode, slices)
        with torch.no_grad():
            # Within the old span, the core and each factor pull toward their own samples for ever.
            turn = torch.baddbmm(change, slices.sum(torch.bmm(change, basis.mT)), basis, alpha=-1)
            # While the floor still holds the width up, outliers under it have yet to be removed.
            waiting = (floor - natural).clamp_min_(0).mean(1).mul_(1e-2)
            entries = sample.values.shape[1] * sample.total_fibers
            moved_by = torch.maximum(vector_norm(turn, dim=(1, 2)).div_(entries**0.5), waiting)
            averaging = (change[0].numel() / (entries * sample.share)) ** 0.5
            error = spread.mean(1) * max(noise_tolerance * averaging, _LEAST_PROGRESS)
            measures.append(torch.stack([moved_by, error]))
        max_update = largest_entries(change, design)
        # Where many entries are exactly zero the spread misses the error, so descend gently.
        blind = max_update > _BLIND * natural
        lower = torch.where(blind, floor * _BLIND_FLOOR_DECAY, floor * _FLOOR_DECAY)
        floors.append(max_update.clamp(lower, floor))
    with torch.no_grad():
        size = vector_norm(core.flatten(1), dim=1) / math.prod(shape) ** 0.5
        change, error = communicator.max(torch.stack(measures).amax(0) / size.clamp_min(1e-6))
        # What remains is about the next change, if progress keeps its rate.
        rate = (2 * change / state.change).nan_to_num(1.0).clamp(0.2, 1)
        # And while progress is fast, what looks like noise may be the fit's own error.
        slack = error * rate**3 / GAUSSIAN_LOW_QUANTILE
    return State(core, tuple(bases), tuple(floors), change, change * rate, slack, unit)


def with_factor(
    core: Tensor, factor: Tensor, mode: int, communicator: Communicator
) -> tuple[Tensor, Tensor]:
    """Return an equivalent core and basis for a mode's new factor, `(b, r, d)`."""
    basis = orthonormal_rows(factor, communicator)
    return mode_product(
        core, communicator.sum(torch.bmm(basis, factor.mT)), mode, batch_dims=1
    ), basis


def core_mode(rank: Sequence[int], shape: Sequence[int]) -> int:
    """The mode whose fibers fit the core: it needs the fewest, and has the most entries in them."""
    return max(range(len(rank)), key=lambda mode: (rank[mode], shape[mode]))


def _spread(
    sample: ModeSample, basis: Tensor, coefficients: Tensor, unit: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """Return a low quantile of each slice's |residual|, and the magnitudes it was taken from.

    With one scale for all, the largest slices, whose errors are the largest too, would have all
    their entries rejected. The median slice sets a floor for the rest.
    """
    magnitudes = (
        (sample.probe / unit.view(-1, 1, 1)).sub_(sample.on_probe(basis, coefficients)).abs_()
    )
    count = magnitudes.shape[2]
    matched = min(math.ceil(basis.shape[1] * sample.probe_share), count - 1)  # by any fit
    share = LOW_QUANTILE + (1 - LOW_QUANTILE) * matched / count
    if count < 64:
        spread = kth_smallest(magnitudes, min(count, math.ceil(share * count)))
    else:  # the minima of groups of four hold nearly the same information, at a quarter of the cost
        minima = magnitudes[:, :, : count // 4 * 4].unflatten(2, (4, -1)).amin(2)
        spread = kth_smallest(minima, math.ceil((1 - (1 - share) ** 4) * (count // 4)))
    spread = sample.across_fibers.geometric_mean(
        spread, count if sample.observed is None else sample.counts
    )
    typical = kth_smallest(spread, (spread.shape[1] + 1) // 2).clamp_min(least)
    typical = sample.across_slices.geometric_mean(typical, spread.shape[1])
    return torch.maximum(spread, typical.unsqueeze(1)), magnitudes


def _width(spread: Tensor, multiple: Tensor) -> Tensor:
    """A slice that lags far behind still has outliers to shed, so it gets a narrow width."""
    usual = torch.minimum(spread, _LAGGING * spread.amin(1, keepdim=True))
    return torch.maximum(usual * multiple, spread * multiple.clamp_max(_LAGGING_WIDTH))


def _weighted_blocks(
    sample: ModeSample, basis: Tensor, coefficients: Tensor, width: Tensor, unit: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield slices' range, weights and weighted residuals in units of the width, block by block."""
    batch, size, count = sample.values.shape
    factor = (basis / width.unsqueeze(1)).mT
    inverse = (
        (width * unit.unsqueeze(1))
        .clamp_min(torch.finfo(unit.dtype).tiny)
        .reciprocal()
        .unsqueeze(2)
    )
    for run in fused_spans(size, batch * count, basis.device):
        observed = None if sample.observed is None else sample.observed[:, run]
        block = sample.values[:, run], inverse[:, run], factor[:, run]
        yield run, *_weigh(*block, coefficients, observed)


@fusable(dynamic=True)
def _weigh(
    values: Tensor, inverse: Tensor, factor: Tensor, coefficients: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor]:
    return biweight(minus_product(values * inverse, factor, coefficients, overwrite=True), observed)


def _row_changes(
    sample: ModeSample,
    basis: Tensor,
    coefficients: Tensor,
    design: Tensor,
    width: Tensor,
    unit: Tensor,
) -> Tensor:
    """Solve each slice's weighted regression of its residuals on the orthonormal design."""
    batch, rank, _ = design.shape
    pairs = row_pairs(design)
    grams, targets = [], []
    for _, weights, influence in _weighted_blocks(sample, basis, coefficients, width, unit):
        grams.append(torch.bmm(pairs, weights.mT))
        targets.append(torch.bmm(design, influence.mT))
    damping = torch.eye(rank, dtype=design.dtype, device=design.device).unsqueeze(2)
    gram = torch.cat(grams, 2).view(batch, rank, rank, -1)
    target = torch.cat(targets, 2) * width.unsqueeze(1)
    if sample.across_fibers.size > 1:
        gram, target = _summed_systems(gram, target, sample.across_fibers)
    return solve_positive(
        gram.add(damping, alpha=_DAMPING * sample.share), target.unsqueeze(2)
    ).squeeze(2)


def _summed_systems(
    gram: Tensor, target: Tensor, communicator: Communicator
) -> tuple[Tensor, Tensor]:
    """Add up the processes' normal equations, sending one triangle of each matrix."""
    rank = target.shape[1]
    i, j = torch.tril_indices(rank, rank, device=gram.device)
    total = communicator.sum(torch.cat([target, gram[:, i, j]], 1))
    gram[:, i, j] = gram[:, j, i] = total[:, rank:]
    return gram, total[:, :rank]


def _core_change(
    sample: ModeSample, bases: Sequence[Tensor], coefficients: Tensor, width: Tensor, unit: Tensor
) -> Tensor:
    """Solve the core's weighted least squares by preconditioned conjugate gradients.

    One pass reduces each fiber to an r × r system, so the iterations never touch the data.
    """
    mode, communicator = sample.fibers.mode, sample.across_fibers
    basis = bases[mode]
    batch, rank, _ = basis.shape
    pairs, scaled = row_pairs(basis), basis * width.unsqueeze(1)
    grams = targets = unit.new_zeros(())
    for run, weights, influence in _weighted_blocks(sample, basis, coefficients, width, unit):
        grams = grams + torch.bmm(pairs[:, :, run], weights)
        targets = targets + torch.bmm(scaled[:, :, run], influence)
    grams = grams.view(batch, rank, rank, -1)

    rows = [take_columns(b, p) for b, p in zip(others(bases, mode), sample.fibers.positions)]
    design = rows[0]
    for row in rows[1:]:
        design = (design.unsqueeze(2) * row.unsqueeze(1)).flatten(1, 2)
    strength = grams.diagonal(dim1=1, dim2=2).mean(2).unsqueeze(1).clamp_min(1e-30).sqrt()
    transform = whitener((design * strength).double(), unit.dtype, 1e-6, communicator).to(
        unit.dtype
    )
    design = torch.bmm(transform, design)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True).clamp_min(1e-30)

    direction = remainder = communicator.sum(torch.bmm(targets, design.mT))
    size = inner(remainder, remainder)
    change = torch.zeros_like(direction)
    for _ in range(_CORE_STEPS):
        image = torch.bmm((grams * torch.bmm(direction, design).unsqueeze(1)).sum(2), design.mT)
        image = communicator.sum(image).add(direction, alpha=_DAMPING)
        length = size / inner(direction, image)
        change = torch.addcmul(change, length, direction)
        remainder = torch.addcmul(remainder, length, image, value=-1)
        previous, size = size, inner(remainder, remainder)
        direction = torch.addcmul(remainder, size / previous, direction)
    return fold(torch.bmm(change, transform), mode, [b.shape[1] for b in bases])
