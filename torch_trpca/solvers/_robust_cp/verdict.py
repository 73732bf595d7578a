"""Whether the data determines the components, which it may not even where it determines L."""

import math
from functools import reduce

import torch
from torch import Tensor

from ...kernels._cp import gauss_newton
from ...kernels._linalg import cholesky
from ...tensors._cp import CPTensor
from ...tensors._sampling import others
from .._verdict.audit import Fault, Rivals, Verdict
from .._verdict.residuals import EXACT
from .core import MOST_UNKNOWNS

_PATTERNS = Fault.PATTERN, Fault.PATTERNED_OUTLIERS
_CANCELLING = -0.85  # the cosine between two components
_MOST_ERROR = 0.1  # of a column of norm 1
_LEAST_NOISE, _RIDGE = 1e-5, 1e-13  # so that a free direction shows in exact data too


def with_components_judged(
    verdict: Verdict, low_rank: CPTensor, share: float, rivals: Rivals | None
) -> Verdict:
    """The fit has read a `share` of the entries. A matrix's factors are never unique."""
    factors = [factor.double() for factor in low_rank._flat_factors() if factor.shape[1] > 1]
    if len(factors) < 3:
        return verdict
    weights = low_rank.weights.double().reshape(-1, low_rank.rank)
    used = weights > EXACT * weights[:, :1]
    identity = torch.eye(low_rank.rank, dtype=weights.dtype, device=weights.device)
    grams = [(f.mT @ f).where(used[:, None] & used[..., None], identity) for f in factors]
    cosines = reduce(torch.mul, grams)
    cancelling = (cosines < _CANCELLING).flatten(1).any(1)

    # What L lacks matters only as far as it could turn the weakest component.
    uncertainty = verdict.uncertainty
    assert uncertainty is not None
    norm = (weights[:, None] @ cosines @ weights[..., None]).flatten().sqrt()
    slight = _MOST_ERROR * weights.where(used, math.inf).amin(1) * verdict.inexact_model
    if rivals is not None and verdict.doubtful is not None:
        apart = rivals.nearest * math.prod(factor.shape[1] for factor in factors) ** 0.5
        verdict = verdict._replace(doubtful=verdict.doubtful & (apart >= slight))
    excused = (uncertainty * norm < slight) & reduce(
        torch.logical_or, [verdict.fault == fault for fault in _PATTERNS]
    )
    verdict = verdict._replace(fault=verdict.fault * ~excused)

    scales = verdict.slice_scales.double().split(low_rank.shape[-len(low_rank.factors) :], 1)
    spread = reduce(torch.mul, [own.square().mean(1).sqrt() for own in scales])
    noise = (verdict.noise_scale * spread / share**0.5).maximum(_LEAST_NOISE * weights[:, 0])
    variances = _variances(grams, [factor.shape[1] for factor in factors], identity)
    vague = (noise[:, None] * variances.sqrt() > _MOST_ERROR * weights) & used
    verdict = verdict.faulted(vague.any(1), Fault.VAGUE_COMPONENTS)
    return verdict.faulted(cancelling, Fault.CANCELLING_COMPONENTS)


def _variances(grams: list[Tensor], sizes: list[int], identity: Tensor) -> Tensor:
    """The Cramér-Rao bound on each component's worst column, at weight 1 and noise 1."""
    rank, modes = len(identity), len(grams)
    rest = torch.stack([reduce(torch.mul, others(grams, mode)) for mode in range(modes)], 1)
    alone = _inverse_diagonal(rest).unbind(1)  # of an entry, with the other factors held
    if modes * rank**2 > MOST_UNKNOWNS:
        return torch.stack([own * size for own, size in zip(alone, sizes)]).amax(0)
    # Within their spans, the factors can also make up for each other's moves.
    stacked = cholesky(torch.stack(grams, 1) + _RIDGE * identity)
    matrix, lengths = gauss_newton(stacked), torch.cat([0 * stacked[:, :1], stacked[:, 1:]], 1)
    own = torch.eye(modes * rank, dtype=matrix.dtype, device=matrix.device)[:, None, :, None]
    lengths = lengths.flatten(1, 2)  # which only trade scale, so they are held
    matrix += (own * lengths[..., None, None] * lengths[:, None, None]).view_as(matrix)
    within = _inverse_diagonal(matrix).view_as(stacked).sum(3).unbind(1)
    totals = [w + own * max(size - rank, 0) for w, own, size in zip(within, alone, sizes)]
    return torch.stack(totals).amax(0)


def _inverse_diagonal(matrices: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    lower = cholesky(matrices + _RIDGE * identity)
    return torch.linalg.solve_triangular(lower, identity, upper=False).square().sum(-2)
