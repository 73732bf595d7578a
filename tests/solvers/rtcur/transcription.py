"""Algorithm 3.1 of the RTCUR paper in NumPy, on whole dense tensors."""

import numpy as np


def unfolding(x, i):
    return np.moveaxis(x, i, 0).reshape(x.shape[i], -1)


def sampled_norm(x, rows, columns):
    fibers = [unfolding(x, i)[:, j] for i, j in enumerate(columns)]
    return sum(map(np.linalg.norm, [x[np.ix_(*rows)], *fibers]))


def rtcur_steps(x, rank, samples, zeta, gamma):
    """Yield L and e for each sample of I_i and J_i. ζ is lowered after its use, not before."""
    low_rank = np.zeros_like(x)
    for rows, columns in samples:
        sparse = np.where(np.abs(x - low_rank) > zeta, x - low_rank, 0)
        low_rank = (x - sparse)[np.ix_(*rows)]
        for i, r in enumerate(rank):
            c = unfolding(x - sparse, i)[:, columns[i]]
            w, s, vt = np.linalg.svd(c[rows[i]], full_matrices=False)
            u = w[:, :r] @ np.diag(s[:r]) @ vt[:r]
            factor = c @ np.linalg.pinv(u, 1e-12)
            low_rank = np.moveaxis(np.tensordot(factor, low_rank, (1, i)), 0, i)
        error = x - low_rank - sparse
        yield low_rank, sampled_norm(error, rows, columns) / sampled_norm(x, rows, columns)
        zeta *= gamma
