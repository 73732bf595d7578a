"""The directions in which a factorised tensor can move, one of its parts at a time.

The tensor is linear in each part, so with the others held, fitting that part is a regression.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import unfold
from ..kernels._batches import per_member
from ..kernels._linalg import cholesky
from ..kernels._products import contract_leading
from ..kernels._tubes import from_slices, to_slices
from ._cp import CPTensor
from ._factorized import FactorizedTensor
from ._ring import RingTensor
from ._sampling import others
from ._tubal import TubalTensor
from ._tucker import TuckerTensor

_RIDGE = 1e-6  # on a Gram matrix with a unit diagonal
_FAINTEST = 100  # rounding errors of the largest component; a fainter one has no direction
Inverse = Callable[[Tensor], Tensor]


class Block(NamedTuple):
    """One part. `solve` takes the product of a dense tensor with its design to the best fit."""

    name: str  # as in `pack`
    mode: int | None  # the one whose slices each have unknowns of their own
    solve: Callable[[Tensor], Tensor]


def blocks(tensor: FactorizedTensor) -> list[Block]:
    """For a tensor with one batch axis. They solve in double precision."""
    inverse = partial(_inverse, (_FAINTEST * torch.finfo(tensor.dtype).eps) ** 2)
    tensor = tensor.to(torch.float64)
    if isinstance(tensor, TubalTensor):
        sides = enumerate(("left", "right"))
        return [Block(name, k, partial(_tubal, tensor, inverse, k)) for k, name in sides]
    if isinstance(tensor, RingTensor):
        modes = range(len(tensor.cores))
        return [Block(f"core.{k}", k, partial(_ring, tensor, inverse, k)) for k in modes]
    if isinstance(tensor, CPTensor):
        modes = range(len(tensor.factors))
        return [Block(f"factor.{k}", k, partial(_cp, tensor, inverse, k)) for k in modes]
    assert isinstance(tensor, TuckerTensor)
    grams = [factor.mT @ factor for factor in tensor.factors]
    core = Block("core", None, partial(contract_leading, matrices=list(map(inverse, grams))))
    solve = partial(_tucker, tensor, inverse, grams)
    return [core, *(Block(f"factor.{k}", k, partial(solve, k)) for k in range(len(grams)))]


def _tucker(
    tensor: TuckerTensor, inverse: Inverse, grams: list[Tensor], mode: int, factor: Tensor
) -> Tensor:
    core = tensor.core.movedim(1 + mode, -1)
    weighted = contract_leading(core, others(grams, mode)).flatten(2)
    return factor @ inverse(weighted @ unfold(tensor.core, mode, batch_dims=1).mT)


def _cp(tensor: CPTensor, inverse: Inverse, mode: int, factor: Tensor) -> Tensor:
    grams = [own.mT @ own for own in (tensor.weights.unsqueeze(1), *others(tensor.factors, mode))]
    return factor @ inverse(reduce(torch.mul, grams))


def _ring(tensor: RingTensor, inverse: Inverse, mode: int, core: Tensor) -> Tensor:
    rows = core.transpose(1, 2).flatten(2) @ inverse(tensor.gram(mode))
    return rows.unflatten(2, (core.shape[1], -1)).transpose(1, 2)


def _tubal(tensor: TubalTensor, inverse: Inverse, mode: int, factor: Tensor) -> Tensor:
    own, other = (
        to_slices(x, tensor.transform) for x in (factor, tensor.left if mode else tensor.right)
    )
    solved = inverse(other.mH @ other) @ own if mode else own @ inverse(other @ other.mH)
    return from_slices(solved, factor.shape[-1], tensor.transform)


def _inverse(least: float, gram: Tensor) -> Tensor:
    """Whatever the components' powers, down to the `least` share of the largest."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    gram = gram + least * per_member(gram.real.flatten(1).amax(1), gram) * identity
    sizes = gram.diagonal(dim1=-2, dim2=-1).real
    scales = sizes.rsqrt().where(sizes > 0, 0)
    scales = scales.unsqueeze(-1) * scales.unsqueeze(-2)
    root = torch.linalg.solve_triangular(
        cholesky(gram * scales + _RIDGE * identity), identity, upper=False
    )
    return root.mH @ root * scales
