"""Judging TNN's fit, which has no rank of its own."""

import math
from collections.abc import Callable

import torch

from ...kernels._tubes import to_slices
from ...tensors._source import Source
from ...tensors._tubal import TubalTensor, tubal_from_slices
from .._verdict.audit import Verdict, audit

_MOST_CONVEX_SHARE = 0.35


def leading_part(low_rank: TubalTensor, rank: int) -> TubalTensor:
    transform, shape = low_rank.transform, low_rank.shape
    slices = to_slices(low_rank.to_dense().reshape(-1, *shape[-3:]), transform)
    u, s, vh = torch.linalg.svd(slices, full_matrices=False)
    left = u[..., :rank] * s[..., None, :rank]
    return tubal_from_slices(left, vh[:, :, :rank], shape[-1], transform, shape[:-3])


def audit_convex(
    source: Source, leading: Callable[[int], TubalTensor], seed: int, tol: float | None
) -> Verdict:
    """Judge L by its leading components, as many as the data could confirm.

    With noise or too many outliers, the convex solution's rank grows until it matches most entries.
    """
    m, n, _ = source.shape
    # The rank at which the parameters, r (m + n − r) per slice, are this share of the data.
    budget = _MOST_CONVEX_SHARE * source.observed_share * m * n
    rank = max(1, int((m + n - math.sqrt((m + n) ** 2 - 4 * budget)) / 2))
    low_rank = leading(rank)
    redundancy = source.observed_entries / low_rank._parameter_count()
    return audit(source, low_rank, redundancy, seed, tol)
