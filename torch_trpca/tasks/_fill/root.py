"""A square root that takes the skew out of data, whatever its unit and offset."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...kernels._statistics import beyond_chance, quantile, subsample

_SAMPLED = 1 << 14
_CHANCE = 4.3  # over the entries: four times the variance of a Gaussian sample's skew
_SLIGHT = 0.2  # a bend, which changes the slope by a tenth over one unit


class Root(NamedTuple):
    """x = middle + d + bend · d² / 4, where t is the root and d = t − zero.

    Each part broadcasts to x. Without a bend, t is x.
    """

    middle: Tensor
    bend: Tensor
    zero: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        return cls(*[like.new_zeros(())] * 3)

    @classmethod
    def evening(cls, values: Tensor, valid: Tensor, by_row: bool) -> Self:
        """The one that leaves the outer deciles equally far from the median, or comes nearest."""
        shape = (1, -1, 1) if by_row else (1,) * values.ndim
        values, valid = (part[0] if by_row else part.flatten(1) for part in (values, valid))
        sample, among = subsample(values, _SAMPLED), subsample(valid, _SAMPLED)
        low, middle, high = (quantile(sample, share, among) for share in (0.1, 0.5, 0.9))
        middle = middle.nan_to_num(posinf=0)
        least, most = (values.where(valid, middle[:, None]) - middle[:, None]).aminmax(dim=1)
        skew = ((high + low - 2 * middle) / (high - low)).nan_to_num(0, 0, 0)
        bend = (8 * beyond_chance(skew, among.sum(1), _CHANCE) / (high - low)).nan_to_num(0, 0, 0)
        bend = bend.clamp(-1 / most.abs(), 1 / least.abs()) * (low < middle) * (middle < high)
        root = cls(middle.view(shape), bend.view(shape), 0 * middle.view(shape))
        # Zero stays zero, so that a product of factors stays one.
        return root._replace(zero=-root.of(0 * root.middle))

    @property
    def is_slight(self) -> bool:
        return bool(self.bend.abs().amax() < _SLIGHT)

    def of(self, x: Tensor) -> Tensor:
        """Beyond the parabola's vertex, which only outliers are, it goes on as a line."""
        d = x - self.middle
        return 2 * d / (1 + (1 + self.bend * d).clamp_min(0).sqrt()) + self.zero

    def undone(self, t: Tensor) -> Tensor:
        d = t - self.zero
        d = torch.where(self.bend * d < -2, -2 / self.bend, d)
        return self.middle + d + self.bend * d.square() / 4

    def deviation(self, t: Tensor, deviation: Tensor) -> Tensor:
        """That of x, where its root is t give or take `deviation`."""
        slope = (1 + self.bend * (t - self.zero) / 2).clamp_min(0)
        return deviation * (slope.square() + (self.bend * deviation).square() / 8).sqrt()
