"""The directions in which a factorised tensor can move, one of its parts at a time.

The tensor is linear in each part, so with the others held, fitting that part is a regression.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import unfold
from ..kernels._linalg import cholesky
from ..kernels._products import contract_leading
from ..kernels._tubes import from_slices, to_slices
from ._factorized import FactorizedTensor
from ._ring import RingTensor
from ._sampling import others
from ._tubal import TubalTensor
from ._tucker import TuckerTensor

_RIDGE = 1e-6  # on a Gram matrix with a unit diagonal


class Block(NamedTuple):
    """One part. `solve` takes the product of a dense tensor with its design to the best fit."""

    name: str  # as in `pack`
    mode: int | None  # the one whose slices each have unknowns of their own
    solve: Callable[[Tensor], Tensor]


def blocks(tensor: FactorizedTensor) -> list[Block]:
    """For a tensor with one batch axis, in double precision."""
    if isinstance(tensor, TubalTensor):
        return [
            Block(name, k, partial(_tubal, tensor, k)) for k, name in enumerate(("left", "right"))
        ]
    if isinstance(tensor, RingTensor):
        return [Block(f"core.{k}", k, partial(_ring, tensor, k)) for k in range(len(tensor.cores))]
    assert isinstance(tensor, TuckerTensor)
    grams = [factor.mT @ factor for factor in tensor.factors]
    core = Block("core", None, partial(contract_leading, matrices=list(map(_inverse, grams))))
    return [
        core,
        *(Block(f"factor.{k}", k, partial(_tucker, tensor, grams, k)) for k in range(len(grams))),
    ]


def _tucker(tensor: TuckerTensor, grams: list[Tensor], mode: int, factor: Tensor) -> Tensor:
    core = tensor.core.movedim(1 + mode, -1)
    weighted = contract_leading(core, others(grams, mode)).flatten(2)
    return factor @ _inverse(weighted @ unfold(tensor.core, mode, batch_dims=1).mT)


def _ring(tensor: RingTensor, mode: int, core: Tensor) -> Tensor:
    rows = core.transpose(1, 2).flatten(2) @ _inverse(tensor.gram(mode))
    return rows.unflatten(2, (core.shape[1], -1)).transpose(1, 2)


def _tubal(tensor: TubalTensor, mode: int, factor: Tensor) -> Tensor:
    own, other = (
        to_slices(x, tensor.transform) for x in (factor, tensor.left if mode else tensor.right)
    )
    solved = _inverse(other.mH @ other) @ own if mode else own @ _inverse(other @ other.mH)
    return from_slices(solved, factor.shape[-1], tensor.transform)


def _inverse(gram: Tensor) -> Tensor:
    """Whatever the sizes of the components. One that is 0 stays so."""
    sizes = gram.diagonal(dim1=-2, dim2=-1).real
    scales = sizes.rsqrt().where(sizes > 0, 0)
    scales = scales.unsqueeze(-1) * scales.unsqueeze(-2)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(
        cholesky(gram * scales + _RIDGE * identity), identity, upper=False
    )
    return root.mH @ root * scales
