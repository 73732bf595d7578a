"""The two halves of ShrinkageTucker's step: a pass over the entries, and a shrinkage in bases."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import constant, upload
from ._backends import fused
from ._formulas import formula
from ._products import contract_leading, large_product, mode_product, unfold

_BIN_GROWTH = 0.25  # each bin is this much wider than the one before
_FAINT = 0.3, 8.0  # in noise edges
_HIGHEST_CLIFF = 32
_SPARE_ROWS, _SPARE_SHARE = 6, 0.2  # of a basis, beyond its components that survive


class Expansion(NamedTuple):
    """The tensor `core ×_k bases[k]ᵀ`. A last mode without a basis stays as it is.

    A basis, `(b, r_k, d_k)`, has orthonormal rows, the strongest first, and maybe more of them
    than the core uses.
    """

    core: Tensor
    bases: tuple[Tensor, ...]
    gains: Tensor  # that shrank the core, in each bin

    def factors(self) -> list[Tensor]:
        return [basis[:, :r].mT for basis, r in zip(self.bases, self.core.shape[1:])]

    def unfolded(self, scales: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the first unfolding, with any slices' scales."""
        scaled = [factor * own.unsqueeze(2) for factor, own in zip(self.factors(), scales)]
        first, *rest = scaled or self.factors()
        core = self.core if rest or not scales else self.core * scales[1].unsqueeze(1)
        for mode, factor in enumerate(rest, 1):
            core = mode_product(core, factor, mode, batch_dims=1)
        return first, core.flatten(2)

    def fades_into(self, level: Tensor) -> Tensor:
        """Whether the first mode's spectrum runs on into noise of this level, with no cliff.

        A cliff beyond the highest rank that could be fitted by other means does not count.
        """
        size, *rest = (*[b.shape[2] for b in self.bases], *self.core.shape[1 + len(self.bases) :])
        edge = (size**0.5 + math.prod(rest) ** 0.5) ** 2 * level.unsqueeze(1)
        powers = self.core.detach().flatten(2).square().sum(2) / edge
        seen, faint = powers > _FAINT[0], powers < _FAINT[1]
        return (seen & faint).any(1) | (seen.sum(1) > min(size - 2, _HIGHEST_CLIFF))

    def trimmed(self) -> "Expansion":
        """One member, without its components that are zero. It waits for the device."""
        return self._replace(core=self.core[:, *map(slice, _surviving(self, self.gains.cpu()))])


def zero_expansion(like: Tensor, modes: int, rng: np.random.Generator, adapts: bool) -> Expansion:
    """Random bases for so many leading modes: with a few rows if they are to adapt, else whole."""
    sizes, batch = like.shape[1 : 1 + modes], len(like)
    bases = [like.new_zeros((batch, 0, size)) for size in sizes]
    bases = [_resized(basis, 1 if adapts else size, rng) for basis, size in zip(bases, sizes)]
    core = like.new_zeros((batch, *[1] * modes, *like.shape[1 + modes :]))
    return Expansion(core, tuple(bases), like.new_ones((batch, *[1] * modes)))


def inlier_weight(errors: Tensor, width: Tensor) -> Tensor:
    square = (errors / width).abs().clamp_max(1e4).square()
    return 1 / (1 + square * square * square)


# As formulas alone, these two would take three times as long on a CPU.
@fused
@formula
def clipped_dual(
    x: Tensor, shown: Tensor, fitted: Tensor, dual: Tensor, clip: Tensor, pull: float
) -> tuple[Tensor, Tensor]:
    """The next dual variable under Huber's loss, and the reflection. All but `clip` are 3-D."""
    new = (pull * (x - fitted + dual)).clamp(-clip[:, None, None], clip[:, None, None]) * shown
    return new, fitted + 2 * new - dual


@fused
@formula
def weighed_dual(
    x: Tensor,
    shown: Tensor,
    fitted: Tensor,
    dual: Tensor | None,
    down: Tensor,
    across: Tensor,
    noise: Tensor,
    width: Tensor,
    usual: Tensor,
    most: float,
) -> tuple[Tensor, Tensor]:
    """Like `clipped_dual`, by weighted least squares. Without a dual variable it starts afresh.

    The reflection is over S = `down` × `across`. An entry's noise scale is `noise` × `across`²,
    and one whose scale is its S has the `usual` weight. None has more than `most`.
    """
    errors, square = x - fitted, across.square()
    full = (usual[:, None, None] * (down / noise).square() / square).clamp_max(most)
    weight = inlier_weight(errors, width[:, None, None] * noise * square) * full * shown
    dual = weight * errors if dual is None else dual
    new = weight / (1 + weight) * (errors + dual)
    return new, (fitted + 2 * new - dual) / (down * across)


def shrink(
    x: Tensor,
    last: Expansion,
    level: Tensor,
    soft: bool,
    cut: float,
    rng: np.random.Generator | None,
) -> Expansion:
    """Turn the last bases toward the singular vectors of x, `(b, d_0, …)`, and shrink x in them.

    With p the power around a coefficient over `level`, `(b,)`, its gain is (1 − p^−½)₊ if `soft`,
    and else (1 − 1/p)₊.

    With `rng`, which is for one member and waits for the device, each basis is resized to what
    survived the last time, and the first mode loses its components whose power is under `cut`
    times the most that noise of this level could give.
    """
    batch, size = x.shape[:2]
    rows, bases = x.view(batch, size, -1), list(last.bases)
    bases[0] = _iterated(bases[0], rows, level)
    core = large_product(bases[0], rows)
    powers = _mean_square(core)
    if rng is not None:
        read = torch.cat([level[:, None], powers, last.gains.flatten(1)], 1).detach().cpu()
        own_level, own_powers, gains = read.split([1, powers.shape[1], last.gains.numel()], 1)
        edge = (1 + math.sqrt(size / rows.shape[2])) ** 2
        kept = _through_last((own_powers > cut * edge * own_level)[0].numpy())
        first, *rest = (2 * count for count in _surviving(last, gains))  # room to grow
        bases = [_resized(basis, n, rng) for basis, n in zip(bases, [min(kept, first), *rest])]
        core, powers = (part[:, : min(kept, bases[0].shape[1])] for part in (core, powers))
    core = core.view(batch, -1, *x.shape[2:])
    if len(bases) < x.ndim - 1:  # a mode without a basis is one bin
        gains, binned = _gains(powers, level, soft)
        return Expansion(core * gains.unsqueeze(2), tuple(bases), binned)
    for mode in range(1, len(bases)):
        bases[mode] = _iterated(bases[mode], unfold(core, mode, batch_dims=1), level)
        core = mode_product(core, bases[mode], mode, batch_dims=1)
    gains, binned = _gains(core.square(), level, soft)
    return Expansion(core * gains, tuple(bases), binned)


def _iterated(basis: Tensor, rows: Tensor, level: Tensor) -> Tensor:
    """One subspace iteration. The level is a ridge: no component under it can survive."""
    is_wide = 2 * basis.shape[1] > basis.shape[2]
    pulled = basis @ (rows @ rows.mT) if is_wide else large_product(basis, rows) @ rows.mT
    return torch.linalg.qr(pulled.addcmul(basis, level.view(-1, 1, 1)).mT).Q.mT


def _resized(basis: Tensor, needed: int, rng: np.random.Generator) -> Tensor:
    """With some rows to spare. New ones are random, and orthogonal to the old."""
    batch, rows, size = basis.shape
    wanted = min(size, needed + _SPARE_ROWS + int(_SPARE_SHARE * needed))
    if wanted <= rows:
        return basis[:, :wanted]
    new = upload(rng.normal(0, size**-0.5, (1, wanted - rows, size)), basis.device, basis.dtype)
    new = new.expand(batch, -1, -1)
    return torch.cat([basis, torch.baddbmm(new, new @ basis.mT, basis, alpha=-1)], 1)


def _gains(powers: Tensor, level: Tensor, soft: bool) -> tuple[Tensor, Tensor]:
    """Each coefficient's gain, and each bin's."""
    batch, *ranks = powers.shape
    tents, averages = (
        [constant(_tents, r, mean, like=powers).expand(batch, -1, -1) for r in ranks]
        for mean in (False, True)
    )
    binned = contract_leading(powers, [average.mT for average in averages])
    gains = _gain(binned.flatten(1), level, soft).view_as(binned)
    return contract_leading(gains, tents), gains


def _tents(size: int, mean: bool = False, **options: Any) -> Tensor:
    """Overlapping bins, `(bins, size)`, one index wide at first. Columns, or rows, add up to 1."""
    places = np.log1p(np.arange(size) * _BIN_GROWTH) / _BIN_GROWTH
    middles, width = np.linspace(0, places[-1], math.ceil(places[-1]) + 1, retstep=True)
    tents = (1 - np.abs(places - middles[:, None]) / (width if size > 1 else 1)).clip(0)
    return torch.from_numpy(tents / tents.sum(1, keepdims=True) if mean else tents).to(**options)


def _surviving(expansion: Expansion, gains: Tensor) -> list[int]:
    """From one member's gains on the host: beyond so many components, its core is zero."""
    alive, counts = gains.detach().numpy().reshape(expansion.gains.shape[1:]) > 0, []
    for mode, size in enumerate(expansion.core.shape[1 : 1 + alive.ndim]):
        bins = np.moveaxis(alive, mode, 0).reshape(alive.shape[mode], -1).any(1)
        counts.append(_through_last(bins @ constant(_tents, size, False, like=gains).numpy() > 0))
    return counts


def _through_last(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags).max(initial=0)) + 1


@formula
def _mean_square(rows: Tensor) -> Tensor:
    return rows.square().mean(2)


@formula
def _gain(power: Tensor, level: Tensor, soft: bool) -> Tensor:
    noise = level[:, None] / power.maximum(level[:, None])
    return 1 - (noise.sqrt() if soft else noise)
