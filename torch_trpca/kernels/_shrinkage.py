"""The two halves of ShrinkageTucker's step: a pass over the entries, and a shrinkage in bases."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import constant, upload
from .._runtime.tracing import Held
from ._backends import fused
from ._bins import GROWTH, SEASONAL_GROWTH, from_long_bins, tents, to_long_bins
from ._cosines import cosine_basis, from_cosines, mirrored, to_cosines
from ._formulas import formula
from ._products import contract_leading, large_product, mode_product, unfold

_FAINT = 0.3, 8.0  # in noise edges
_HIGHEST_CLIFF = 32
_SPARE_ROWS, _SPARE_SHARE = 6, 0.2  # of a basis, beyond its components that survive


class Expansion(NamedTuple):
    """The tensor `core ×_k bases[k]ᵀ`. A last mode without a basis stays as it is.

    A basis, `(b, r_k, d_k)`, has orthonormal rows, the strongest or the smoothest first, and maybe
    more of them than the core uses.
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
        core = self.core
        if len(scales) > len(self.bases):
            core = core * scales[-1].view(len(core), *[1] * len(self.bases), -1)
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


def zero_expansion(
    like: Tensor, ordered: Sequence[bool], rng: np.random.Generator, adapts: bool
) -> Expansion:
    """Bases for the leading modes: cosines if `ordered`, else random, and few if they adapt."""
    modes, batch = len(ordered), len(like)
    bases = [
        constant(cosine_basis, size, like=like).expand(batch, -1, -1)
        if is_ordered
        else _resized(like.new_zeros((batch, 0, size)), 1 if adapts else size, rng)
        for size, is_ordered in zip(like.shape[1:], ordered)
    ]
    core = like.new_zeros((batch, *[1] * modes, *like.shape[1 + modes :]))
    return Expansion(core, tuple(bases), like.new_ones((batch, *[1] * modes)))


def inlier_weight(errors: Tensor, width: Tensor) -> Tensor:
    square = (errors / width).abs().clamp_max(1e4).square()
    return 1 / (1 + square * square * square)


# As formulas alone, these two would take three times as long on a CPU.
@fused
@formula
def clipped_dual(
    x: Tensor, shown: Tensor, fitted: Tensor, dual: Tensor, clip: Tensor, relaxation: float
) -> tuple[Tensor, Tensor]:
    """The next dual variable under Huber's loss, and the reflection. All but `clip` are 3-D."""
    new = (relaxation * (x - fitted + dual)).clamp(
        -clip[:, None, None], clip[:, None, None]
    ) * shown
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
    ordered: Sequence[bool],
    rng: np.random.Generator,
    held: Held,
) -> Expansion:
    """Turn the last bases toward the singular vectors of x, `(1, d_0, …)`, and shrink x in them.

    The `ordered` modes keep their cosines. Each other basis is resized to what survived the last
    time, and the first mode loses its components whose power is under `cut` times the most that
    noise of this level could give. It waits for the device.
    """
    batch, size = x.shape[:2]
    rows, bases = x.view(batch, size, -1), list(last.bases)
    bases[0] = bases[0] if ordered[0] else _iterated(bases[0], held(rows), held(level))
    core = large_product(bases[0], rows)
    powers = _mean_square(core.detach())
    read = torch.cat([level[:, None], powers, last.gains.flatten(1)], 1).detach().cpu()
    own_level, own_powers, gains = read.split([1, powers.shape[1], last.gains.numel()], 1)
    edge = (1 + math.sqrt(size / rows.shape[2])) ** 2
    kept = _through_last((own_powers > cut * edge * own_level)[0].numpy())
    first, *rest = (2 * count for count in _surviving(last, gains))  # room to grow
    bases = [
        basis if is_ordered else _resized(basis, needed, rng)
        for basis, needed, is_ordered in zip(bases, [min(kept, first), *rest], ordered)
    ]
    core = core[:, : min(kept, bases[0].shape[1])].view(batch, -1, *x.shape[2:])
    for mode in range(1, len(bases)):
        if not ordered[mode]:
            bases[mode] = _iterated(
                bases[mode], unfold(held(core), mode, batch_dims=1), held(level)
            )
        core = mode_product(core, bases[mode], mode, batch_dims=1)
    core, gains = shrunk_core(core, len(bases), ordered, lambda p: gain(p, level, soft), held)
    return Expansion(core, tuple(bases), gains)


def shrunk_core(
    core: Tensor,
    modes: int,
    ordered: Sequence[bool],
    gain: Callable[[Tensor], Tensor],
    held: Held = lambda x: x,
) -> tuple[Tensor, Tensor]:
    """Scale each coefficient by the `gain` of the power around it. Also return the bins' gains.

    So many leading modes are in their bases. A long last one is not, and stays so: if it is
    ordered it is shrunk in cosines, and otherwise it is one bin.
    """
    if modes == core.ndim - 1:
        gains, binned = _gains(held(core).square(), modes, gain)
        return core * gains, binned
    if not ordered[-1]:
        gains, binned = _gains(
            _mean_square(held(core).flatten(1, -2)).view(core.shape[:-1]), modes, gain
        )
        return core * gains.unsqueeze(-1), binned
    size, growth = core.shape[-1], GROWTH if any(ordered[:-1]) else SEASONAL_GROWTH
    core = to_cosines(mirrored(core))
    gains, binned = _gains(to_long_bins(held(core).square(), growth), modes, gain)
    core = core * from_long_bins(gains, core.shape[-1], growth)
    return from_cosines(core)[..., :size].contiguous(), binned.amax(1)


def _iterated(basis: Tensor, rows: Tensor, level: Tensor) -> Tensor:
    """One subspace iteration. The level is a ridge: no component under it can survive."""
    is_wide = 2 * basis.shape[1] > basis.shape[2]
    iterated = basis @ (rows @ rows.mT) if is_wide else large_product(basis, rows) @ rows.mT
    return torch.linalg.qr(iterated.addcmul(basis, level.view(-1, 1, 1)).mT).Q.mT


def _resized(basis: Tensor, needed: int, rng: np.random.Generator) -> Tensor:
    """With some rows to spare. New ones are random, and orthogonal to the old."""
    batch, rows, size = basis.shape
    wanted = min(size, needed + _SPARE_ROWS + int(_SPARE_SHARE * needed))
    if wanted <= rows:
        return basis[:, :wanted]
    new = upload(rng.normal(0, size**-0.5, (1, wanted - rows, size)), basis.device, basis.dtype)
    new = new.expand(batch, -1, -1)
    return torch.cat([basis, torch.baddbmm(new, new @ basis.mT, basis, alpha=-1)], 1)


def _gains(powers: Tensor, modes: int, gain: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Each power's gain after averaging along so many leading modes, and each bin's, those last."""
    batch, ranks = len(powers), powers.shape[1 : 1 + modes]
    shares, averages = (
        [constant(tents, r, mean, like=powers).expand(batch, -1, -1) for r in ranks]
        for mean in (False, True)
    )
    binned = contract_leading(powers, [average.mT for average in averages])
    gains = gain(binned.flatten(1)).view_as(binned)
    if modes == powers.ndim - 1:
        return contract_leading(gains, shares), gains
    return contract_leading(gains.movedim(1, -1), shares).movedim(1, -1), gains


def _surviving(expansion: Expansion, gains: Tensor) -> list[int]:
    """From one member's gains on the host: beyond so many components, its core is zero."""
    alive, counts = gains.detach().numpy().reshape(expansion.gains.shape[1:]) > 0, []
    for mode, size in enumerate(expansion.core.shape[1 : 1 + alive.ndim]):
        bins = np.moveaxis(alive, mode, 0).reshape(alive.shape[mode], -1).any(1)
        counts.append(_through_last(bins @ constant(tents, size, False, like=gains).numpy() > 0))
    return counts


def _through_last(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags).max(initial=0)) + 1


@formula
def _mean_square(rows: Tensor) -> Tensor:
    return rows.square().mean(2)


@formula
def gain(power: Tensor, level: Tensor, soft: bool) -> Tensor:
    """With p = power / level: (1 − p^−½)₊ if `soft`, and else (1 − 1/p)₊."""
    noise = level[:, None] / power.maximum(level[:, None])
    return 1 - (noise.sqrt() if soft else noise)
