"""A robust ring in NumPy: alternating least squares on random fibers, with correntropy weights.

The paper's own step does not recover a planted ring, and TensorLy's does not model outliers.
"""

import functools

import numpy as np


def reweighted_als(x, rank, *, fibers, sweeps, width, seed):
    """Return the cores. `width` is the kernel's, in each slice's median residuals."""
    rng, order = np.random.default_rng(seed), x.ndim
    shapes = zip(rank, x.shape, (*rank[1:], rank[0]))
    cores = [rng.standard_normal(shape, x.dtype) for shape in shapes]
    for sweep in range(sweeps):
        for mode, (left, size, right) in enumerate([core.shape for core in cores]):
            others = [(mode + k) % order for k in range(1, order)]
            places = [rng.integers(x.shape[m], size=fibers) for m in others]
            slices = [cores[m][:, p].swapaxes(0, 1) for m, p in zip(others, places)]
            design = functools.reduce(np.matmul, slices).swapaxes(1, 2).reshape(fibers, -1)
            values = x.transpose(mode, *others)[(slice(None), *places)]
            errors = values - cores[mode].swapaxes(0, 1).reshape(size, -1) @ design.T
            scale = width * np.median(np.abs(errors), 1, keepdims=True) + 1e-12
            weights = np.exp(-np.minimum((errors / scale) ** 2, 60) / 2 * (sweep > 0))
            pairs = (design[:, :, None] * design[:, None]).reshape(fibers, -1)
            grams = (weights @ pairs).reshape(size, left * right, -1)
            rows = np.linalg.solve(grams, ((weights * values) @ design)[..., None])
            cores[mode] = rows.reshape(size, left, right).swapaxes(0, 1)
    return cores
