"""Algorithms 1 to 5 of the ISTHT paper in NumPy, for F = ½‖A vec(X) − y‖²."""

import numpy as np


def threshold_tubes(x, r):
    slices = np.fft.fft(x, axis=2)
    for k in range(x.shape[2]):
        u, s, vh = np.linalg.svd(slices[:, :, k])
        slices[:, :, k] = u[:, :r] @ np.diag(s[:r]) @ vh[:r]
    return np.fft.ifft(slices, axis=2).real


def istht_steps(a, y, shape, r, batches, gamma, accelerated):
    """Yield X after each batch of A's rows. A `gamma` of None is the exact line search."""
    x = ahead = np.zeros(shape)
    lam = 1.0
    for batch in batches:
        rows, scale = a[batch], len(a) / len(batch)
        gradient = scale * rows.T @ (rows @ ahead.ravel() - y[batch])
        step = gamma or gradient @ gradient / (scale * np.sum((rows @ gradient) ** 2))
        before, x = x, threshold_tubes(ahead - step * gradient.reshape(shape), r)
        following = (1 + np.sqrt(1 + 4 * lam**2)) / 2
        ahead, lam = x + accelerated * (lam - 1) / following * (x - before), following
        yield x
