"""Which modes are ordered, so that neighbouring slices are alike, as in time or space."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..kernels._statistics import count_nonzero, quantile
from ._checks import named_modes

Smooth = bool | tuple[int, ...]

_SAMPLED = 1 << 18
_LEAST_SLICES, _LEAST_COLUMNS = 9, 32  # of a tensor's mode, and of a matrix's shorter one
# The distance between neighbours, over that between far slices. A long mode has no other basis to
# lose by, so a faint order is enough.
_ALIKE, _FAINTLY_ALIKE = 0.5, 0.9
_RUN = 5  # slices
_CAP = 3.0  # usual distances
_SHORT_SEASONS = 12  # a longer one makes neighbours alike
_LEAST_ENTRIES, _MOST_JUMP = 16, 3.0  # that measure a slice; in its units


@torch.no_grad()
def ordered_modes(smooth: Smooth, values: Tensor, observed: Tensor) -> tuple[int, ...]:
    """Those that `smooth` names, or for True, those that the first of `(b, *shape)` shows."""
    shape = values.shape[1:]
    if smooth is True:
        return tuple(
            mode for mode in range(len(shape)) if _is_ordered(values[0], observed[0], mode)
        )
    return named_modes("smooth", smooth, shape)


def _is_ordered(values: Tensor, observed: Tensor, mode: int) -> bool:
    size = values.shape[mode]
    is_long = size**2 >= values.numel()
    if size < (_LEAST_COLUMNS if values.ndim == 2 and not is_long else _LEAST_SLICES):
        return False
    step = -(-values.numel() // _SAMPLED)
    x, seen = (part.movedim(mode, 0).reshape(size, -1) for part in (values, observed))
    step = min(step, -(-x.shape[1] // _LEAST_COLUMNS))
    x, seen = x[:, ::step].double().contiguous(), seen[:, ::step].contiguous()
    rows = slice(None, None, -(-x.numel() // _SAMPLED))

    def distances(lags: Iterable[int]) -> tuple[Tensor, Tensor]:
        """Between entries so far apart, and whether both were seen, as a row for each fiber."""
        pairs = [(slice(lag, None), slice(None, -lag)) for lag in lags]
        both = torch.cat([seen[a][rows] & seen[b][rows] for a, b in pairs])
        return torch.cat([x[a][rows] - x[b][rows] for a, b in pairs]).abs().T, both.T

    far, valid = (part.contiguous() for part in distances(size * k // 8 for k in range(2, 7)))
    # The cap and the root keep outliers from deciding.
    cap = _CAP * quantile(far, 0.5, valid & (far > 0)).unsqueeze(1)
    usual = (far.minimum(cap).sqrt() * valid).sum(1, True) / valid.sum(1, True)

    def likeness(lag: int) -> Tensor:
        near, both = distances([lag])
        both = both & (usual > 0)
        return ((near.minimum(cap).sqrt() / usual).where(both, 0).sum() / both.sum()).square()

    may_be_columns = values.ndim == 2 and mode == 1 and len(values) >= _LEAST_COLUMNS
    lags, most = range(1, 2), _ALIKE
    if is_long and not may_be_columns:
        lags, most = range(1, 1 + min(_SHORT_SEASONS, size // 8)), _FAINTLY_ALIKE
    alike = (torch.stack(list(map(likeness, lags))) < most).any()
    return bool(alike & ~_changes_unit(x[: _SAMPLED // _LEAST_ENTRIES], seen))


def _changes_unit(x: Tensor, seen: Tensor) -> Tensor:
    """Whether the slices are runs of different quantities, such as 20 in °C and 20 in Pa."""
    seen = seen[: len(x)]
    low, middle, high = (quantile(x, share, seen) for share in (0.25, 0.5, 0.75))
    measured = (seen.sum(1) >= _LEAST_ENTRIES) & (high > low)
    if count_nonzero(measured) <= _RUN:
        return measured.new_zeros(())
    # A slice or two of outliers is no run.
    middle, units = (quantile(p[measured].unfold(0, _RUN, 1), 0.5) for p in (middle, high - low))
    jumps = (middle.diff().abs() + units.diff().abs()) / units[1:].minimum(units[:-1])
    return jumps.mean() > _MOST_JUMP
