"""Algorithm 1 of the SAWRTRD paper in NumPy, with every matrix formed from its definition."""

import functools
import itertools

import numpy as np


def subchain(cores, k, rows):
    """B, with one row for each choice of the other modes' indices, in ring order."""
    modes = [(k + j) % len(cores) for j in range(1, len(cores))]
    return np.array(
        [
            functools.reduce(np.matmul, [cores[m][:, i] for m, i in zip(modes, index)]).T.ravel()
            for index in itertools.product(*(rows[m] for m in modes))
        ]
    )


def core_matrix(core):
    return core.transpose(1, 0, 2).reshape(core.shape[1], -1)


def unfolding(x, k):
    return x.transpose(np.roll(range(x.ndim), -k)).reshape(x.shape[k], -1)


def ring_sweeps(x, observed, cores, samples, least_sigma):
    """Yield L and e after each sweep. `samples[t][k]` holds each mode's indices for one update."""
    cores, whole = list(cores), [range(size) for size in x.shape]
    last = len(cores) - 1

    def last_unfolding():
        return core_matrix(cores[last]) @ subchain(cores, last, whole).T

    for sweep in samples:
        before = last_unfolding() @ last_unfolding().T
        for k, rows in enumerate(sweep):
            a, b, full = core_matrix(cores[k]), subchain(cores, k, rows), subchain(cores, k, whole)
            p = unfolding(observed[np.ix_(*rows)], k)
            e = unfolding(x[np.ix_(*rows)], k) - a @ b.T
            quartiles = np.quantile(e[p], [0.25, 0.75], method="lower")
            sigma = max(4 * np.abs(quartiles).max(), least_sigma)
            w = p * np.exp(-(e**2) / (2 * sigma**2))
            d, gram = (w * e) @ b, full.T @ full
            h = d @ np.linalg.inv(gram + 1e-6 * np.linalg.norm(gram) * np.eye(len(gram)))
            eta = np.sum(d * h) / np.linalg.norm(np.sqrt(w) * (h @ b.T)) ** 2
            left, size, right = cores[k].shape
            cores[k] = (a + eta * h).reshape(size, left, right).transpose(1, 0, 2)
        now = last_unfolding() @ last_unfolding().T
        change = np.linalg.norm(now - before) / np.linalg.norm(now)
        yield last_unfolding().T.reshape(x.shape), change
