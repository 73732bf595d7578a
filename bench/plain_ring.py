"""A robust ring in NumPy: alternating least squares on random fibers, with correntropy weights.

The paper's own step does not recover a planted ring, and TensorLy's does not model outliers.
"""

import functools

import numpy as np


def reweighted_als(x, rank, *, fibers, sweeps, width, seed):
    """Return the cores. `width` is the kernel's, in each slice's median residuals.

    With `fibers` 0 it reads them all, and takes the medians on a few hundred.
    """
    rng, order = np.random.default_rng(seed), x.ndim
    shapes = zip(rank, x.shape, (*rank[1:], rank[0]))
    cores = [rng.standard_normal(shape, x.dtype) for shape in shapes]
    rings = [[(mode + k) % order for k in range(order)] for mode in range(order)]
    unfoldings = (
        [] if fibers else [x.transpose(ring).reshape(x.shape[ring[0]], -1) for ring in rings]
    )
    for sweep in range(sweeps):
        for mode, (left, size, right) in enumerate([core.shape for core in cores]):
            others = rings[mode][1:]
            if fibers:
                places = [rng.integers(x.shape[m], size=fibers) for m in others]
                slices = [cores[m][:, p].swapaxes(0, 1) for m, p in zip(others, places)]
                design = functools.reduce(np.matmul, slices).swapaxes(1, 2).reshape(fibers, -1)
                values = x.transpose(mode, *others)[(slice(None), *places)]
            else:
                chain = functools.reduce(
                    functools.partial(np.tensordot, axes=1), [cores[m] for m in others]
                )
                design = chain.reshape(right, -1, left).transpose(1, 2, 0).reshape(-1, left * right)
                values = unfoldings[mode]
            errors = values - cores[mode].swapaxes(0, 1).reshape(size, -1) @ design.T
            scale = (
                width
                * np.median(
                    np.abs(errors[:, :: 1 if fibers else len(design) // 200 | 1]), 1, keepdims=True
                )
                + 1e-12
            )
            weights = np.exp(-np.minimum((errors / scale) ** 2, 60) / 2 * (sweep > 0))
            pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
            grams = (weights @ pairs).reshape(size, left * right, -1)
            rows = np.linalg.solve(grams, ((weights * values) @ design)[..., None])
            cores[mode] = rows.reshape(size, left, right).swapaxes(0, 1)
    return cores
