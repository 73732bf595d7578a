"""ORLTM's default update, in which every entry has its own threshold and its own memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import spans
from ..._runtime.tracing import can_write_in_place
from ...kernels import hard_threshold
from ...kernels._fibers import take_columns
from ...kernels._formulas import formula
from ...kernels._linalg import cholesky, orthonormal_rows
from ...kernels._products import large_product
from ...kernels._statistics import max_abs, quantile, subsample, value_spacing
from ...kernels._weighing import Loss, Rows, Sums, column_sums
from ...kernels._weights import biweight, cutoff
from ...tensors._sampling import draw_normal
from .regression import SPREAD_QUANTILE, WIDTH_PER_SPREAD, biweight_regression, spread_of
from .start import part, robust_images, seen_from_mode
from .state import Batch, Subspace, dictionary_step

MISFIT = 3.0  # a sample whose residuals are this many times the usual is not learned from

_ROUNDS = (8.0, 5.0, 3.5, 3.5, 5.0, 5.0, 8.5)
_PRIOR = 0.05  # the inliers' variance in squared widths, over a margin for unusual samples
_SPREAD_MEMORY = 16  # samples
_JITTER = 1.6  # the ratio by which a spread wanders under steady noise
_DOUBTED = 3.0  # times the usual spread
_LOST_GROWTH = 4.0
_LOST_SHARE = 0.05
_SPREAD_PER_LEVEL = 0.35  # of data that was rounded to levels
_SLOPE = 0.8  # the biweight's mean slope over its mean weight
_RIDGE = 1e-12
_LARGEST = 1e15  # keeps the squares of outliers finite


class AdaptiveRule:
    """Recursive least squares on biweighted residuals, with coefficients from a few entries."""

    def __init__(self, probe: Tensor, threshold: float | None) -> None:
        self._probe, self._threshold = probe, threshold

    def start(
        self,
        values: Tensor,
        observed: Tensor | None,
        earlier: Sequence[Subspace],
        shape: Sequence[int],
        rng: np.random.Generator,
    ) -> list[Subspace]:
        rank, unit = len(earlier[0].basis), _unit(values)
        values = (values / unit).clamp_(-_LARGEST, _LARGEST)
        # Compressed video repeats most of its pixels exactly, until they flicker by a level.
        rounding = float(value_spacing(values[None], torch.ones_like(unit)[None]))
        least = max(_SPREAD_PER_LEVEL * rounding, 1e-5 if unit.dtype == torch.float32 else 1e-9)
        floor = WIDTH_PER_SPREAD * least
        curves, images = robust_images(values, observed, shape, rank, floor, rng)
        started = []
        for mode, before in enumerate(earlier):
            seen = seen_from_mode(images, shape, mode, rank, rng)
            spread, credit = _first_spreads(curves, seen, values, observed)
            spread = spread.clamp_min_(least).mul_(unit)
            spread = torch.maximum(spread, usual := _median(spread))
            # An entry that stands out may be noisy, or its few samples may have been misread.
            doubted = spread > _DOUBTED * usual
            sizes = seen.square().mean(1).sqrt().clamp_min(floor)
            spare, strengths = _spare_images(before, seen, unit, rng)
            strengths = strengths + (usual / unit).square() / len(self._probe)
            subspace = Subspace(
                basis=torch.cat([seen / sizes.unsqueeze(1), spare]),
                unit=unit,
                least_spread=least * unit,
                moments=len(values) * torch.cat([sizes.square(), strengths]).diag(),
                memory=unit.new_full((), len(values)),
                guide=before.guide[:0],
                guide_weight=torch.zeros_like(unit),
                width=self._widths(spread),
                spread=spread,
                anchor=spread.where(~doubted, _JITTER * spread),
                credit=credit.mul_(_SLOPE * _SLOPE).masked_fill_(doubted, 0),
            )
            started.append(_normalised(subspace))
        return started

    def project(
        self, subspace: Subspace, values: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        width = subspace.width[self._probe]
        design = take_columns(subspace.basis[None], self._probe)[0] * (subspace.unit / width)
        prior = (_PRIOR * subspace.memory * _inverse(subspace.moments)).to(width.dtype)
        start = width.new_zeros((len(values), len(design)))
        probed = (take_columns(values[None], self._probe)[0] / width).clamp(-_LARGEST, _LARGEST)
        coefficients, misfit = biweight_regression(
            design, probed, part(observed, self._probe), start, _ROUNDS, prior
        )
        return coefficients * subspace.unit, misfit.detach()

    def outliers(self, subspace: Subspace, residuals: Tensor) -> Tensor:
        """Keep the residuals that are outliers. They may be overwritten."""
        if can_write_in_place(residuals):
            return residuals.mul_(residuals.abs().gt_(subspace.width))
        return hard_threshold(residuals, subspace.width)

    def update(self, subspace: Subspace, batch: Batch, forgetting: float) -> Subspace:
        values, observed = batch.values, batch.observed
        kept = forgetting ** len(values)
        fitting = (batch.misfit < MISFIT).to(values.dtype)
        coefficients = batch.coefficients.double() * fitting.unsqueeze(1) / subspace.unit
        added = coefficients.mT @ coefficients
        moments = kept * subspace.moments + added
        inverse = _inverse(moments)
        gain = (inverse @ coefficients.mT).to(values.dtype)
        # How much of Φ this batch makes up, in the direction where that is most.
        novelty = ((inverse @ added) * (added @ inverse)).sum().sqrt().clamp(1e-6, 1)
        novelty, memory = novelty.to(values.dtype), kept * subspace.memory

        # Each entry has its own width, so the unit goes across the rows.
        ones, seen = values.new_ones((1, 1)), None if observed is None else observed[None]
        model, votes = batch.coefficients.mT[None], fitting[None, None]

        def sums(loss: Loss, width: Tensor, on_psi: Tensor) -> Sums:
            rows = Rows(values[None], seen, loss, ones, None, width[None, None])
            return column_sums(rows, (subspace.basis / width)[None], model, votes, on_psi)

        below = sums(cutoff, subspace.spread, votes).weighted[0, 0]
        confirmed, step = (part[0] for part in sums(biweight, subspace.width, gain[None])[:2])
        voters = fitting.sum()
        trials = voters if observed is None else fitting @ observed.to(values.dtype)
        least = torch.maximum(subspace.least_spread, _median(subspace.spread) / 2)
        spread, anchor, credit, length = _followed(
            subspace, below, confirmed[0], trials, least, kept, memory, voters, novelty, len(step)
        )
        total, basis = memory + voters, step.mul_(length).add_(subspace.basis)
        updated = subspace._replace(
            basis=basis,
            moments=moments,
            memory=total,
            width=self._widths(spread),
            spread=spread,
            anchor=anchor,
            credit=credit,
        )
        if batch.atoms is not None:  # the dictionary counts as λ₃ samples
            threshold = _median(subspace.width) / subspace.unit
            guide, weight, negative_gradient = dictionary_step(subspace, batch, threshold, kept)
            basis.addcdiv_(negative_gradient, total + weight)
            updated = updated._replace(guide=guide, guide_weight=weight)
        return _normalised(updated)

    def _widths(self, spread: Tensor) -> Tensor:
        if self._threshold is not None:
            return torch.full_like(spread, self._threshold)
        return (spread * (WIDTH_PER_SPREAD / 1.25)).clamp_min_(WIDTH_PER_SPREAD * _median(spread))


@formula
def _followed(
    old: Subspace,
    below: Tensor,
    confirmed: Tensor,
    trials: Tensor,
    least: Tensor,
    kept: float,
    memory: Tensor,
    voters: Tensor,
    novelty: Tensor,
    rank: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each entry's spread, anchor and credit after a batch, and the length of its step."""
    # Stochastic approximation of a quantile, in the logarithm.
    excess = (SPREAD_QUANTILE * trials - below) / trials.clamp_min(_SPREAD_MEMORY)
    lost = (old.credit < 1) & (below == 0)
    spread = (excess.where(~lost, _LOST_GROWTH * excess).exp() * old.spread).maximum(least)
    # If the spread falls, the old samples were the less precise. If it rises, they are stale.
    anchor = old.anchor.clamp(spread / _JITTER, spread * _JITTER)
    credit = (anchor / old.anchor).minimum(old.anchor / anchor) ** 4 * kept * old.credit
    past = (credit.clamp_min(rank) / memory.clamp_min(1)).clamp_max(1)
    curvature = (past + novelty * (confirmed / voters.clamp_min(1) - past)).clamp_min(1e-3)
    return spread, anchor, credit + _SLOPE * confirmed, old.width / old.unit / curvature


def is_lost(subspace: Subspace) -> Tensor:
    """Whether so many entries have outgrown their past that a new start is quicker: `(1,)`."""
    strayed = (subspace.credit < 1) & (subspace.spread > subspace.anchor * (_JITTER - 0.01))
    return (strayed.to(subspace.credit.dtype).mean() > _LOST_SHARE).to(subspace.credit.dtype)[None]


def _unit(values: Tensor) -> Tensor:
    sizes = subsample(values[None], 1 << 14)[0].abs()
    return quantile(sizes, 0.4, sizes > 0).minimum(max_abs(values[None])[0])


def _first_spreads(
    curves: Tensor, images: Tensor, values: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return each entry's spread, and how many samples it was observed in."""
    found, count = curves.shape
    spreads = []
    for run in spans(values.shape[1], count, values.device):
        errors = torch.addmm(values[:, run].mT, images[:, run].mT, curves, alpha=-1)
        spreads.append(
            spread_of(errors, None if observed is None else observed.mT[run], found / count)
        )
    spread = torch.cat(spreads)
    if observed is None:
        return spread, torch.full_like(spread, count)
    trials = observed.sum(0).to(spread)
    return spread.where(trials > min(2 * found, count - 1), 1.0), trials


def _spare_images(
    earlier: Subspace, images: Tensor, unit: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Images and mean squares for the spare rank: what is unique to the last scene, or noise."""
    count, entries = len(earlier.basis) - len(images), images.shape[1]
    noise = draw_normal(rng, (count, entries), unit)
    if not earlier.memory > 0:
        return noise, unit.new_zeros(count)
    known = orthonormal_rows(images[None])[0]
    rest = earlier.basis - earlier.basis @ known.mT @ known
    squares, turn = torch.linalg.eigh(earlier.moments.double() / earlier.memory)
    rest = (turn * squares.clamp_min(0).sqrt()).mT.to(unit) @ rest
    squares, turn = torch.linalg.eigh((rest @ rest.mT).double() / entries)
    squares, turn = squares.flip(0)[:count].clamp_min(1e-12), turn.mT.flip(0)[:count]
    spare = (turn / squares.sqrt().unsqueeze(1)).to(unit) @ rest
    return spare.add_(noise, alpha=1e-4), (squares * (earlier.unit / unit) ** 2).clamp_max(1e2)


def _median(values: Tensor) -> Tensor:
    return quantile(subsample(values[None], 1024), 0.5)[0]


def _inverse(moments: Tensor) -> Tensor:
    identity = torch.eye(len(moments), dtype=torch.float64, device=moments.device)
    ridge = _RIDGE * moments.diagonal().sum() + 1e-30
    return torch.linalg.inv_ex(moments + ridge * identity).inverse


def _normalised(subspace: Subspace) -> Subspace:
    """Make the images orthogonal, of mean square 1, so that B and r cannot drift apart in scale."""
    basis = subspace.basis
    identity = torch.eye(len(basis), dtype=torch.float64, device=basis.device)
    gram = (basis @ basis.mT).double() / basis.shape[1]
    lower = cholesky(gram + identity * (1e-5 * gram + 1e-12))
    whitener = torch.linalg.solve_triangular(lower, identity, upper=False).to(basis.dtype)
    return subspace._replace(
        basis=large_product(whitener, basis),
        moments=lower.mT @ subspace.moments.double() @ lower,
        guide=whitener @ subspace.guide if len(subspace.guide) else subspace.guide,
    )
