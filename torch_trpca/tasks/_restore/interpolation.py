"""Smooth filling of gaps in `(T, C, H, W)` pictures, from the neighbours and the other channels."""

import functools
import itertools
import operator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ...kernels._formulas import formula
from ...kernels._image import box_sum, laplacian

_STEPS = 12
_LEAST_CHANNEL_VARIANCE = 0.005  # of the greatest
_MOST_STILLNESS = 30.0
_MOTION_RADIUS = 3


def fill_smoothly(x: Tensor, known: Tensor) -> Tensor:
    """Keep the known entries, and give the rest the values that bend the picture least.

    That minimises the squared gradient plus the squared Laplacian, with the channels decorrelated,
    and in a video the squared change between frames where the scene is still.
    """
    weight = known.to(x.dtype).contiguous()
    x = torch.where(known, x, 0).contiguous()
    x = torch.where(known, x, _from_pyramid(x, weight))
    coupling = _channel_precision(x, weight)
    unknown = 1 - weight
    stillness = _stillness(x, weight) if len(x) > 1 else None

    def force(u: Tensor) -> tuple[Tensor, Tensor]:
        bent = laplacian(laplacian(u, 1), 0)
        if stillness is not None:
            temporal = u.diff(dim=0).mul_(stillness)
            bent[1:].add_(temporal)
            bent[:-1].sub_(temporal)
        return _mixed(coupling[None, :, :, None, None], bent, unknown, u)

    inverse = _inverse_blocks(coupling, unknown)
    if stillness is not None:
        own = pad(stillness, (0, 0, 0, 0, 0, 0, 1, 0)) + pad(stillness, (0, 0, 0, 0, 0, 0, 0, 1))
        inverse = inverse / (24 + own).unsqueeze(1)  # 24 is the spatial operator's diagonal
    residual = force(x)[0].neg_()
    direction, previous = torch.zeros_like(x), x.new_ones(())
    for _ in range(_STEPS):  # conjugate gradients
        scaled, progress = _mixed(inverse, residual, None, residual)
        direction, previous = (
            scaled.addcmul_(direction, progress / previous),
            progress.clamp_min(1e-30),
        )
        response, curvature = force(direction)
        step = progress / curvature.clamp_min(1e-20)
        x.addcmul_(direction, step)
        residual.addcmul_(response, step, value=-1)
    return x


def _mixed(
    matrices: Tensor, u: Tensor, factor: Tensor | None, other: Tensor
) -> tuple[Tensor, Tensor]:
    """Mix each pixel's channels by `(T, C, C, H, W)`. Also return its product with `other`."""
    pairs = zip(matrices.unbind(2), u.split(1, 1))
    return _sum_of_products(other, factor, *itertools.chain(*pairs))


@formula
def _sum_of_products(other: Tensor, factor: Tensor | None, *terms: Tensor) -> tuple[Tensor, Tensor]:
    total = functools.reduce(operator.add, map(operator.mul, terms[::2], terms[1::2]))
    total = total if factor is None else total * factor
    return total, (total * other).sum((0, 1, 2, 3))


def _from_pyramid(total: Tensor, weight: Tensor, full_weight: float = 0.5) -> Tensor:
    """Average at the finest scale that has data. Relaxation alone would be slow across a hole."""
    if max(total.shape[2:]) == 1:
        overall = total.sum(0, True) / weight.sum(0, True).clamp_min(1e-12)  # for a lost frame
        return torch.where(weight > 0, total / weight.clamp_min(1e-12), overall)
    window = [min(2, side) for side in total.shape[2:]]
    coarse_total, coarse_weight = (
        avg_pool2d(part, window, ceil_mode=True) for part in (total, weight)
    )
    coarse = _from_pyramid(coarse_total, coarse_weight, full_weight)
    coarse = interpolate(coarse, total.shape[2:], mode="bilinear")
    return torch.lerp(coarse, total / weight.clamp_min(1e-12), (weight / full_weight).clamp_max_(1))


def _channel_precision(x: Tensor, weight: Tensor) -> Tensor:
    """The inverse covariance of the channels' steps between known neighbours, `(C, C)`."""
    both = (weight[..., 1:] * weight[..., :-1]).transpose(0, 1).flatten(1)
    steps = x.diff().transpose(0, 1).flatten(1) * both
    energy = steps.square() @ both.T + 1e-12
    correlation = steps @ steps.T / (energy * energy.T).sqrt()
    pairs = both @ both.T
    correlation = (correlation * pairs / (pairs + 10)).fill_diagonal_(1)
    values, vectors = torch.linalg.eigh(correlation)
    size = (energy.diagonal() / pairs.diagonal().clamp_min(1)).sqrt()
    vectors = vectors / (size / size.max()).clamp_min(0.01).unsqueeze(1)
    return vectors / values.clamp_min(_LEAST_CHANNEL_VARIANCE * values[-1]) @ vectors.T


def _stillness(x: Tensor, weight: Tensor) -> Tensor:
    """How firmly each pixel is tied to the next frame's, `(T − 1, 1, H, W)`."""
    area = (2 * _MOTION_RADIUS + 1) ** 2

    def local_mean(squares: Tensor, where: Tensor) -> Tensor:
        total, share = (
            box_sum(p.mean(1, True), _MOTION_RADIUS) / area for p in (squares * where, where)
        )
        return _from_pyramid(total, share, full_weight=1 / area)

    motion = local_mean(x.diff(dim=0).square_(), weight[1:] * weight[:-1])
    texture = local_mean(laplacian(x[1:], 0).square_(), weight[1:])
    return (texture / (motion + 1e-7)).clamp_max_(_MOST_STILLNESS)


def _inverse_blocks(coupling: Tensor, unknown: Tensor) -> Tensor:
    """Invert the coupling among each pixel's unknown channels: `(T, C, C, H, W)`."""
    channels = len(coupling)
    bits = 1 << torch.arange(channels, device=coupling.device)
    patterns = (torch.arange(1 << channels, device=bits.device).unsqueeze(1) & bits) > 0
    pairs = patterns.unsqueeze(1) & patterns.unsqueeze(2)
    identity = torch.eye(channels, dtype=coupling.dtype, device=bits.device)
    table = torch.linalg.inv(torch.where(pairs, coupling, identity)) * pairs
    frames, _, height, width = unknown.shape
    pattern = (unknown * bits.view(-1, 1, 1)).sum(1).long().view(frames, 1, -1)
    blocks = (
        table.flatten(1).T.expand(frames, -1, -1).gather(2, pattern.expand(-1, channels**2, -1))
    )
    return blocks.view(frames, channels, channels, height, width)
