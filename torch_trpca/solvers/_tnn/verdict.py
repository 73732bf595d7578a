"""Judging TNN's fit, which has no rank of its own."""

import math
from collections.abc import Callable

from ...tensors._source import Source
from ...tensors._tubal import TubalTensor
from .._verdict.audit import Verdict, audit

_MOST_CONVEX_SHARE = 0.35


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
