"""The papers' planted problems."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels._runtime import tiles
from ..tensors._checks import check_integer, check_positive, check_rank, tucker_rank
from ..tensors._tucker import TuckerTensor


class Planted(NamedTuple):
    """A corrupted tensor `x`, and the factorised `low_rank` part that a solver should find."""

    x: Tensor
    low_rank: TuckerTensor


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
    shape = tuple(check_integer("every size", size, 1) for size in shape)
    if len(shape) < 2:
        raise ValueError(f"shape needs at least two modes; got {shape}")
    if not 0 <= outlier_rate <= 1:
        raise ValueError(f"outlier_rate must lie between 0 and 1; got {outlier_rate}")
    if not noise >= 0:
        raise ValueError(f"noise must be 0 or more; got {noise}")
    ranks = tucker_rank(check_rank(rank), shape)
    rng = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    core, *factors = (
        torch.randn(size, generator=rng, dtype=dtype, device="cpu")
        for size in (ranks, *zip(shape, ranks))
    )
    low_rank = TuckerTensor(core, factors)
    x = low_rank.to_dense()
    blocks = [x[index] for index in tiles(shape, x.device)]
    mean = sum(float(block.abs().sum()) for block in blocks) / x.numel()
    amplitude = check_positive("outlier_scale", outlier_scale) * mean
    deviation = noise * (sum(float(block.square().sum()) for block in blocks) / x.numel()) ** 0.5
    for block in blocks:
        hit = torch.empty_like(block).uniform_(generator=rng).lt_(outlier_rate)
        block.addcmul_(hit, torch.empty_like(block).uniform_(-amplitude, amplitude, generator=rng))
        if noise:
            block.add_(torch.empty_like(block).normal_(0, deviation, generator=rng))
    return Planted(x, low_rank)
