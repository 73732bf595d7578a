"""The detached gradient of a fit at a given rank, from the fit alone.

With its weights W held, a fit is weighted least squares. So a change in X moves L by its weighted
projection on the directions that keep the rank. With J the derivative of L in its parts, and g the
gradient in those, X's gradient is W J (JᵀWJ)⁻¹ g. That system is solved one part at a time, as the
solvers solve theirs.
"""

import math

import torch
from torch import Tensor

from ...kernels._batches import per_member
from ...kernels._formulas import formula
from ...kernels._scales import residual_scale
from ...kernels._statistics import max_abs, outer, slice_sums, subsample
from ...kernels._weights import EFFICIENT_WIDTH
from ...tensors._cur import CURTensor
from ...tensors._packing import Form, Parts, has_gradient, unpack
from ...tensors._source import Source
from ...tensors._tangent import blocks
from ...tensors._tape import Tape
from .._verdict.residuals import EXACT

_MEASURED = 1024  # observed entries
_LONGEST_STEP = 3.0  # over the usual one, in a slice that has few inliers


@torch.no_grad()
def projected(source: Source, form: Form, parts: Parts, adjoints: Parts, robust: bool) -> Tensor:
    """X's gradient, from those in some of L's parts. A fit that is not `robust` has no outliers."""
    gradient = torch.zeros((source.batch, *source.shape), dtype=source.dtype, device=source.device)
    if isinstance(low_rank := unpack(form, parts), CURTensor):
        form = form | {"kind": "tucker"}
    parts = {
        name: part.detach().reshape(source.batch, *part.shape[len(source.batch_shape) :])
        for name, part in parts.items()
        if has_gradient(name) and not name.startswith("sample")
    }
    leaves = {name: part.detach().requires_grad_() for name, part in parts.items()}
    with torch.enable_grad():
        fitted = unpack(form, leaves).to_dense()
    weights = _weights(source, fitted.detach(), robust)
    longest = _LONGEST_STEP / weights.flatten(1).mean(1).clamp_min(1e-6)
    for k, (name, mode, solve) in enumerate(blocks(unpack(form, parts))):
        left = adjoints[name].reshape_as(parts[name]) if name in adjoints else 0 * parts[name]
        if k:
            left = left - torch.autograd.grad(fitted, leaves[name], gradient, retain_graph=True)[0]
        move = unpack(form, parts | {name: solve(left.double()).to(left)}).to_dense()
        gradient.addcmul_(move.mul_(_line_search(move, weights, mode, longest)), weights)
    gradient = gradient.view(source.full_shape)
    if isinstance(low_rank, CURTensor):
        _add_samples(source, low_rank, adjoints, gradient)
    return gradient


def _line_search(move: Tensor, weights: Tensor, mode: int | None, longest: Tensor) -> Tensor:
    """The best step in each of a mode's slices, or without one, for all of a member."""
    rest = [axis for axis in range(1, move.ndim) if axis - 1 != mode]
    squares = (move / per_member(max_abs(move).clamp_min(1e-30), move)).square_()
    slope, curvature = squares.sum(rest, True), squares.mul_(weights).sum(rest, True)
    return (slope / curvature.clamp_min(1e-30)).minimum(per_member(longest, move))


def _weights(source: Source, fitted: Tensor, robust: bool) -> Tensor:
    """The biweight of the residuals, at a width that is a product of one scale for each slice."""
    values, observed = source.whole()
    seen = torch.ones_like(fitted) if observed is None else observed.to(fitted)
    if not robust:
        return seen
    shape, count = source.shape, math.ceil(_MEASURED / source.observed_share)
    least = (EXACT * subsample(fitted, count).abs().mean(1)).clamp_min(torch.finfo(seen.dtype).tiny)
    logs = _log_sizes(values.flatten(2), fitted.flatten(2), seen.flatten(2), least)
    sums, counts = slice_sums(logs, shape), slice_sums(seen, shape)
    usual = sums.sum(1, True) / counts.sum(1, True).clamp_min(1)
    sizes = _evened(logs, *outer(((sums - usual * counts) / (counts + 1)).exp().split(shape, 1)))
    valid = None if observed is None else subsample(observed, count)
    width = EFFICIENT_WIDTH * residual_scale(subsample(sizes, count), valid)
    return _biweight(sizes, seen.flatten(2), width.clamp_min(1)).reshape(fitted.shape)


@formula
def _log_sizes(values: Tensor, fitted: Tensor, seen: Tensor, least: Tensor) -> Tensor:
    return ((values - fitted).abs() / least[:, None, None]).clamp(1, 1e12).log() * seen


@formula
def _evened(logs: Tensor, down: Tensor, across: Tensor) -> Tensor:
    return logs.exp() / (down * across)


@formula
def _biweight(sizes: Tensor, seen: Tensor, width: Tensor) -> Tensor:
    return (1 - (sizes / width[:, None, None]).clamp_max(1).square()).square() * seen


def _add_samples(source: Source, low_rank: CURTensor, adjoints: Parts, gradient: Tensor) -> None:
    """A CUR decomposition also holds entries of X as they are."""
    given = [adjoints.get(f"sample.{k}") for k in range(len(low_rank._samples))]
    if all(adjoint is None for adjoint in given):
        return
    tape, (rows, fibers) = Tape(), low_rank._indices
    source.record(tape, gradient)
    with torch.enable_grad():
        read = [values for values, _ in (source.subtensor(rows), *source.fiber_sets(fibers))]
    pairs = [(values, adjoint) for values, adjoint in zip(read, given) if adjoint is not None]
    torch.autograd.backward([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    tape.flush()
