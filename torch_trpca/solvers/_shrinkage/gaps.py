"""ShrinkageTucker's ending for gaps: the level falls far under the noise, with g = p / (1 + p).

L then passes through the entries that it is shown, and a gap gets what they predict.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...kernels._ridge import learned_basis, ridge_shrink, ridge_shrink_tiles
from ...kernels._shrinkage import clipped_dual
from ...kernels._statistics import count_nonzero, quantile, subsample

# Levels are in squared spreads of the data.
_FIRST, _HIGHEST, _LAST, _DECAY = 300, 1e4, 1e-2, 1.45
_MOST_STEPS, _LEAST_PROGRESS = 100, 0.95  # the share of the hidden errors that two steps leave
_FIRST_IN_TILES, _LAST_IN_TILES, STEPS_IN_TILES = 2.0, 0.001, 18
_STEPS_PER_BASIS = 3
_RECENT = 0.3  # the last tiling's share of the mean over tilings
_SAMPLED = 1 << 16


class Interpolation:
    """Of one tensor, `(1, *shape)`, from the entries that are `shown`.

    Attributes:
        fitted: L, after the steps so far.
        dual: large at the entries that the others do not predict.
    """

    def __init__(self, values: Tensor, shown: Tensor, tick: Callable[[], object] = bool) -> None:
        self._values, self._shown, self._tick = values.flatten(2), shown.flatten(2), tick
        sample, valid = subsample(values, _SAMPLED), subsample(shown, _SAMPLED)
        middle = quantile(sample, 0.5, valid).nan_to_num(posinf=0)
        sizes = (sample - middle).abs()
        spread = quantile(sizes, 0.9, valid & (sizes > 0))
        self._variance = spread.nan_to_num(posinf=1).square()
        self.fitted = middle.expand_as(values).contiguous()
        self.dual = torch.zeros_like(values)

    def anneal(
        self,
        ordered: Sequence[bool],
        modes: int,
        *,
        hidden: Tensor | None = None,
        weights: Tensor | float = 1.0,
        steps: int | None = None,
        clip: float = math.inf,
    ) -> int:
        """Take so many `steps`, or go on while the errors at the `hidden` places fall. Count them.

        The leading `modes` have bases. An ordered one takes turns between cosines and a learned
        basis, if there are entries enough to learn one. `clip`, in √level, bounds an entry's say.
        """
        count, shape = count_nonzero(self._shown), self.fitted.shape[1:]
        unlearnable = [o and size**2 > count for o, size in zip(ordered, shape)]
        # The gaps' own pattern must not survive before they are filled.
        first = min(_HIGHEST, _FIRST * (self._shown.numel() / max(count, 1)) ** 2)
        usual, losses = math.ceil(math.log(first / _LAST, _DECAY)), []
        for k in range(steps or (usual + 1 if hidden is None else _MOST_STEPS)):
            cosines = unlearnable if (usual - k) % 2 else ordered
            self._step(_LAST * _DECAY ** (usual - k), clip, ridge_shrink, cosines, modes)
            if hidden is not None:
                errors = self._values.take(hidden) - self.fitted.take(hidden)
                losses.append((errors.abs() * weights).sum())
                if k >= usual and not losses[-1] < _LEAST_PROGRESS * losses[-3]:
                    break
        return k + 1

    def refine_in_tiles(self, ordered: Sequence[bool], steps: int = STEPS_IN_TILES) -> None:
        """Go on in tiles along the ordered modes, so that each follows its own detail."""
        mean, self.dual = self.fitted, torch.zeros_like(self.dual)
        for k in range(steps):
            if k % _STEPS_PER_BASIS == 0:  # of the detail, which is what is left to fill
                detail = self.fitted.diff(dim=len(ordered) - ordered[::-1].index(True))
                bases = [None if o else learned_basis(detail, m) for m, o in enumerate(ordered)]
            fall = (_LAST_IN_TILES / _FIRST_IN_TILES) ** (k / (STEPS_IN_TILES - 1))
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
