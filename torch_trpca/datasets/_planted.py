"""The papers' planted problems."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.devices import tiles
from ..tensors._checks import (
    check_integer,
    check_positive,
    check_rank,
    check_tubal_rank,
    ring_rank,
    tubal_rank,
    tucker_rank,
)
from ..tensors._factorized import FactorizedTensor
from ..tensors._ring import RingTensor, core_shapes
from ..tensors._tubal import TubalTensor
from ..tensors._tucker import TuckerTensor


class Planted(NamedTuple):
    """A corrupted tensor `x`, and the factorised `low_rank` part that a solver should find."""

    x: Tensor
    low_rank: FactorizedTensor


def planted_tucker(
    shape: Sequence[int],
    rank: int | Sequence[int],
    *,
    outlier_rate: float = 0.2,
    outlier_scale: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Planted:
    """Make the RTCUR paper's problem on the CPU: `x` and `low_rank`, both of the given shape.

    L has a standard normal core and factors. With probability `outlier_rate`, an entry gains an
    outlier that is uniform within ±`outlier_scale` times the mean of |L|. Every entry gains
    Gaussian noise whose deviation is `noise` times L's root mean square.
    """
    shape = _checked_shape(shape)
    ranks = tucker_rank(check_rank(rank), shape)
    rng, (core, *factors) = _standard_normal((ranks, *zip(shape, ranks)), seed, dtype)
    return _corrupt(TuckerTensor(core, factors), outlier_rate, outlier_scale, noise, rng)


def planted_ring(
    shape: Sequence[int],
    rank: int | Sequence[int],
    *,
    outlier_rate: float = 0.2,
    outlier_scale: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Planted:
    """Like `planted_tucker`, where L is a ring of the given shape with standard normal cores."""
    shape = _checked_shape(shape)
    rng, cores = _standard_normal(
        core_shapes(ring_rank(check_rank(rank), shape), shape), seed, dtype
    )
    return _corrupt(RingTensor(cores), outlier_rate, outlier_scale, noise, rng)


def planted_tubal(
    shape: Sequence[int],
    rank: int,
    *,
    outlier_rate: float = 0.2,
    outlier_scale: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Planted:
    """Like `planted_tucker`, where L, `(m, n, tube)`, is a t-product of standard normal factors."""
    rank = tubal_rank(check_tubal_rank(rank), _checked_shape(shape))
    m, n, length = shape
    rng, factors = _standard_normal(((m, rank, length), (rank, n, length)), seed, dtype)
    return _corrupt(TubalTensor(*factors), outlier_rate, outlier_scale, noise, rng)


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    shape = tuple(check_integer("every size", size, 1) for size in shape)
    if len(shape) < 2:
        raise ValueError(f"shape needs at least two modes; got {shape}")
    return shape


def _standard_normal(
    shapes: Sequence[Sequence[int]], seed: int, dtype: torch.dtype
) -> tuple[torch.Generator, list[Tensor]]:
    rng = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    return rng, [torch.randn(size, generator=rng, dtype=dtype, device="cpu") for size in shapes]


def _corrupt(
    low_rank: FactorizedTensor,
    outlier_rate: float,
    outlier_scale: float,
    noise: float,
    rng: torch.Generator,
    *,
    relative: bool = True,
) -> Planted:
    if not 0 <= outlier_rate <= 1:
        raise ValueError(f"outlier_rate must lie between 0 and 1; got {outlier_rate}")
    if not noise >= 0:
        raise ValueError(f"noise must be 0 or more; got {noise}")
    x = low_rank.to_dense()
    blocks = [x[index] for index in tiles(x.shape, x.device)]
    amplitude, deviation = check_positive("outlier_scale", outlier_scale), noise
    if relative:
        amplitude *= sum(float(block.abs().sum()) for block in blocks) / x.numel()
        deviation *= (sum(float(block.square().sum()) for block in blocks) / x.numel()) ** 0.5
    for block in blocks:
        hit = torch.empty_like(block).uniform_(generator=rng).lt_(outlier_rate)
        block.addcmul_(hit, torch.empty_like(block).uniform_(-amplitude, amplitude, generator=rng))
        if noise:
            block.add_(torch.empty_like(block).normal_(0, deviation, generator=rng))
    return Planted(x, low_rank)


def planted_stream(
    length: int,
    shape: Sequence[int] = (50, 50),
    *,
    varying: bool = False,
    outlier_rate: float = 0.5,
    outlier_size: float = 1.0,
    noise: float = 0.1,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Planted:
    """Make the ORLTM paper's stream on the CPU: `x` and `low_rank`, both `(length, *shape)`.

    L is a sum of three outer products: of sines, cosines and square waves. Its frames are all the
    same unless `varying`. With probability `outlier_rate`, an entry gains an outlier that is
    uniform within ±`outlier_size`. Every entry gains Gaussian noise of deviation `noise`.
    """
    sizes = _checked_shape((length, *shape))

    def waves(size: int, cycles: int) -> Tensor:
        index = torch.arange(1, size + 1, dtype=torch.float64, device="cpu")
        phase = 2 * math.pi * cycles * index / 50
        return torch.stack([phase.sin(), phase.cos(), (index * math.pi / 2).sin().round()], 1)

    in_time = waves(length, len(sizes)) if varying else torch.ones(length, 3, device="cpu")
    factors = [in_time, *(waves(size, mode) for mode, size in enumerate(sizes[1:], 1))]
    rng, (core,) = _standard_normal([(3,) * len(sizes)], seed, dtype)
    core.zero_()[(torch.arange(3),) * len(sizes)] = 1
    low_rank = TuckerTensor(core, [factor.to(dtype) for factor in factors])
    size = check_positive("outlier_size", outlier_size)
    return _corrupt(low_rank, outlier_rate, size, noise, rng, relative=False)
