"""Random choices of rows and fibers, drawn on the CPU so that every device sees the same ones."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import upload, upload_indices
from ..kernels._fibers import Fibers
from ._checks import check_choice

# The default υ of rows and of fibers. Fibers cost in proportion to their number and rows to its
# n-th power, while it is too few fibers that leaves a slice unrecovered.
_CONSTANTS, _THIN_CONSTANTS = (3.0, 15.0), (1.5, 6.0)
_LEAST_SAMPLED_RANK = 3  # lower ranks have heavier tails, and a smaller sample saves no time
_PER_CELL, _PER_WIDE_CELL, _WIDE_SIDE, _LEAST_CELLS = 16, 64, 8, 4


def generator(seed: int, purpose: str, draw: int = 0) -> np.random.Generator:
    """Return a random stream that is independent of those for other purposes and draws."""
    words = [seed, draw, *purpose.encode()]
    return np.random.default_rng(
        np.array(words, np.uint32) if seed < 1 << 32 else words
    )  # the same, quicker


def draw_normal(rng: np.random.Generator, shape: Sequence[int], like: Tensor) -> Tensor:
    return upload(rng.standard_normal(tuple(shape)), like.device, like.dtype)


def others(items: Sequence, mode: int) -> tuple:
    return (*items[:mode], *items[mode + 1 :])


def evenly_spaced(total: int, count: int) -> list[int]:
    """At most `count` distinct indices from the first to the last of `total`."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(int).tolist()


def subtensor_shape(
    shape: Sequence[int],
    entries: float,
    power: float = 0.0,
    rounding: Callable[[float], int] = math.ceil,
) -> list[int]:
    """Sides with about so many entries in all, in proportion to a power of the modes' sizes.

    The shorter modes are settled first, and what they cannot use passes to the longer ones.
    """
    sides, pending = list(shape), sorted(range(len(shape)), key=shape.__getitem__)
    while pending:
        weights = [shape[mode] ** power for mode in pending]
        wanted = weights[0] * (entries / math.prod(weights)) ** (1 / len(pending))
        mode = pending.pop(0)
        sides[mode] = min(shape[mode], max(1, rounding(wanted)))
        entries /= sides[mode]
    return sides


def _choose(rng: np.random.Generator, population: int, count: int) -> np.ndarray:
    if count >= population:
        return np.arange(population)
    return np.sort(rng.choice(population, count, replace=False, shuffle=False))


def draw_rows(
    rng: np.random.Generator,
    shape: Sequence[int],
    counts: Sequence[int],
    device: torch.device,
    cell: Sequence[int] | None = None,
) -> tuple[Tensor, ...]:
    """Draw distinct, ordered indices for each mode: `counts[i]` of them, or all there are.

    Given the shape of the cells that the tensor is stored in, they are drawn from a few of those.
    """
    rows = []
    for size, count, side in zip(shape, counts, cell or [1] * len(shape)):
        if side < _WIDE_SIDE:
            rows.append(_choose(rng, size, count))
            continue
        cells = _choose(rng, -(-size // side), max(_LEAST_CELLS, 2 + count // side))
        within = np.flatnonzero(np.isin(np.arange(size) // side, cells))
        rows.append(within[_choose(rng, len(within), count)])
    return upload_indices(rows, device)


def spread_rows(
    rng: np.random.Generator, shape: Sequence[int], counts: Sequence[int]
) -> list[np.ndarray]:
    """Draw ordered indices for each mode, one from each of `counts[i]` equal runs.

    Neighbouring slices of real data are alike, so this is the more representative sample.
    """
    chosen = rng.integers(*_equal_runs(tuple(shape), tuple(counts)))
    return [chosen[end - n : end] for end, n in zip(itertools.accumulate(counts), counts)]


@functools.lru_cache(maxsize=64)
def _equal_runs(shape: tuple[int, ...], counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of every mode's runs."""
    edges = [np.arange(n + 1) * d // n for d, n in zip(shape, counts)]
    return np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])


def draw_fibers(
    rng: np.random.Generator,
    shape: Sequence[int],
    mode: int,
    count: int,
    device: torch.device,
    cell: Sequence[int] | None = None,
) -> Fibers:
    """Draw distinct fibers along a mode in storage order: `count` of them, or all there are.

    Given the shape of the cells that the tensor is stored in, they are drawn from a few of those.
    """
    sizes = others(shape, mode)
    if cell is None or 4 * count > math.prod(sizes):
        chosen = _choose(rng, math.prod(sizes), count)
    else:
        chosen = _choose_in_cells(rng, sizes, others(cell, mode), count)
    return Fibers(mode, upload_indices(np.unravel_index(chosen, sizes), device))


def _choose_in_cells(
    rng: np.random.Generator, sizes: Sequence[int], cell: Sequence[int], count: int
) -> np.ndarray:
    """Fibers in one cell share some coordinates, so enough cells are needed to span the rank."""
    grid = [-(-size // side) for size, side in zip(sizes, cell)]
    each = _PER_WIDE_CELL if min(cell) >= _WIDE_SIDE else _PER_CELL
    each = max(min(each, count // _LEAST_CELLS), -(-2 * count // math.prod(grid)), 1)
    chosen: set[int] = set()
    while len(chosen) < count:
        cells = _choose(
            rng, math.prod(grid), -(-(count - len(chosen)) // min(each, math.prod(cell)))
        )
        corners = np.stack(np.unravel_index(rng.permutation(cells), grid), 1)[:, None] * cell
        ends = np.minimum(corners + cell, sizes)
        places = rng.integers(corners, ends, (len(cells), each, len(sizes))).reshape(-1, len(sizes))
        for place in np.ravel(np.ravel_multi_index(tuple(places.T), sizes)).tolist():
            if len(chosen) < count:
                chosen.add(place)
    return np.sort(np.fromiter(chosen, np.int64))


class CURIndices(NamedTuple):
    """The paper's I_i and J_i."""

    rows: tuple[Tensor, ...]
    fibers: tuple[Fibers, ...]

    def to(self, device: torch.device) -> "CURIndices":
        def moved(positions: Sequence[Tensor]) -> tuple[Tensor, ...]:
            return tuple(p.to(device) for p in positions)

        fibers = tuple(f._replace(positions=moved(f.positions)) for f in self.fibers)
        return CURIndices(moved(self.rows), fibers)


class CURSample(NamedTuple):
    """A tensor's entries on a subtensor and on some fibers of each mode, with one batch axis."""

    indices: CURIndices
    subtensor: Tensor
    fibers: Sequence[Tensor]


def check_sampling(sampling: str) -> str:
    return check_choice("sampling", sampling, ("fiber", "chidori"))


class CURCounts(NamedTuple):
    """Each mode's rows, and its fibers unless they are all that cross those."""

    rows: list[int]
    fibers: list[int] | None

    def entries(self, shape: Sequence[int]) -> int:
        fibers = self.fibers or [math.prod(self.rows) // count for count in self.rows]
        return math.prod(self.rows) + sum(size * count for size, count in zip(shape, fibers))


def cur_counts(
    shape: Sequence[int],
    rank: Sequence[int],
    sampling: str,
    constant: float | None,
    defaults: tuple[float, float] = _CONSTANTS,
) -> CURCounts:
    """υ r_i log(d_i) rows per mode, and fibers likewise. By default, most becomes all."""

    def count(default: float, r: int, population: int) -> int:
        per_log = constant * r if constant else default * max(r, _LEAST_SAMPLED_RANK)
        wanted = max(r, math.ceil(per_log * math.log(population)))
        return wanted if wanted * (1 if constant else 1.5) < population else population

    rows = [count(defaults[0], r, size) for size, r in zip(shape, rank)]
    fibers = [count(defaults[1], r, math.prod(others(shape, k))) for k, r in enumerate(rank)]
    return CURCounts(rows, None if sampling == "chidori" else fibers)


def thin_counts(
    shape: Sequence[int], rank: Sequence[int], sampling: str, least: int
) -> CURCounts | None:
    """Enough for an easy problem, if the usual sample has twice the entries, and `least`."""
    usual = cur_counts(shape, rank, sampling, None).entries(shape)
    if usual < least:
        return None
    thin = cur_counts(shape, rank, sampling, None, _THIN_CONSTANTS)
    return thin if usual >= 2 * thin.entries(shape) else None


def draw_cur_indices(
    rng: np.random.Generator,
    shape: Sequence[int],
    counts: CURCounts,
    device: torch.device,
    cell: Sequence[int] | None,
) -> CURIndices:
    rows = draw_rows(rng, shape, counts.rows, device, cell)
    if counts.fibers is None:
        return CURIndices(rows, tuple(Fibers(m, others(rows, m), True) for m in range(len(shape))))
    drawn = (draw_fibers(rng, shape, m, n, device, cell) for m, n in enumerate(counts.fibers))
    return CURIndices(rows, tuple(drawn))
