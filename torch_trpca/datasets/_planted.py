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
    check_single_rank,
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
    """Make the RTCUR paper's problem, where L has a standard normal core and factors.

    Args:
        shape: `(d_0, …, d_n)`.
        rank: the Tucker rank, one per mode or one for all.
        outlier_rate: the chance that an entry gains an outlier.
        outlier_scale: outliers are uniform within ± this many times the mean of |L|.
        noise: the deviation of Gaussian noise on every entry, in L's root mean squares.
        seed: fixes the problem.
        dtype: of x and of L.

    Returns:
        `(x, low_rank)` on the CPU, both of that shape: the corrupted tensor, and L as a
        `TuckerTensor`.

    Raises:
        ValueError: the rank does not suit the shape, or an option is out of range.

    Examples:
        >>> import torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((30, 40, 50), 2, outlier_rate=0.1)
        >>> truth.rank, round(float((x != truth.to_dense()).float().mean()), 2)
        ((2, 2, 2), 0.1)

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Section 4.1.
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
    """Make a problem where L is a ring with standard normal cores.

    Args:
        shape: `(d_0, …, d_n)`.
        rank: the ring's rank, one per mode or one for all.
        outlier_rate: the chance that an entry gains an outlier.
        outlier_scale: outliers are uniform within ± this many times the mean of |L|.
        noise: the deviation of Gaussian noise on every entry, in L's root mean squares.
        seed: fixes the problem.
        dtype: of x and of L.

    Returns:
        `(x, low_rank)` on the CPU, both of that shape: the corrupted tensor, and L as a
        `RingTensor`.

    Raises:
        ValueError: the rank does not suit the shape, or an option is out of range.

    Examples:
        >>> import torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_ring((30, 40, 50), 2, outlier_rate=0.1)
        >>> truth.rank, round(float((x != truth.to_dense()).float().mean()), 2)
        ((2, 2, 2), 0.1)

    References:
        The outliers are those of `planted_tucker`.
    """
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
    """Make a problem where L is a t-product of standard normal factors.

    Args:
        shape: `(m, n, tube)`.
        rank: the tubal rank.
        outlier_rate: the chance that an entry gains an outlier.
        outlier_scale: outliers are uniform within ± this many times the mean of |L|.
        noise: the deviation of Gaussian noise on every entry, in L's root mean squares.
        seed: fixes the problem.
        dtype: of x and of L.

    Returns:
        `(x, low_rank)` on the CPU, both of that shape: the corrupted tensor, and L as a
        `TubalTensor`.

    Raises:
        ValueError: the rank does not suit the shape, or an option is out of range.

    Examples:
        >>> import torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tubal((30, 40, 50), 2, outlier_rate=0.1)
        >>> truth.rank, round(float((x != truth.to_dense()).float().mean()), 2)
        (2, 0.1)

    References:
        The outliers are those of `planted_tucker`.
    """
    rank = tubal_rank(check_single_rank("tubal", rank), _checked_shape(shape))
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
    """Make the ORLTM paper's stream.

    L is a sum of three outer products: of sines, cosines and square waves.

    Args:
        length: the number of frames.
        shape: each frame's.
        varying: let L change in time. Otherwise its frames are all the same.
        outlier_rate: the chance that an entry gains an outlier.
        outlier_size: outliers are uniform within ± this.
        noise: the deviation of Gaussian noise on every entry.
        seed: fixes the outliers and the noise.
        dtype: of x and of L.

    Returns:
        `(x, low_rank)` on the CPU, both `(length, *shape)`: the stream, and L as a `TuckerTensor`.

    Raises:
        ValueError: a size or an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_stream(100)
        >>> x.shape, torch.allclose(truth[0], truth[99])
        (torch.Size([100, 50, 50]), True)

    References:
        Li, Feng, Jin, Zhang, Xu and Yan, Online Robust Low-Rank Tensor Learning, Table 1.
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
