"""Planted problems that are shaped like measurements, for each model, and how a fit is scored."""

from typing import NamedTuple

import numpy as np

from tests.verdicts import told

KINDS = ("gaussian", "positive", "peaks", "uneven", "offset", "decays", "steps", "sparse", "units")
_SIDES = {2: (24, 400), 3: (12, 90), 4: (9, 24)}


class Problem(NamedTuple):
    kind: str
    x: np.ndarray
    mask: np.ndarray | None
    truth: np.ndarray
    rank: int
    noise: float  # like the errors, in standard deviations of the truth


def profiles(rng, kind, size, count):
    """`(size, count)` columns of a factor."""
    place, normal = np.linspace(0, 1, size)[:, None], rng.standard_normal((size, count))
    return {
        "positive": rng.random((size, count)),
        "peaks": np.exp(-(((place - rng.random(count)) / rng.uniform(0.1, 0.3, count)) ** 2)),
        "uneven": normal * rng.lognormal(size=(size, 1)),
        "decays": np.exp(-place * rng.uniform(0, 8, count))
        * np.cos(place * rng.uniform(0, 12, count)),
        "steps": np.cumsum(normal * (rng.random((size, count)) < 5 / size), 0) + normal[0],
        "sparse": normal * (rng.random((size, count)) < 0.6),
    }.get(kind, normal)


def _truth(rng, model, kind, shape, rank):
    if model == "tubal":
        left, right = (
            profiles(rng, kind, d, rank * shape[2]).reshape(d, rank, -1) for d in shape[:2]
        )
        return np.fft.irfft(np.einsum("irf,jrf->ijf", *map(np.fft.rfft, (left, right))), shape[2])
    if model == "ring":
        cores = [profiles(rng, kind, d, rank**2).reshape(d, rank, rank) for d in shape]
        return np.einsum("iab,jbc,kca->ijk", *cores, optimize=True)
    operands = [
        item for k, d in enumerate(shape) for item in (profiles(rng, kind, d, rank), [k, 9])
    ]
    return np.einsum(*operands, list(range(len(shape))))


def problem(seed, model="tucker", *, outliers=True, gaps=True):
    rng, kind = np.random.default_rng([seed, 7]), KINDS[seed % len(KINDS)]
    order = int(rng.choice([2, 3, 3, 4])) if model == "tucker" else 3
    shape = np.exp(rng.uniform(*np.log(_SIDES[order]), order)).astype(int)
    rank = int(min(rng.integers(1, 3 if model == "ring" else 5), shape.min() // 4))
    if model == "tubal":
        shape = np.array([*rng.integers(30, 70, 2), rng.integers(3, 12)])
    truth = _truth(rng, model, kind, shape, rank)
    units = 10 ** rng.uniform(-1, 1, [shape[0]] + [1] * (order - 1)) if kind == "units" else 1
    spread = truth.std()
    if kind == "offset":
        truth, rank = truth + spread * 10 ** rng.uniform(1, 3), rank + 1

    rate, size = rng.choice([0.02, 0.05, 0.1, 0.2]) * outliers, rng.choice([1, 5, 50])
    layout = rng.choice(["entries", "one sign", "fibers"], p=[0.6, 0.2, 0.2])
    hit = rng.random(shape) < rate
    if layout == "fibers" and order > 2:
        hit = rng.random([*shape[:-1], 1]) < rate / 2
    noise, missing = rng.choice([0, 0, 0.01, 0.1]), rng.choice([0, 0, 0.3, 0.5]) * gaps
    damage = hit * size * rng.uniform(0 if layout == "one sign" else -1, 1, shape)
    x = (truth + spread * (damage + noise * rng.standard_normal(shape))) * units
    mask = rng.random(shape) >= missing if missing else None
    return Problem(kind, x.astype("f4"), mask, truth * units, rank, float(noise))


class Score(NamedTuple):
    error: float
    uncertainty: float
    wrong: bool  # off by over 5%, and by more than the noise
    silent: bool  # wrong, and converged
    doubted: bool  # accurate, and not converged


def score(solver, p):
    result = told(solver, p.x, **({} if p.mask is None else {"mask": p.mask}))
    error = np.sqrt(np.mean((result.low_rank.to_dense().numpy() - p.truth) ** 2)) / p.truth.std()
    wrong, accurate = not error <= max(0.05, p.noise), error <= max(1e-3, 0.6 * p.noise)
    said = result.converged
    return Score(error, result.uncertainty, wrong, wrong and said, bool(accurate and not said))


def narrow_table(seed):
    """10 to 30 columns, with noise that grows with the signal, and outliers in runs."""
    rng = np.random.default_rng([seed, 11])
    rows, columns = int(np.exp(rng.uniform(np.log(200), np.log(2000)))), int(rng.integers(10, 31))
    rank, kind = int(rng.integers(1, min(5, columns // 4) + 1)), ("positive", "gaussian")[seed % 2]
    truth = profiles(rng, kind, rows, rank) @ profiles(rng, kind, columns, rank).T
    hit, length = np.zeros(truth.shape, bool), int(rng.integers(3, 20))
    runs = int(rng.choice([0.01, 0.03, 0.05]) * truth.size / length)
    for row, column in rng.integers(0, truth.shape, (runs, 2)):
        hit[row : row + length, column] = True
    damage = hit * rng.choice([2, 5, 20]) * rng.uniform(0.5, 1, truth.shape) * rng.choice([-1, 1])
    noise, sizes = rng.choice([0.003, 0.01, 0.03]), np.abs(truth) + 0.3 * truth.std()
    errors = noise * sizes / np.sqrt(np.mean(sizes**2)) * rng.standard_normal(truth.shape)
    mask = rng.random(truth.shape) >= 0.1 if rng.random() < 0.5 else None
    x = truth + truth.std() * (damage + errors)
    return Problem("table", x.astype("f4"), mask, truth, rank, float(noise))
