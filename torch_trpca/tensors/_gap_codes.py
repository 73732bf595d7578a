"""Numbers that stand for gaps, such as -9999, where nobody has declared them."""

import math
import re
from collections.abc import Sequence

import numpy as np
import torch

from ._sampling import generator
from ._source import Source

_TABLE_ENTRIES, _ARRAY_ENTRIES = 1 << 18, 1 << 14  # that are looked at
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly, and in step with no period
_LEAST_REPEATS, _LEAST_OTHERS = 3, 8  # the others are distinct, unlike those of a switch
_FAR, _FAR_FOR_NINES = 10.0, 0.75  # from the nearest other value, in the range of the others
_TRIMMED = 0.01  # of the others, at each end, since they may have outliers
_NINES = re.compile(r"-?(?=.{2})9+\.?9*|-?9{2,}\d|-?8{3,}")
# True zeros, and what a sensor or a picture saturates at.
_NO_CODES = [0, 1, *(2**bits - 1 for bits in (8, 10, 12, 14, 16))]


class GapCodeWarning(UserWarning):
    """Its `codes` are in the unit of the values."""

    codes: Sequence[float] = ()


def gap_code_warning(source: Source, seed: int) -> GapCodeWarning | None:
    """Of the values that recur exactly, far outside the rest of their column or of the array."""
    if not source.concrete or not (codes := _codes(_sample(source, seed), len(source.shape) == 2)):
        return None
    warning = GapCodeWarning(
        described(codes, f"mask=x != {spelled(codes[0])}, or with the command ")
    )
    warning.codes = codes
    return warning


def described(codes: Sequence[float], in_python: str = "") -> str:
    texts = list(map(spelled, codes))
    return (
        f"{' and '.join(texts)} recur{'s' * (len(codes) == 1)} exactly, far outside the other "
        f"values. If that stands for a gap, pass {in_python}--missing {' --missing '.join(texts)}"
    )


def spelled(code: float) -> str:
    """In the fewest digits that give it back, in single precision if it has no more."""
    with np.errstate(over="ignore"):
        single = np.float32(code)
    return str(single if float(single) == code else code).removesuffix(".0")


@torch.no_grad()
def _sample(source: Source, seed: int) -> np.ndarray:
    """Some fibers of the last mode as rows, with NaN in their gaps."""
    most = _TABLE_ENTRIES if len(source.shape) == 2 else _ARRAY_ENTRIES
    *others, length = source.full_shape
    count, total = math.ceil(most / length), math.prod(others)
    if source.is_at_hand and not source.masked:  # directly, at a fraction of the cost of a draw
        rows = source.array.detach()
        if count < total:
            spread = (np.arange(count) * _GOLDEN % 1 * total).astype(np.int64)
            rows = rows[np.unravel_index(spread, others)]
        return rows.to("cpu", source.dtype).numpy().reshape(-1, length)
    mode, count = len(source.shape) - 1, math.ceil(count / source.batch)
    values, observed = source.fibers(source.draw_fibers(generator(seed, "codes"), mode, count))
    values = values if observed is None else values.where(observed, math.nan)
    return values.detach().mT.flatten(0, 1).cpu().numpy()


def _codes(rows: np.ndarray, by_column: bool) -> list[float]:
    found = []
    for columns in (rows.reshape(-1, 1), *[rows] * by_column):
        for ends in (np.fmin.reduce(columns), np.fmax.reduce(columns)):
            for k in np.flatnonzero((columns == ends).sum(0) >= _LEAST_REPEATS).tolist():
                if (code := float(ends[k])) in _NO_CODES or code in found:
                    continue
                is_nines = bool(_NINES.fullmatch(spelled(code)))
                # Beside the other columns, a constant one is just a column with its own unit.
                if is_nines or columns is rows or not by_column:
                    found += [code] * _is_apart(code, columns[:, k], is_nines)
    return found


def _is_apart(code: float, values: np.ndarray, is_nines: bool) -> bool:
    others = values[np.isfinite(values) & (values != code)].astype(float)
    if len(np.unique(others)) < _LEAST_OTHERS:
        return False
    low, high = np.quantile(others, [_TRIMMED, 1 - _TRIMMED])
    distance = np.abs(others - code).min()
    return bool(distance > (_FAR_FOR_NINES if is_nines else _FAR) * (high - low))
