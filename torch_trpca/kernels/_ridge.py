"""Shrinking every component of one tensor, `(1, *shape)`, by the gain p / (1 + p)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime.devices import constant
from ._bins import tents
from ._cosines import cosine_basis
from ._formulas import formula
from ._products import large_product, unfold
from ._shrinkage import shrunk_core

TILE = 32
# Multiples of these, modulo 1, cover the unit cube evenly.
_SHIFTS = 0.7549, 0.5698, 0.4142, 0.3028


def learned_basis(x: Tensor, mode: int) -> Tensor:
    """A mode's left singular vectors as rows, the strongest first."""
    rows = unfold(x[0], mode)
    return torch.linalg.eigh((rows @ rows.T).double()).eigenvectors.flip(1).T.to(x.dtype)


def ridge_shrink(x: Tensor, level: Tensor, ordered: Sequence[bool], modes: int) -> Tensor:
    """In cosines along the `ordered` modes, and x's own bases along the other leading `modes`."""
    if modes < len(ordered) and not ordered[-1]:  # without cosines, no component holds the means
        mean = x.mean(-1, keepdim=True)
        return _ridge_shrink(x - mean, level, ordered, modes).add_(mean)
    return _ridge_shrink(x, level, ordered, modes)


def _ridge_shrink(x: Tensor, level: Tensor, ordered: Sequence[bool], modes: int) -> Tensor:
    bases = [
        constant(cosine_basis, size, like=x) if ordered[mode] else learned_basis(x, mode)
        for mode, size in enumerate(x.shape[1 : 1 + modes])
    ]
    core = shrunk_core(_blockwise(x, bases), modes, ordered, lambda p: _gain(p, level))[0]
    return _blockwise(core, [basis.T for basis in bases])


def ridge_shrink_tiles(x: Tensor, level: Tensor, bases: Sequence[Tensor | None], k: int) -> Tensor:
    """Cut the modes without a basis into tiles, each with its own spectrum, in the k-th way."""
    inside, matrices = [], []
    for mode, (size, basis) in enumerate(zip(x.shape[1:], bases)):
        side, shift = size, 0
        if basis is None and size >= 2 * TILE:
            side, shift = TILE, int(TILE * (k * _SHIFTS[mode % len(_SHIFTS)] % 1))
            before, after = x.narrow(1 + mode, 0, shift), -(size + shift) % TILE
            mirrored = before, x.narrow(1 + mode, size - after, after)
            x = torch.cat([mirrored[0].flip(1 + mode), x, mirrored[1].flip(1 + mode)], 1 + mode)
        inside.append(slice(shift, shift + size))
        matrices.append(constant(cosine_basis, side, like=x) if basis is None else basis)
    core = _blockwise(x, matrices)
    averages, shares = ([constant(tents, len(m), o, like=x) for m in matrices] for o in (1, 0))
    powers = _blockwise(core.square(), averages)
    core *= _blockwise(_gain(powers.flatten(1), level).view_as(powers), [s.T for s in shares])
    return _blockwise(core, [matrix.T for matrix in matrices])[:, *inside].contiguous()


def _blockwise(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each leading mode by its matrix, which is repeated along the mode if it is smaller."""
    for mode, matrix in enumerate(matrices, 1):
        before, after, side = x.shape[:mode], x.shape[mode + 1 :], matrix.shape[1]
        if math.prod(after) == 1:
            x = large_product(x.reshape(-1, side), matrix.T)
        else:
            x = large_product(matrix, x.reshape(-1, side, math.prod(after)))
        x = x.view(*before, -1, *after)
    return x


@formula
def _gain(power: Tensor, level: Tensor) -> Tensor:
    return power / (power + level[:, None])
