"""Filling the gaps in `(T, C, H, W)` pictures by shrinkage in small tiles."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...kernels._statistics import count_nonzero
from ...solvers._shrinkage.gaps import STEPS_IN_TILES, Interpolation

_ORDERED = True, False, True, True
_LEAST_SHARE = (
    0.16  # of the entries; where fewer are known, the picture is filled at a smaller size
)
_PRIOR = 0.5  # known entries' worth of trust in the coarser picture


def fill_locally(x: Tensor, known: Tensor, steps: int = STEPS_IN_TILES) -> Tensor:
    """Keep the known entries, and fill the rest from their neighbours, channels and frames."""
    x, weight = x.where(known, 0), known.to(x.dtype)
    side = int((_LEAST_SHARE * x.numel() / max(1, count_nonzero(known))) ** 0.5)
    total, weight = (_pooled(part, side) for part in (x, weight)) if side > 1 else (x, weight)
    values, shown = total / weight.clamp_min(1), weight > 0
    start = _from_pyramid(total.sum(0, True), weight.sum(0, True))
    if len(x) > 1:  # what moves is interpolated around what stands still
        start = start + _from_pyramid(total - start * weight, weight)
    fit = Interpolation(values[None], shown[None])
    fit.fitted = values.where(shown, start)[None].contiguous()
    fit.refine_in_tiles(_ORDERED, steps)
    return x.where(known, fit.fitted[0] if side <= 1 else _enlarged(fit.fitted[0], x))


def _pooled(x: Tensor, side: int) -> Tensor:
    window = [min(side, size) for size in x.shape[2:]]
    return avg_pool2d(x, window, ceil_mode=True, divisor_override=1)


def _enlarged(x: Tensor, like: Tensor) -> Tensor:
    return interpolate(x, like.shape[2:], mode="bilinear")


def _from_pyramid(total: Tensor, weight: Tensor) -> Tensor:
    """Average at the finest scale that has data. Tiles alone could not reach across a hole."""
    if max(total.shape[2:]) == 1:
        return total / weight.clamp_min(1)
    coarse = _enlarged(_from_pyramid(_pooled(total, 2), _pooled(weight, 2)), total)
    return torch.add(total, coarse, alpha=_PRIOR).div_(weight + _PRIOR)
