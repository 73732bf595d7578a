"""Judging a fit on freshly drawn fibers, and by the fits that other starts gave.

A solver's own stopping test proves nothing: with a threshold that tends to zero, any L explains
the data. So L's error is estimated afresh. The verdict tells a solver whether to go on, and can
bar a higher rank. It never ranks fits.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import constant
from ..._runtime.tracing import is_any, may_be_any
from ...kernels._statistics import value_spacing
from ...tensors._factorized import FactorizedTensor
from ...tensors._source import Source
from .checks import Evidence, Fault, judged
from .exact import cleared
from .noise import measure_noise, slice_errors
from .patterns import patterns_of
from .residuals import EXACT, fresh_blocks, pooled, residuals_on

_MILDER = {f: sum(1 << g for g in Fault if g.severity < f.severity) for f in Fault}  # as bits


class Verdict(NamedTuple):
    """Per member. Saved results and pickles hold these fields; older ones lack `uncertainty`."""

    fault: Tensor
    noise_scale: Tensor  # in a slice of scale 1
    threshold: Tensor  # the size of the least outlier there
    slice_scales: Tensor  # `(batch, Σ d_i)`
    noisy: Tensor  # whether the residual is more than outliers and a negligible error
    inexact_model: Tensor  # whether that noise is like real data's: patterned or uneven
    uncertainty: Tensor | None = None
    # These are dropped when the run ends.
    doubtful: Tensor | None = None  # whether another start could be better
    fills_empty_slices: Tensor | None = None  # otherwise L means nothing in them

    @property
    def doubts(self) -> Tensor:
        faulty = self.fault != Fault.NONE
        return faulty if self.doubtful is None else faulty | self.doubtful

    def faulted(self, members: Tensor, fault: Fault) -> "Verdict":
        """Give the members this fault, unless they have a more severe one."""
        replaced = (_MILDER[fault] >> self.fault).bitwise_and(members).bool()
        return self._replace(fault=self.fault.masked_fill(replaced, fault))


class Rivals(NamedTuple):
    """The fits that other starts gave, per member."""

    nearest: Tensor  # its distance from L, in X's unit
    tied: Tensor  # how many explain the data as well


def _exact_share(tol: float | None) -> float:
    return max(EXACT, 10 * (tol or 0))


@torch.no_grad()
def plainly_exact(
    source: Source,
    low_rank: FactorizedTensor,
    redundancy: Tensor | float,
    seed: int,
    tol: float | None,
) -> tuple[Tensor, Verdict] | None:
    """The members that a short check clears, if there may be any, and the verdict on them."""
    if source.masked or not source.concrete:
        return None
    if (found := cleared(source, low_rank, redundancy, seed, _exact_share(tol))) is None:
        return None
    members, scale, threshold, *rest = found
    noisy, inexact = (torch.zeros_like(found.doubtful) for _ in range(2))
    scales = scale.new_ones((len(scale), sum(source.shape)))
    return members, Verdict(noisy.long(), scale, threshold, scales, noisy, inexact, *rest)


@torch.no_grad()
def audit(
    source: Source,
    low_rank: FactorizedTensor,
    redundancy: Tensor | float,
    seed: int,
    tol: float | None,
    rivals: Rivals | None = None,
) -> Verdict:
    """Estimate the error of `low_rank`, decide whether to trust it, and measure the noise.

    `redundancy` is the factor by which the fit averages down the noise's variance.
    """
    plain = None if rivals else plainly_exact(source, low_rank, redundancy, seed, tol)
    if plain and not is_any(~plain[0]):
        return plain[1]
    blocks, exact = fresh_blocks(source, seed, "audit"), _exact_share(tol)
    residuals, size = residuals_on(blocks, low_rank, source.observed_share, exact)
    noise = measure_noise(residuals, low_rank, source, size.exact)
    if may_be_any(rounded := noise.noisy):
        spacing = value_spacing(pooled([b.values for b in blocks]), size.magnitude * size.unit)
        rounded = rounded & (noise.scale < spacing * size.magnitude / 2)
    entries, overfit = source.observed_entries, 0.0
    for mode, slices in enumerate(source.shape):
        # A slice's residuals lack its unknowns' directions.
        unknowns, each = low_rank._slice_unknowns(mode), entries / slices
        overfit += 2 * unknowns / each / max(each - unknowns, 1)
    used = low_rank._parameter_count() / entries
    if rivals is None:
        rivals = Rivals(*(constant(torch.full, (1,), v, like=size.unit) for v in (math.inf, 0)))
    evidence = Evidence(
        *noise[:5],
        *slice_errors(residuals, noise),
        *patterns_of(residuals, noise, size.usual),
        rounded,
        *rivals,
        redundancy,
        used if used < 1 or source.masked else 0.0,
        overfit**0.25,
    )
    fault, scale, threshold, *rest = judged(size, evidence)
    return Verdict(fault, scale, threshold, torch.cat(noise.slice_scales, 1), noise.noisy, *rest)
