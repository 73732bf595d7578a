"""Algorithm 3.1 of the RTCUR paper, line by line in NumPy, on the sampled entries of its (3.6)."""

import math
from types import SimpleNamespace

import numpy as np
import torch


def mode_products(tensor, matrices):
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    return tensor


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def hard_threshold(x, zeta):
    return x * (np.abs(x) > zeta)


def sample(rng, x, rank, upsilon, chidori):
    """Line 3: the indices I_i and J_i, and X on them."""

    def choose(population, r):
        count = min(population, math.ceil(upsilon * r * math.log(population)))
        return np.sort(rng.choice(population, count, replace=False))

    rows = [choose(d, r) for d, r in zip(x.shape, rank)]
    columns, fibers = [], []
    for i, r in enumerate(rank):
        sizes = x.shape[:i] + x.shape[i + 1 :]
        if chidori:
            columns.append(None)
            index = np.ix_(*rows[:i], *rows[i + 1 :])
        else:
            index = np.unravel_index(choose(math.prod(sizes), r), sizes)
            columns.append(index)
        fibers.append(np.moveaxis(x, i, 0)[(slice(None), *index)].reshape(x.shape[i], -1))
    return rows, columns, x[np.ix_(*rows)], fibers


def on_sample(core, factors, rows, columns):
    """L = R ×_i (C_i U_i†), on the sample alone."""
    on_rows = [factor[i] for factor, i in zip(factors, rows)]
    fibers = []
    for i, index in enumerate(columns):
        if index is None:
            vectors = unfold(mode_products(core, [*on_rows[:i], None, *on_rows[i + 1 :]]), i)
        else:
            chosen = [factor[j] for factor, j in zip(factors[:i] + factors[i + 1 :], index)]
            vectors = np.moveaxis(core, i, 0) @ chosen[-1].T
            for factor_rows in reversed(chosen[:-1]):
                vectors = np.einsum("...aj,ja->...j", vectors, factor_rows)
        fibers.append(factors[i] @ vectors)
    return [mode_products(core, on_rows), *fibers]


def rtcur(x, rank, *, chidori, resample, zeta, gamma, upsilon, epsilon, max_iter=100):
    """Return L, which is multiplied out when `to_dense` is called."""
    rng = np.random.default_rng(0)
    rows, columns, subtensor, fibers = sample(rng, x, rank, upsilon, chidori)
    blocks = [subtensor, *fibers]
    fitted = [np.zeros_like(block) for block in blocks]
    core, factors = None, []
    for k in range(max_iter):
        if resample and k:  # line 5
            rows, columns, subtensor, fibers = sample(rng, x, rank, upsilon, chidori)
            blocks = [subtensor, *fibers]
            fitted = on_sample(core, factors, rows, columns)
        zeta = gamma * zeta  # line 7
        sparse = [hard_threshold(b - f, zeta) for b, f in zip(blocks, fitted)]  # line 8
        cleaned = [b - s for b, s in zip(blocks, sparse)]
        core, factors = cleaned[0], []  # line 10
        for c, i, r in zip(cleaned[1:], rows, rank):  # lines 11 to 15
            u, s, vt = np.linalg.svd(c[i], full_matrices=False)
            factors.append(c @ (vt[:r].T / s[:r]) @ u[:, :r].T)
        fitted = on_sample(core, factors, rows, columns)
        error = sum(np.linalg.norm(c - f) for c, f in zip(cleaned, fitted))  # (3.7)
        if error <= epsilon * sum(np.linalg.norm(b) for b in blocks):
            break
    return SimpleNamespace(to_dense=lambda: torch.from_numpy(mode_products(core, factors)))
