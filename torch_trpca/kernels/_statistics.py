"""Robust scales, from bounded subsamples and without a branch on the data."""

import math

import numpy as np
import torch
from torch import Tensor

from .._runtime.tracing import is_tracked

_CHANCE = 4.5  # over √entries; about two standard errors of a low quantile
_SPACING_SAMPLE, _COARSEST_ROUNDING = 1 << 11, 0.13
_WINDOW = 5.0
_EM_STEPS = 12
_NUMPY_SORT_LIMIT = 1 << 22  # entries times torch's threads


def subsample(values: Tensor, limit: int) -> Tensor:
    """Take at most `limit` evenly spread entries of each member: `(b, …)` → `(b, ≤ limit)`."""
    count = math.prod(values.shape[1:])
    stride = -(-count // limit)
    while math.gcd(stride, count) > 1:  # a shared factor would revisit the same few columns
        stride += 1
    return values.reshape(len(values), count)[:, ::stride]


def _numpy_sorts(values: Tensor) -> bool:
    """NumPy's vectorised sort beats even torch's selection severalfold, but has one thread."""
    return (
        values.device.type == "cpu"
        and values.dtype in (torch.float32, torch.float64)
        and not is_tracked(values)
        and values.numel() * torch.get_num_threads() <= _NUMPY_SORT_LIMIT
    )


def sorted_values(values: Tensor) -> Tensor:
    """Sort along the last axis."""
    if _numpy_sorts(values):
        return torch.from_numpy(np.sort(values.detach().contiguous().numpy()))
    return values.sort().values


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Return the k-th smallest along the last axis. Unlike `kthvalue`, deterministic on CUDA."""
    if _numpy_sorts(values):
        return sorted_values(values)[..., k - 1].clone()
    return values.topk(k, largest=False, sorted=False).values.amax(-1)


def quantile(values: Tensor, share: float, valid: Tensor | None = None) -> Tensor:
    """Return a quantile of the valid entries along the last axis, or infinity if there are none."""
    if valid is None:
        return kth_smallest(values, 1 + int(share * (values.shape[-1] - 1)))
    position = (share * (valid.sum(-1, keepdim=True) - 1)).long().clamp_min(0)
    return sorted_values(torch.where(valid, values, math.inf)).gather(-1, position).squeeze(-1)


def max_abs(values: Tensor) -> Tensor:
    """Return each member's largest magnitude, or NaN if it holds one: `(b, …)` → `(b,)`."""
    axes = tuple(range(1, values.ndim))
    return torch.maximum(values.amax(axes), -values.amin(axes))


def extremes(x: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest entry. In any order but memory's, `aminmax` would make a copy."""
    return x.detach().permute(sorted(range(x.ndim), key=x.stride, reverse=True)).aminmax()


def all_finite(x: Tensor) -> bool:
    """Whether x is free of NaN and infinity, or cannot be looked at. It waits for the device."""
    if not (x.is_floating_point() and x.numel()) or is_tracked(x.detach()):
        return True
    return bool(torch.stack(extremes(x)).isfinite().all())


def typical_magnitude(blocks: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return a typical magnitude (1 for all zeros) and the largest one, each `(b,)`.

    The typical one is the lowest fifth's among the non-zero ones, which outliers cannot inflate.
    """
    largest = torch.stack([max_abs(block) for block in blocks]).amax(0)
    sizes = torch.cat([subsample(block, 1024) for block in blocks], 1).abs()
    typical = torch.minimum(quantile(sizes, 0.2, sizes > 0), largest)
    return torch.where(typical > 0, typical, 1), largest


def noise_width(magnitudes: Tensor, valid: Tensor | None, bound: Tensor) -> Tensor:
    """Estimate the deviation of the peak of residuals around zero: `(b, n)` → `(b,)`.

    Near zero, outliers look like a flat background under a Gaussian peak. Fitting that mixture
    by EM keeps the estimate unbiased when outliers are the majority, where a median fails.
    """
    start = bound.unsqueeze(1).clamp_min(torch.finfo(bound.dtype).tiny)
    squares = (magnitudes / start).clamp_max(1e6).square()
    if valid is not None:
        squares = torch.where(valid, squares, 1e12)
    variance = torch.full_like(start, 0.25)
    share = torch.full_like(start, 0.7)
    for _ in range(_EM_STEPS):
        z = squares / variance
        inside = (z < _WINDOW**2).to(z.dtype)
        density = z.clamp_max(_WINDOW**2).mul_(-0.5).exp_().mul_(inside)
        background = (1 - share) / share * (math.sqrt(math.pi / 2) / _WINDOW)
        weight = density / (density + background)
        total = weight.sum(1, keepdim=True).clamp_min(1e-6)
        variance = ((weight * squares).sum(1, keepdim=True) / total).clamp_min(1e-4)
        share = (total / inside.sum(1, keepdim=True).clamp_min(1)).clamp(0.05, 0.99)
    return bound * variance.sqrt().squeeze(1)


def square_sum(x: Tensor) -> Tensor:
    """Each member's sum of squares, `(b,)`."""
    flat = x.flatten(1)
    if len(x) == 1 and not torch.compiler.is_compiling():
        return torch.dot(flat[0], flat[0]).unsqueeze(0)
    return flat.square().sum(1)


def beyond_chance(estimate: Tensor, count: Tensor) -> Tensor:
    """Shrink the logarithm of a scale from so many entries: to 0 if chance could explain it."""
    chance = _CHANCE**2 / count.clamp_min(1).to(estimate.dtype)
    return estimate * (1 - chance / estimate.square().maximum(chance))


def value_spacing(data: Tensor, unit: Tensor) -> Tensor:
    """The least gap between X's distinct values, or 0 if it is too coarse to be rounding."""
    gaps = subsample(data, _SPACING_SAMPLE).sort().values.diff() / unit.unsqueeze(1)
    spacing = torch.where(gaps > 0, gaps, math.inf).amin(1)
    return torch.where(spacing < _COARSEST_ROUNDING, spacing, 0)
