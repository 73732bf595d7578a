"""Shrinking every component of one tensor, `(1, *shape)`, by the gain p / (1 + p)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime.devices import constant, spans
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
    sharp = modes < len(ordered) and not any(ordered[:-1])
    core = shrunk_core(_blockwise(x, bases), modes, ordered, lambda p: _gain(p, level, sharp))[0]
    return _blockwise(core, [basis.T for basis in bases])


def ridge_shrink_tiles(x: Tensor, level: Tensor, bases: Sequence[Tensor | None], k: int) -> Tensor:
    """Cut the modes without a basis into tiles, each with its own spectrum, in the k-th way."""
    shifts = {
        1 + mode: int(TILE * (k * _SHIFTS[mode % len(_SHIFTS)] % 1))
        for mode, basis in enumerate(bases)
        if basis is None and x.shape[1 + mode] >= 2 * TILE
    }
    sides = [TILE if axis in shifts else x.shape[axis] for axis in range(1, x.ndim)]
    matrices = [constant(cosine_basis, s, like=x) if b is None else b for s, b in zip(sides, bases)]
    averages, shares = ([constant(tents, s, mean, like=x) for s in sides] for mean in (True, False))

    def shrunk(part: Tensor, axes: list[int]) -> Tensor:
        """A band of tiles at a time along the first of the axes, so that it stays in the cache."""
        if not axes:
            core = _blockwise(part, matrices)
            powers = _blockwise(core.square(), averages, last_first=True)
            gains = _gain(powers.flatten(1), level, False).view_as(powers)
            core *= _blockwise(gains, [share.T for share in shares])
            return _blockwise(core, [matrix.T for matrix in matrices])
        axis, out = axes[0], torch.empty_like(part)
        size, shift = part.shape[axis], shifts[axis]
        count = -(-(size + shift) // TILE)
        for band in spans(count, part.numel() // count // 2, x.device):
            first, end = band.start * TILE - shift, band.stop * TILE - shift
            start, length = max(first, 0), min(end, size) - max(first, 0)
            inside = part.narrow(axis, start, length)
            before, after = part.narrow(axis, 0, start - first), max(0, end - size)
            mirrored = before.flip(axis), part.narrow(axis, size - after, after).flip(axis)
            found = shrunk(torch.cat([mirrored[0], inside, mirrored[1]], axis), axes[1:])
            out.narrow(axis, start, length).copy_(found.narrow(axis, start - first, length))
        return out

    return shrunk(x, list(shifts))


def _blockwise(x: Tensor, matrices: Sequence[Tensor], *, last_first: bool = False) -> Tensor:
    """Multiply each leading mode by its matrix, which is repeated along a longer mode."""
    for mode, matrix in list(enumerate(matrices, 1))[:: -1 if last_first else 1]:
        if matrix.numel() == 1:  # a basis's sign cancels
            continue
        before, after, side = x.shape[:mode], x.shape[mode + 1 :], matrix.shape[1]
        if math.prod(after) == 1:
            x = large_product(x.reshape(-1, side), matrix.T)
        else:
            x = large_product(matrix, x.reshape(-1, side, math.prod(after)))
        x = x.view(*before, -1, *after)
    return x


@formula
def _gain(power: Tensor, level: Tensor, sharp: bool) -> Tensor:
    """A table's bins each hold many coefficients, so their powers can be trusted further."""
    ratio = (power / level[:, None]).clamp_max(1e20)
    ratio = ratio * ratio.sqrt().sqrt() if sharp else ratio
    return ratio / (1 + ratio)
