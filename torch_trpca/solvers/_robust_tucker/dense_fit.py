"""RobustTucker on a whole tensor, for high or unknown ranks, as pure functions of tensors.

A step fills the missing and rejected entries in from L, takes one sweep of higher-order
orthogonal iteration, and drops what lies within the noise. The rank starts at 1 and grows by half
at each step, so that outliers are rejected before the model is flexible enough to absorb them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import empty
from ..._runtime.fusion import fusable, fused_spans
from ..._runtime.tracing import can_write_in_place
from ...kernels import mode_product, multi_mode_product, unfold
from ...kernels._batches import per_member
from ...kernels._statistics import quantile, subsample, typical_magnitude
from ...kernels._subspace import leading_vectors
from ...kernels._weights import FIRST_WIDTH, LOW_QUANTILE, best_width, biweight
from ...tensors._checks import attainable
from ...tensors._sampling import draw_normal, others
from ...tensors._source import Source

_COPIES = 10  # of the tensor, at the peak
_PROBE = 1 << 12
_FLOOR_DECAY, _ADMISSION_DECAY = 0.3, 0.5
# What a high-rank model has yet to learn looks like a heavy tail, so lean toward wide weights.
_WIDTH_TOLERANCE, _WIDTH_CANDIDATES = 3.0, 8
# Slices are scaled to about equal noise; otherwise the noisiest would be interpolated. The power
# is under 1 because errors count in the data's own unit.
_SCALE_POWER = 0.7
# A slice that happens to fit would otherwise gain weight, fit better, and crowd out the rest.
_LEAST_SCALE, _MOST_SCALE = 0.4, 100.0
_SCALE_FREEZE = 0.1  # beyond this many parameters per entry, small residuals mean overfitting
_EDGE_MARGIN = 1.05
_CORE_SHRINKAGE = 2.0
_STABLE_SHARE = 0.55  # of the weight, above which a step of 1 / share cannot diverge
# A change under this share of the fit's statistical error counts as none. With many parameters
# the noise shows that error too, and once it is level, further steps only fit the noise.
_NOISE_TOLERANCE, _LEVEL_TOLERANCE, _LEVEL_NOISE = 0.25, 0.75, 0.96


class Data(NamedTuple):
    values: Tensor  # (b, *shape), in multiples of `unit`
    observed: Tensor | None
    unit: Tensor
    probe: Tensor  # flat positions of some non-zero entries, (b, n)
    probe_slices: Sequence[Tensor]  # the same, as an index in each mode
    mostly_zero: Tensor  # if so, L may well be 0
    resolution: float  # components under this share of L are not kept
    least_spread: float
    fixed_steps: bool


class State(NamedTuple):
    """L is `core ×_i (scales[i] * bases[i])`, whose spare trailing columns explore for more."""

    core: Tensor
    bases: tuple[Tensor, ...]
    scales: tuple[Tensor, ...]
    fitted: Tensor
    change: Tensor
    floor: Tensor  # the least width; it falls at each step
    admission: Tensor  # the least share of L that a component must have; it falls too
    noise: Tensor
    parameters: Tensor
    clearance: Tensor  # how far the weakest component kept stands above the noise
    residual: Tensor
    slack: Tensor


class Weighed(NamedTuple):
    error: Tensor  # X − L times the weights
    weights: list[Tensor]  # summed in each slice of each mode
    influence: list[Tensor]  # their magnitudes, summed likewise
    squares: Tensor  # the last change's plain and weighted sums of squares, (2, b)


def prepare(source: Source, tol: float | None, least_width: float) -> Data:
    values, observed = source.whole(_COPIES)
    source.require_finite()
    unit, _ = typical_magnitude([values])
    batch, count = len(values), values[0].numel()
    # Missing entries read as 0. True zeros are left out too: they fit at once, and hide the error.
    seen = values.reshape(batch, -1).ne(0).cumsum(1)
    spaced = subsample(torch.arange(count, device=values.device).unsqueeze(0), _PROBE)
    probe = torch.searchsorted(seen, spaced * seen[:, -1:] // count + 1).clamp_max(count - 1)
    mostly_zero = seen[:, -1] < source.observed_share * count / 2
    observed = None if observed is None else observed.to(values.dtype)
    resolution = max(10 * (tol or 0), least_width / 10, 100 * torch.finfo(values.dtype).eps)
    scaled = (values / per_member(unit, values)).contiguous()
    least_spread = max(least_width / 10, torch.finfo(values.dtype).eps)
    shape = source.shape
    slices = [probe // math.prod(shape[mode + 1 :]) % size for mode, size in enumerate(shape)]
    resolution, fixed_steps = min(resolution, 1e-2), tol is None
    return Data(
        scaled, observed, unit, probe, slices, mostly_zero, resolution, least_spread, fixed_steps
    )


def init(data: Data) -> State:
    batch, *shape = data.values.shape
    zeros, nothing = torch.zeros_like(data.values), torch.zeros_like(data.unit)
    return State(
        core=zeros.new_zeros((batch, *[1] * len(shape))),
        bases=tuple(zeros.new_full((batch, size, 1), size**-0.5) for size in shape),
        scales=tuple(zeros.new_ones((batch, size)) for size in shape),
        fitted=zeros,
        change=torch.ones_like(zeros),
        floor=(2 * data.values.abs().flatten(1).amax(1)).clamp(2, FIRST_WIDTH),
        admission=nothing + _ADMISSION_DECAY,
        noise=nothing + math.inf,
        parameters=nothing,
        clearance=nothing,
        residual=nothing + 1,
        slack=nothing,
    )


def grown(rank: Sequence[int], limit: Sequence[int]) -> tuple[int, ...]:
    return attainable([min(most, r + max(3, r // 2)) for r, most in zip(rank, limit)])


def step(
    state: State,
    data: Data,
    rank: Sequence[int],
    rng: np.random.Generator,
    trim: bool,
    width_scale: Tensor | None,
) -> State:
    """Refit with `rank` components per mode. With `trim`, cut the core to those that were kept."""
    values = data.values
    batch, entries = len(values), values[0].numel()
    probed = [t.reshape(batch, -1).gather(1, data.probe) for t in (values, state.fitted)]
    misses = (probed[0] - probed[1]).abs()
    for scale, places in zip(state.scales, data.probe_slices):
        misses = misses / scale.gather(1, places)
    spread = quantile(misses, LOW_QUANTILE).clamp_min(data.least_spread)
    resolved = spread > data.least_spread
    natural = spread * best_width(misses / spread.unsqueeze(1), _WIDTH_TOLERANCE, _WIDTH_CANDIDATES)
    natural = natural if width_scale is None else natural * width_scale
    weighted, weights, influence, (squares, seen) = _weighed(
        state, data, torch.maximum(natural, state.floor)
    )
    share = weights[0].sum(1).clamp_min(1) / entries
    # The Barzilai–Borwein length makes up for the entries that have no weight.
    gain = torch.minimum((squares + 1e-30) / (seen + 1e-30), 1 / share)
    if data.fixed_steps:  # that length is chaotic, so it has no useful derivative
        gain = torch.where(share > _STABLE_SHARE, 1 / share, gain)
    gain = per_member(gain.nan_to_num(1.0), values)
    used = state.parameters / (share * entries)
    scales = _rebalanced(state.scales, weights, influence, (used < _SCALE_FREEZE) & resolved)
    inverse = _outer([scale.reciprocal() for scale in scales])
    correction = weighted.mul_(inverse)
    noise = gain.flatten() * _norm(correction) / entries**0.5 / (1 - used.clamp_max(0.7))
    target = correction.mul_(gain) if can_write_in_place(correction, gain) else correction * gain
    target = target.addcmul_(state.fitted, inverse)

    bases = [
        _extended(basis * (old / new).unsqueeze(2), r, rng)
        for basis, old, new, r in zip(state.bases, state.scales, scales, rank)
    ]
    core, bases = _sweep(target, bases)
    flags, clearance, pending = _admitted(core, data, noise, state.admission)
    core, kept, parameters = _denoised(core, values.shape[1:], flags, noise)
    if trim:
        sizes = attainable([max(1, int(count.max())) for count in kept])
        core = core[(slice(None), *map(slice, sizes))]
    fitted = multi_mode_product(core, _factors(core, bases, scales), batch_dims=1)

    change = (fitted - state.fitted).mul_(inverse)
    with torch.no_grad():
        size = _norm(core).clamp_min(1e-6)
        # While the floor still holds the width up, outliers under it have yet to be removed.
        waiting = (state.floor - natural).clamp_min(0) * (1e-2 * entries**0.5)
        residual = torch.maximum(_norm(change), waiting) / size
        # Falling noise uncovers components, however little L moved.
        pending = pending | (
            (noise < 0.9 * state.noise) & (noise * entries**0.5 > data.resolution * size)
        )
        level = (used > _SCALE_FREEZE) & (noise > _LEVEL_NOISE * state.noise)
        noise_tolerance = torch.full_like(noise, _NOISE_TOLERANCE).masked_fill(
            level, _LEVEL_TOLERANCE
        )
        slack = (noise_tolerance * noise * parameters.sqrt() / size).masked_fill(pending, -math.inf)
    floor = state.floor * _FLOOR_DECAY
    admission = state.admission * _ADMISSION_DECAY
    return State(
        core,
        tuple(bases),
        scales,
        fitted,
        change,
        floor,
        admission,
        noise,
        parameters,
        clearance,
        residual,
        slack,
    )


def _weighed(state: State, data: Data, width: Tensor) -> Weighed:
    """Weigh X − L in runs of the first mode's slices, so that the weights stay in the cache."""
    values, (first, *rest) = data.values, [scale.reciprocal() for scale in state.scales]
    first = (first / width.unsqueeze(1)).view(*first.shape, *[1] * len(rest))
    inner = _outer(rest).unsqueeze(1)

    def weigh(run: slice) -> Weighed:
        observed = None if data.observed is None else data.observed[:, run]
        blocks = values[:, run], state.fitted[:, run], state.change[:, run], first[:, run]
        return _weigh(*blocks, inner, observed)

    runs = fused_spans(values.shape[1], inner.numel(), values.device)
    if len(runs) == 1 or not can_write_in_place(values, state.fitted, first):
        return weigh(slice(None))
    error, sums = empty(values.shape, values.dtype, values.device), []
    for run in runs:
        error[:, run], *block_sums = weigh(run)
        sums.append(block_sums)

    def joined(blocks: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        own, *shared = zip(*blocks)
        return [torch.cat(own, 1), *(torch.stack(parts).sum(0) for parts in shared)]

    weights, influence, squares = zip(*sums)
    return Weighed(error, joined(weights), joined(influence), torch.stack(squares).sum(0))


@fusable(dynamic=True)
def _weigh(
    values: Tensor,
    fitted: Tensor,
    change: Tensor,
    first: Tensor,
    inner: Tensor,
    observed: Tensor | None,
) -> Weighed:
    error = values - fitted
    weights, influence = biweight((error * inner).mul_(first), observed)
    squares = change.square().flatten(1)
    sums = torch.stack([squares.sum(1), (squares * weights.flatten(1)).sum(1)])
    return Weighed(error * weights, _slice_sums(weights), _slice_sums(influence.abs()), sums)


def factors(state: State, data: Data) -> tuple[Tensor, list[Tensor]]:
    """Return L's core and factors in X's unit."""
    core = state.core * per_member(data.unit, state.core)
    return core, _factors(core, state.bases, state.scales)


def _factors(core: Tensor, bases: Sequence[Tensor], scales: Sequence[Tensor]) -> list[Tensor]:
    return [b[:, :, :r] * s.unsqueeze(2) for b, s, r in zip(bases, scales, core.shape[1:])]


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.linalg.vector_norm(x, dim=-1).flatten(1), dim=1)


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    """Each member's outer product of `(b, d_i)` vectors."""
    product = vectors[-1]
    for vector in reversed(vectors[:-1]):
        product = vector.view(*vector.shape, *[1] * (product.ndim - 1)) * product.unsqueeze(1)
    return product


def _slice_sums(x: Tensor) -> list[Tensor]:
    """Sum each slice of each mode, `(b, d_i)`, in two passes over x."""
    sums = []
    while x.ndim > 2:
        sums.append(x.flatten(2).sum(2))
        x = x.sum(1)
    return [*sums, x]


def _rebalanced(
    scales: Sequence[Tensor],
    weights: Sequence[Tensor],
    influence: Sequence[Tensor],
    members: Tensor,
) -> tuple[Tensor, ...]:
    """Move each slice's scale toward a power of its inliers' mean residual."""
    balanced = []
    for scale, total, count in zip(scales, influence, weights):
        mean = (total.sum(1, True) / count.sum(1, True).clamp_min(1e-6)).clamp_min(1e-12)
        excess = (
            (total / mean + 5) / (count + 5)
        ).log()  # five typical entries steady a thin slice
        goal = _SCALE_POWER * (scale.log() + excess)
        goal = (goal - quantile(goal, 0.5).unsqueeze(1)).exp().clamp(_LEAST_SCALE, _MOST_SCALE)
        balanced.append(torch.where(members.unsqueeze(1), goal, scale))
    return tuple(balanced)


def _extended(basis: Tensor, rank: int, rng: np.random.Generator) -> Tensor:
    """Orthonormalise a basis, cut or topped up with random columns to `rank`."""
    batch, size, known = basis.shape
    fresh = draw_normal(rng, (size, max(0, rank - known)), basis)
    return torch.linalg.qr(torch.cat([basis[:, :, :rank], fresh.expand(batch, -1, -1)], 2)).Q


def _sweep(target: Tensor, bases: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Update each basis from the target projected on all the others; return the core too."""
    for mode, basis in enumerate(bases):
        # A square basis only rotates the columns, which leaves the singular vectors as they are.
        later = [b if m > mode and b.shape[2] < b.shape[1] else None for m, b in enumerate(bases)]
        projected = multi_mode_product(target, later, transpose=True, batch_dims=1)
        bases[mode] = leading_vectors(unfold(projected, mode, batch_dims=1), basis.shape[2])
        target = mode_product(target, bases[mode].mT, mode, batch_dims=1)
    return target, bases


@torch.no_grad()
def _admitted(
    core: Tensor, data: Data, noise: Tensor, admission: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Flag the components to keep: those that noise alone could not give, strongest first.

    Also returns how far the weakest of them clears the noise, and whether others await their turn.
    A block of outliers is a weak component too, and has to be rejected before its turn comes.
    """
    shape, size = data.values.shape[1:], _norm(core).unsqueeze(1)
    flags, clearances, waiting = [], [], []
    for mode, energy in enumerate(_slice_sums(core.square())):
        strength = energy.sqrt().flip(1).cummax(1).values.flip(1)
        # The largest singular value of noise in this unfolding, plus what fitting the other
        # modes' bases to that noise adds.
        sides = (shape[mode], math.prod(others(core.shape[1:], mode)), sum(others(shape, mode)))
        edge = noise.unsqueeze(1) * (_EDGE_MARGIN * sum(side**0.5 for side in sides))
        height = strength / torch.maximum(edge, data.resolution * size).clamp_min(1e-30)
        keep = (height > 1) & (strength > admission.unsqueeze(1) * size)
        # The first one starts the fit, when the signal itself still counts as noise.
        keep[:, 0] = (height[:, 0] > 1) | ~data.mostly_zero
        flags.append(keep.to(core.dtype))
        clearances.append(torch.where(keep, height, math.inf).amin(1))
        waiting.append(((height > 1) & ~keep).any(1))
    return flags, torch.stack(clearances).amin(0), torch.stack(waiting).any(0)


def _denoised(
    core: Tensor, shape: Sequence[int], flags: list[Tensor], noise: Tensor
) -> tuple[Tensor, list[Tensor], Tensor]:
    """Keep the flagged components and shrink small entries; count components and parameters."""
    variance = per_member(_CORE_SHRINKAGE * noise.square(), core)
    retained = (1 - variance / torch.maximum(core.square(), variance).clamp_min(1e-30)) * _outer(
        flags
    )
    kept = [flag.sum(1) for flag in flags]
    parameters = retained.flatten(1).sum(1) + sum(r * (size - r) for r, size in zip(kept, shape))
    return core * retained, kept, parameters
