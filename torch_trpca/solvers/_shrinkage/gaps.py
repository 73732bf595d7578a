"""ShrinkageTucker's ending for gaps: the level falls far under the noise, with g = p / (1 + p).

L then passes through the entries that it is shown, and a gap gets what they predict.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.devices import spans
from ...kernels._ridge import learned_basis, ridge_shrink, ridge_shrink_tiles
from ...kernels._shrinkage import clipped_dual
from ...kernels._statistics import count_nonzero, quantile, subsample

# Levels are in squared spreads of the data.
_FIRST, _HIGHEST, _LAST, _DECAY = 300, 1e4, 1e-2, 1.45
_MOST_STEPS, _LEAST_PROGRESS = 100, 0.95  # the share of the hidden errors that two steps leave
_FIRST_IN_TILES, _LAST_IN_TILES, STEPS_IN_TILES = 2.0, 0.001, 18
_STEPS_PER_BASIS = 3
_RECENT = 0.3  # the last tiling's share of the mean over tilings
_SAMPLED, _LEAST_SPREAD = 1 << 16, 1e-3
# A longer mode is filled in stretches, which stay in the cache and each have their own spectrum.
STRETCH, _MARGIN = 1 << 15, 1 << 9
_FREE_END = 12  # gaps beyond each end of a series, where cosines would have it level


class Probes(NamedTuple):
    """Entries that are not shown, by their flat places, and the weights of their errors."""

    places: Tensor
    weights: Tensor

    def within(self, start: int, stop: int, size: int) -> "Probes":
        """Those that are left when a last mode of this `size` runs from `start` ≤ 0 to `stop`."""
        fibers, rows = self.places // size, self.places % size
        places = fibers * (stop - start) + rows - start
        return Probes(places[rows < stop], self.weights[rows < stop])


class Interpolation:
    """Of one tensor, `(1, *shape)`, from the entries that are `shown`.

    Attributes:
        fitted: L, after the steps so far.
        dual: large at the entries that the others do not predict.
    """

    def __init__(self, values: Tensor, shown: Tensor, tick: Callable[[], object] = bool) -> None:
        self._values, self._shown, self._tick = values.flatten(2), shown.flatten(2), tick
        sample, valid = subsample(values, _SAMPLED), subsample(shown, _SAMPLED)
        self._middle = middle = quantile(sample, 0.5, valid).nan_to_num(posinf=0)
        sizes = (sample - middle).abs()
        spread = quantile(sizes, 0.9, valid & (sizes > 0))
        self._variance = spread.nan_to_num(posinf=_LEAST_SPREAD).square()
        self.fitted = middle.expand_as(values).contiguous()
        self.dual = torch.zeros_like(values)

    def anneal(
        self,
        ordered: Sequence[bool],
        modes: int,
        steps: int | Probes,
        clip: float = math.inf,
    ) -> int:
        """Take so many steps, or go on while the errors at some probes fall. Count them.

        The leading `modes` have bases. An ordered one takes turns between cosines and a learned
        basis, if there are entries enough to learn one. `clip`, in √level, bounds an entry's say.
        """
        count, shape = count_nonzero(self._shown), self.fitted.shape[1:]
        cosines = [o and size**2 > count for o, size in zip(ordered, shape)]
        # The gaps' own pattern must not survive before they are filled.
        first = min(_HIGHEST, _FIRST * (self._shown.numel() / max(count, 1)) ** 2)
        usual = math.ceil(math.log(first / _LAST, _DECAY))

        def annealed(part: Interpolation, steps: int | Probes) -> int:
            losses = []
            for k in range(steps if isinstance(steps, int) else _MOST_STEPS):
                turn = cosines if (usual - k) % 2 else ordered
                part._step(_LAST * _DECAY ** (usual - k), clip, ridge_shrink, turn, modes)
                if isinstance(steps, Probes):
                    errors = part._values.take(steps.places) - part.fitted.take(steps.places)
                    losses.append(errors.abs() @ steps.weights)
                    if k >= usual and not losses[-1] < _LEAST_PROGRESS * losses[-3]:
                        break
            return k + 1

        if modes == len(shape):
            return annealed(self, steps)
        size, free = shape[-1], _FREE_END * ordered[-1]
        for own in spans(size, 1, self.fitted.device, STRETCH):
            start, stop = max(own.start - _MARGIN, -free), min(own.stop + _MARGIN, size + free)
            part = self._stretch(start, stop)
            steps = annealed(
                part, steps if isinstance(steps, int) else steps.within(start, stop, size)
            )
            for whole, found in ((self.fitted, part.fitted), (self.dual, part.dual)):
                whole[..., own] = found[..., own.start - start : own.stop - start]
        assert isinstance(steps, int)
        return steps

    def _stretch(self, start: int, stop: int) -> Self:
        """A fresh start on part of the last mode, with gaps beyond its ends."""
        part, shape = copy.copy(self), self.fitted.shape
        values, shown = (
            pad(x.view(shape), (-start, stop - shape[-1])).contiguous()
            for x in (self._values, self._shown)
        )
        part.fitted, part.dual = (
            self._middle.expand_as(values).contiguous(),
            torch.zeros_like(values),
        )
        part._values, part._shown = values.flatten(2), shown.flatten(2)
        return part

    def refine_in_tiles(self, ordered: Sequence[bool], steps: int = STEPS_IN_TILES) -> None:
        """Go on in tiles along the ordered modes, so that each follows its own detail."""
        mean, self.dual = self.fitted, torch.zeros_like(self.dual)
        for k in range(steps):
            if k % _STEPS_PER_BASIS == 0:  # of the detail, which is what is left to fill
                detail = self.fitted.diff(dim=len(ordered) - ordered[::-1].index(True))
                bases = [None if o else learned_basis(detail, m) for m, o in enumerate(ordered)]
            fall = (_LAST_IN_TILES / _FIRST_IN_TILES) ** (k / (steps - 1))
            self._step(_FIRST_IN_TILES * fall, math.inf, ridge_shrink_tiles, bases, k)
            mean = mean.lerp(self.fitted, _RECENT)
        self.fitted = mean

    def _step(self, level: float, clip: float, shrink: Callable[..., Tensor], *how: object) -> None:
        shape, scaled = self.fitted.shape, level * self._variance
        state = self.fitted.flatten(2), self.dual.flatten(2)
        dual, reflected = clipped_dual(self._values, self._shown, *state, clip * scaled.sqrt(), 1.0)
        del state
        self.fitted = self.dual = dual.view(shape)  # frees the old L
        self.fitted = shrink(reflected.view(shape), scaled, *how)
        self._tick()
