"""Judging ISTHT's fits, which read every entry and so have none left over to be tested on.

A fit with as many parameters as data matches that data whatever the truth, so they are counted.
"""

import math

import torch
from torch import Tensor

from ...tensors._source import Source
from ...tensors._tubal import TubalTensor
from .._verdict.audit import Fault, Verdict, audit
from .objectives import Measurements

_CLEAR_NOISE, _DOUBTFUL = 0.13, 0.09  # shares of the measurements' size
_LEAST_REDUNDANCY = 1.1  # data per parameter


def _unless_diverged(verdict: Verdict, change: Tensor) -> Verdict:
    return verdict.faulted(~change.isfinite(), Fault.DIVERGED)


@torch.no_grad()
def audit_completion(
    source: Source, low_rank: TubalTensor, change: Tensor, seed: int, tol: float | None
) -> Verdict:
    parameters = low_rank._parameter_count()
    verdict = audit(source, low_rank, source.observed_entries / parameters, seed, tol)
    if (observed := source.whole_mask()) is not None:
        counts = observed.sum(3, dtype=torch.int32).to(source.device)
        m, n, length = source.shape
        for totals, most in ((counts.sum(2), n * length), (counts.sum(1), m * length)):
            too_few = totals.amin(1) < min(low_rank._slice_unknowns(0), most)
            verdict = verdict.faulted(too_few, Fault.UNOBSERVED)
        scarce = counts.sum((1, 2)) < min(_LEAST_REDUNDANCY * parameters, m * n * length)
        verdict = verdict.faulted(scarce, Fault.UNDERDETERMINED)
    return _unless_diverged(verdict, change)


@torch.no_grad()
def audit_measurements(objective: Measurements, low_rank: TubalTensor, change: Tensor) -> Verdict:
    """The noise scale is that of the measurements."""
    parameters, count = low_rank._parameter_count(), objective.terms
    x = low_rank.to_dense().reshape(-1, *low_rank.shape[-3:]) / objective.unit.view(-1, 1, 1, 1)
    noise = objective.negative_gradient(x)[1] * math.sqrt(count / max(count - parameters, 1))
    error = noise * math.sqrt(parameters / max(count - parameters, 1))
    fault = ((noise > _CLEAR_NOISE) | (error > _DOUBTFUL)) * Fault.UNCERTAIN
    if count < _LEAST_REDUNDANCY * parameters:
        fault = torch.full_like(fault, Fault.UNDERDETERMINED)
    share = error * (x.square().mean((1, 2, 3)) / x.var((1, 2, 3), correction=0)).sqrt()
    return _plain_verdict(fault, noise * objective.typical_size(), share, low_rank, change)


def audit_minimum(low_rank: TubalTensor, change: Tensor) -> Verdict:
    zero = torch.zeros_like(change)
    return _plain_verdict(zero.long(), zero, zero + math.nan, low_rank, change)


def _plain_verdict(
    fault: Tensor, noise: Tensor, error: Tensor, low_rank: TubalTensor, change: Tensor
) -> Verdict:
    scales = noise.new_ones((len(noise), sum(low_rank.shape[-3:])))
    no = torch.zeros_like(noise, dtype=torch.bool)
    verdict = Verdict(fault, noise, torch.zeros_like(noise), scales, no, no, error)
    broken = ~low_rank.to_dense().reshape(len(noise), -1).isfinite().all(1)
    return _unless_diverged(verdict.faulted(broken, Fault.DIVERGED), change)
