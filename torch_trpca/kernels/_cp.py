"""The algebra of CP factors, each held as rows: `(b, rank, d_i)`."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ._fibers import Fibers, take_columns


def khatri_rao(rows: Sequence[Tensor], fibers: Fibers | None = None) -> Tensor:
    """Each component's outer product, flattened; or on some fibers, that of the other modes."""
    if fibers is not None:
        rest = (*rows[: fibers.mode], *rows[fibers.mode + 1 :])
        rows = [take_columns(own, places) for own, places in zip(rest, fibers.positions)]
        if not fibers.grid:
            return reduce(torch.mul, rows)
    return reduce(lambda a, b: (a.unsqueeze(3) * b.unsqueeze(2)).flatten(2), rows)


def unit_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows at norm 1, and their norms, `(b, rank, 1)`. A row of zeros becomes constant."""
    norms = torch.linalg.vector_norm(rows, dim=2, keepdim=True)
    return (rows / norms.where(norms > 0, 1)).where(norms > 0, rows.shape[2] ** -0.5), norms


def gauss_newton(stacked: Tensor) -> Tensor:
    """JᵀJ, where J is the tensor's derivative in factors of one length, `(b, modes, rank, d)`.

    It is `(b, p, p)`, with the p unknowns in the order of `stacked`.
    """
    batch, modes, rank, size = stacked.shape
    same = torch.eye(modes, dtype=torch.bool, device=stacked.device)
    left_out = (same[:, None] | same[None])[..., None, None]
    grams = (stacked @ stacked.mT)[:, None, None].where(~left_out, 1)
    others = reduce(torch.mul, grams.unbind(3))  # for each pair of modes
    own = torch.eye(size, dtype=stacked.dtype, device=stacked.device).view(size, 1, 1, size)
    across = (
        stacked.mT[:, :, None, :, None, :, None]
        * stacked.transpose(1, 2)[:, None, :, None, :, None]
    )
    blocks = torch.where(same.view(modes, 1, 1, modes, 1, 1), own, across)
    matrix = blocks * others.transpose(2, 3)[:, :, :, None, :, :, None]
    return matrix.reshape(batch, modes * rank * size, -1)
