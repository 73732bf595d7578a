"""Fitting new slices to a finished model, and judging them by the noise that it found."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.memory import require_memory
from ..._runtime.tracing import is_any
from ..._runtime.trees import map_tensors
from ...kernels import unfold
from ...kernels._fibers import Fibers, along_fibers
from ...kernels._linalg import cholesky, whitener
from ...kernels._scales import SCALE_QUANTILE, residual_magnitudes
from ...kernels._statistics import beyond_chance, quantile
from ...tensors._factorized import FactorizedTensor, unflatten
from ...tensors._sampling import generator
from ...tensors._source import Source
from .._verdict.audit import Fault, Verdict
from .._verdict.noise import WINDOW, inlier_deviation
from .._verdict.warnings import ConvergenceWarning, named_slices, warn
from .noise import noise_level
from .regression import Regression, Solution, observed_counts, regress

# Observed entries of a slice: as many as a solver ends with, on exact data and on noisy data.
_LEAST_ENTRIES, _ENTRIES_PER_UNKNOWN = 2048, {False: 256, True: 2700}
_DESIGN_COPIES = 6
_NOISY_SLICE = 0.9  # a quantile of the fitted slices' noise


class Projection(NamedTuple):
    low_rank: FactorizedTensor
    verdict: Verdict
    iterations: Tensor
    history: Tensor


def project(
    low_rank: FactorizedTensor, verdict: Verdict, source: Source, mode: int, warns: bool = True
) -> Projection:
    """Each slice is linear in its own parameters, so this is one regression for each."""
    old_rows, batch_dims = low_rank._slice_rows(mode), len(source.batch_shape)
    scales = list(verdict.slice_scales.split(low_rank.shape[batch_dims:], 1))
    rng, unknowns = generator(0, "projection"), old_rows.shape[2]
    count = max(_LEAST_ENTRIES, _ENTRIES_PER_UNKNOWN[bool(verdict.noisy.any())] * unknowns)
    fibers = source.draw_fibers(
        rng, mode, math.ceil(count / (source.measure_observed_share() or 1))
    )
    values, observed = source.fibers(fibers)
    source.require_finite()

    # From here on the noise is even, the design orthonormal, and the fitted slices' mean is 0.
    design, across = _design(low_rank, fibers, source), along_fibers(scales, fibers)
    even = design.double() / across
    transform = whitener(even, source.dtype)
    old = torch.linalg.solve_triangular(transform.mT, old_rows.mT.double(), upper=True)
    unit = (old.detach().square().sum(1).mean(1) / fibers.size).sqrt().view(-1, 1, 1)
    unit = unit.where(unit > 0, 1)
    mean = old_rows.mean(1, keepdim=True)
    noise = (noise_level(verdict, low_rank) / unit[:, 0]).to(source.dtype)
    problem = Regression(
        ((values - mean @ design) / (across * unit).to(source.dtype)).contiguous(),
        None if observed is None else observed.contiguous(),
        torch.bmm(transform, even).to(source.dtype),
        _penalty(old / unit, noise).to(source.dtype),
        noise,
    )
    found = regress(problem, rng)
    rows = mean + (unit * found.coefficients.mT.double() @ transform).to(source.dtype)

    with torch.no_grad():
        fitted = rows @ design
        sizes = (fitted / across / unit.to(fitted)).square().mean(2).sqrt()
        # A slice that is larger than the fitted ones may be noisier in proportion.
        lenience = sizes.maximum(quantile(scales[mode], _NOISY_SLICE).unsqueeze(1)).clamp_min(1)
        slices = _judged(problem, found, lenience)
        deviation = (fitted / unit.to(fitted)).flatten(1).std(1, correction=0).maximum(noise[:, 0])
        spread = across.square().mean((1, 2)).sqrt()
        added = slices.errors.square().mean(1).sqrt() * spread / deviation
    if warns:
        _warn_of(slices.faults, mode, unknowns)
    scales[mode] = slices.scales
    known = verdict.uncertainty
    for fault in (Fault.UNEXPLAINED_SLICES, Fault.UNOBSERVED):
        verdict = verdict.faulted((slices.faults == fault).any(1), fault)
    verdict = verdict._replace(
        slice_scales=torch.cat(scales, 1),
        uncertainty=None if known is None else known.hypot(added),
    )
    history = torch.stack(found.history, 1) * (spread / deviation).unsqueeze(1)
    steps = torch.full_like(verdict.fault, len(found.history))
    status = map_tensors(lambda t: unflatten(t, source.batch_shape), (verdict, steps, history))
    return Projection(low_rank._with_slice_rows(mode, rows), *status)


def _design(low_rank: FactorizedTensor, fibers: Fibers, source: Source) -> Tensor:
    """The slice that each parameter gives by itself, on the fibers: `(b, p, n)`."""
    mode, unknowns = fibers.mode, low_rank._slice_unknowns(fibers.mode)
    size = _DESIGN_COPIES * source.batch * unknowns * fibers.size * source.dtype.itemsize
    require_memory(size, source.device, "project", "fit the model at a lower rank")
    identity = torch.eye(unknowns, dtype=source.dtype, device=source.device)
    basis = low_rank._with_slice_rows(mode, identity.expand(source.batch, -1, -1))
    if fibers.size * source.shape[mode] < math.prod(source.shape):
        return basis._fibers(fibers)
    dense = unfold(basis.to_dense(), mode, batch_dims=len(source.batch_shape))
    return dense.reshape(source.batch, unknowns, -1)


def _penalty(old: Tensor, noise: Tensor) -> Tensor:
    """A Gaussian prior from the fitted slices, `(b, p, d)`, as far as they are enough for one."""
    _, unknowns, count = old.shape
    centred, ignorance = old - old.mean(2, keepdim=True), min(1, unknowns / count) ** 4
    covariance = centred @ centred.mT / count
    # An offset says how much slices may differ only where there are too few to tell.
    energy = centred.square().lerp(old.square(), ignorance).mean((1, 2), keepdim=True)
    energy = energy + noise.unsqueeze(2).double().square()
    identity = torch.eye(unknowns, dtype=old.dtype, device=old.device)
    covariance = covariance + (ignorance * energy) * identity
    return torch.cholesky_inverse(cholesky(covariance)) * noise.unsqueeze(2).double().square()


class _Slices(NamedTuple):
    """`(b, d)` each."""

    faults: Tensor
    scales: Tensor  # of the noise
    errors: Tensor  # root mean squares


def _judged(problem: Regression, found: Solution, lenience: Tensor) -> _Slices:
    """Each slice may be `lenience` times as noisy as the fit's usual one."""
    values, observed, design, _, noise = problem
    magnitudes = residual_magnitudes(values, design, found.coefficients)
    unknowns, counts = design.shape[1], observed_counts(values, observed)
    own, inliers = inlier_deviation(magnitudes, observed, 2 * found.widths, unknowns)
    unconfirmed = inliers - unknowns <= SCALE_QUANTILE * (counts - unknowns)
    unexplained, few = unconfirmed | (own > WINDOW * lenience * noise), counts <= unknowns
    faults = (unexplained * int(Fault.UNEXPLAINED_SLICES)).masked_fill(few, Fault.UNOBSERVED)
    errors = own * (unknowns / inliers.clamp_min(1)).sqrt()
    if is_any(unexplained):
        misfit = quantile(magnitudes, 0.75, observed)
        errors = errors.where(~unexplained, misfit).where(~few, 1)
    excess = beyond_chance((own / noise).clamp_min(1).log(), inliers - unknowns)
    return _Slices(faults, excess.exp().where(~unexplained, 1), errors)


def _warn_of(faults: Tensor, mode: int, unknowns: int) -> None:
    reasons = {
        Fault.UNEXPLAINED_SLICES: "the model does not explain {}. Inspect them with slice_scores, "
        "or fit again with them included",
        Fault.UNOBSERVED: f"there are no more observed entries than unknowns ({unknowns}) in {{}}. "
        "Observe more, or ignore the low-rank part there",
    }
    found = [
        reason.format(named_slices(faults == fault, mode))
        for fault, reason in reasons.items()
        if (faults == fault).any()
    ]
    if found:
        warn(f"project did not converge: {'; and '.join(found)}.", ConvergenceWarning)
