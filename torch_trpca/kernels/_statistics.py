"""Robust scales, from bounded subsamples and without a branch on the data."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import constant, tiles
from .._runtime.tracing import is_concrete, is_tracked, transforms_active
from ._backends import fused, side_by_side
from ._formulas import formula

_CHANCE = 4.5  # over √entries; about two standard errors of a low quantile
_SPACING_SAMPLE, _COARSEST_ROUNDING = 1 << 11, 0.13
_WINDOW = 5.0
_EM_STEPS = 12
_LARGE = 1 << 18
_LONGEST_DOT, _COUNTED_AT_ONCE = 1 << 30, 1 << 22  # BLAS counts in 32 bits
_NUMPY_SORT_LIMIT = 1 << 22  # entries times torch's threads


@fused
def pooled(parts: Sequence[Tensor], limit: int, /) -> Tensor:
    """Join at most `limit` evenly spread entries of each part's members: `(b, …)` → `(b, n)`."""
    taken = []
    for values in parts:
        count = math.prod(values.shape[1:])
        taken.append(values.reshape(len(values), count)[:, :: pooling_stride(count, limit)])
    return torch.cat(taken, 1)


def pooling_stride(count: int, limit: int) -> int:
    stride = -(-count // limit)
    while math.gcd(stride, count) > 1:  # a shared factor would revisit the same few columns
        stride += 1
    return stride


def subsample(values: Tensor, limit: int) -> Tensor:
    return pooled([values], limit)


def outer(by_mode: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The product of each mode's `(b, d_k)`, as the column and the row of its first unfolding."""
    row = functools.reduce(lambda a, b: (a.unsqueeze(2) * b.unsqueeze(1)).flatten(1), by_mode[1:])
    return by_mode[0].unsqueeze(2), row.unsqueeze(1)


def slice_sums(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Of each member, taken in this shape, for every mode: `(b, Σ d)`."""
    sums = []
    for size in shape[:-1]:
        x = x.reshape(len(x), size, -1)
        sums.append(x.sum(2))
        x = x.sum(1)
    return torch.cat([*sums, x], 1)


def _numpy_sorts(values: Tensor) -> bool:
    """NumPy's vectorised sort beats even torch's selection severalfold, but has one thread."""
    return (
        values.device.type == "cpu"
        and values.dtype in (torch.float32, torch.float64)
        and is_concrete(values)
        and not transforms_active()
        and values.numel() * torch.get_num_threads() <= _NUMPY_SORT_LIMIT
    )


def sorted_values(values: Tensor) -> Tensor:
    """Sort along the last axis."""
    if not _numpy_sorts(values):
        return values.sort().values
    array = values.detach().contiguous().numpy()
    if is_tracked(values):
        return values.gather(-1, torch.from_numpy(array.argsort()))
    return torch.from_numpy(np.sort(array))


def order_statistic(values: Tensor, valid: Tensor | None, position: Tensor | int) -> Tensor:
    """Return the valid entry along the last axis that has so many before it, or infinity."""
    values = values if valid is None else values.where(valid, math.inf)
    if isinstance(position, int) and _numpy_sorts(values) and is_tracked(values):
        order = values.detach().numpy().argpartition(position)[..., position : position + 1]
        return values.gather(-1, torch.from_numpy(order))[..., 0]
    if isinstance(position, Tensor):
        return sorted_values(values).gather(-1, position.expand(values.shape[:-1])[..., None])[
            ..., 0
        ]
    if _numpy_sorts(values):
        return sorted_values(values)[..., position].clone()
    # Unlike `kthvalue`, this is deterministic on CUDA.
    return values.topk(position + 1, largest=False, sorted=False).values.amax(-1)


@fused
def quantile(values: Tensor, share: float, valid: Tensor | None = None, /) -> Tensor:
    """Return a quantile of the valid entries along the last axis, or infinity if there are none."""
    if valid is None:
        return order_statistic(values, None, int(share * (values.shape[-1] - 1)))
    position = (share * (valid.sum(-1).double() - 1)).long().clamp_min(0)
    return order_statistic(values, valid, position)


def max_abs(values: Tensor) -> Tensor:
    """Return each member's largest magnitude, or NaN if it holds one: `(b, …)` → `(b,)`."""
    if values.numel() > _LARGE:  # torch would make a copy
        axes = tuple(range(1, values.ndim))
        return torch.maximum(values.amax(axes), -values.amin(axes))
    return _max_abs(values)


@formula
def _max_abs(values: Tensor) -> Tensor:
    return values.abs().flatten(1).amax(1)


def largest_magnitude(blocks: Sequence[Tensor]) -> Tensor:
    """`max_abs` over several blocks."""
    if any(block.numel() > _LARGE for block in blocks):
        return greatest(*map(max_abs, blocks))
    return greatest(*side_by_side(_max_abs, zip(blocks)))


@formula
def greatest(*values: Tensor) -> Tensor:
    return functools.reduce(lambda a, b: a.maximum(b), values)


def quantiles(values: Tensor, shares: Sequence[float], valid: Tensor | None) -> list[Tensor]:
    return side_by_side(quantile, [(values, share, valid) for share in shares])


def extremes(x: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest entry. In any order but memory's, `aminmax` would make a copy."""
    x = x if x.is_contiguous() else x.permute(sorted(range(x.ndim), key=x.stride, reverse=True))
    return x.detach().aminmax()


def all_finite(x: Tensor) -> bool:
    """Whether x is free of NaN and infinity, or cannot be looked at. It waits for the device."""
    if not (x.is_floating_point() and x.numel()) or is_tracked(x.detach()):
        return True
    return bool(torch.stack(extremes(x)).isfinite().all())


@fused
def typical_magnitude(blocks: Sequence[Tensor], /) -> tuple[Tensor, Tensor]:
    """Return a typical magnitude (1 for all zeros) and the largest one, each `(b,)`.

    The typical one is the lowest fifth's among the non-zero ones, which outliers cannot inflate.
    """
    largest = largest_magnitude(blocks)
    sizes, nonzero = _sizes(pooled(blocks, 1024))
    return _positive_least(quantile(sizes, 0.2, nonzero), largest), largest


@formula
def _sizes(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.abs(), values.abs() > 0


@formula
def _positive_least(first: Tensor, second: Tensor) -> Tensor:
    least = first.minimum(second)
    return least.where(least > 0, 1)


def noise_width(magnitudes: Tensor, valid: Tensor | None, bound: Tensor) -> Tensor:
    """Estimate the deviation of the peak of residuals around zero: `(b, n)` → `(b,)`.

    Near zero, outliers look like a flat background under a Gaussian peak. Fitting that mixture
    by EM keeps the estimate unbiased when outliers are the majority, where a median fails.
    """
    start = bound.unsqueeze(1).clamp_min(torch.finfo(bound.dtype).tiny)
    squares = (magnitudes / start).clamp_max(1e6).square()
    if valid is not None:
        squares = torch.where(valid, squares, 1e12)
    variance, share = torch.full_like(bound, 0.25), torch.full_like(bound, 0.7)
    for _ in range(_EM_STEPS):
        variance, share = _maximization(*_expectation(squares, variance, share))
    return bound * variance.sqrt()


@formula
def _expectation(squares: Tensor, variance: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    z = squares / variance[:, None]
    inside = (z < _WINDOW**2).to(z)
    density = (z.clamp_max(_WINDOW**2) * -0.5).exp() * inside
    background = (1 - share[:, None]) / share[:, None] * (math.sqrt(math.pi / 2) / _WINDOW)
    weight = density / (density + background)
    return weight.sum(1), (weight * squares).sum(1), inside.sum(1)


@formula
def _maximization(weight: Tensor, squares: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    total = weight.clamp_min(1e-6)
    return (squares / total).clamp_min(1e-4), (total / inside.clamp_min(1)).clamp(0.05, 0.99)


@fused
def rectangle_moments(matrices: Tensor, /) -> tuple[Tensor, Tensor, Tensor]:
    """Three sums for each of `(b, m, n)` matrices, in double precision.

    That of the products of four corners, over all rectangles with distinct rows and columns; its
    standard error, if the entries were independent; and that of the squares.
    """
    wide = matrices if matrices.shape[1] < matrices.shape[2] else matrices.mT
    squares = wide.square()
    rows, columns = squares.sum(2).double(), squares.sum(1).double().square().sum(1)
    products = (wide @ wide.mT).double().square()
    products.diagonal(dim1=1, dim2=2).zero_()
    same_column = columns - squares.square().sum((1, 2)).double()
    chance = 2 * rows.square().sum(1) * columns / rows.sum(1).square().clamp_min(1e-100)
    return products.sum((1, 2)) - same_column, chance, rows.sum(1)


def square_sum(x: Tensor) -> Tensor:
    """Each member's sum of squares, `(b,)`."""
    if x.numel() <= _LARGE:
        return _square_sum(x)
    flat = x.flatten(1)
    if len(x) > 1 or torch.compiler.is_compiling():
        return flat.square().sum(1)
    runs = flat[0].split(_LONGEST_DOT) if x.numel() > _LONGEST_DOT else [flat[0]]
    return functools.reduce(torch.add, [torch.dot(run, run) for run in runs]).unsqueeze(0)


@formula
def _square_sum(x: Tensor) -> Tensor:
    return x.square().flatten(1).sum(1)


def count_nonzero(x: Tensor) -> int:
    """In blocks, since a GPU first copies what it counts, at 8 bytes an entry."""
    blocks = tiles(x.shape, x.device, _COUNTED_AT_ONCE) if x.ndim else [()]
    return int(functools.reduce(torch.add, [x[block].count_nonzero() for block in blocks]))


def beyond_chance(estimate: Tensor, count: Tensor, variance: float = _CHANCE**2) -> Tensor:
    """Shrink the logarithm of a scale from so many entries: to 0 if chance could explain it.

    Chance explains a square of up to `variance` over the count.
    """
    chance = variance / count.clamp_min(1).to(estimate)
    return estimate * (1 - chance / estimate.square().maximum(chance))


def value_spacing(data: Tensor, unit: Tensor) -> Tensor:
    """The least gap between X's distinct values, or 0 if it is too coarse to be rounding."""
    gaps = subsample(data, _SPACING_SAMPLE).sort().values.diff() / unit.unsqueeze(1)
    spacing = torch.where(gaps > 0, gaps, math.inf).amin(1)
    return torch.where(spacing < _COARSEST_ROUNDING, spacing, 0)


def geometric_series(first: float, ratio: float, count: int, like: Tensor) -> Tensor:
    """Candidates for a width or a threshold."""
    start = math.log(first, ratio)
    return constant(torch.logspace, start, start + count - 1, count, ratio, like=like)
