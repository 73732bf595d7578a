"""Robust total variation on a cube's coefficient images, after RCTV (Peng et al. 2022)."""

import numpy as np
from scipy import fft


def _soft(x, threshold):
    return x - np.clip(x, -threshold, threshold)


def robust_tv(x, rank, smoothness, fidelity, growth, steps, penalty=0.05):
    """Minimise smoothness·‖∇U‖₁ + fidelity·‖N‖² + ‖S‖₁ over X = UVᵀ + N + S, by ADMM."""
    height, width, bands = x.shape
    rows = x.reshape(-1, bands)
    basis = np.linalg.eigh(rows.T @ rows)[1][:, -rank:]
    images = (rows @ basis).reshape(height, width, rank)
    waves = np.sin(np.pi * fft.fftfreq(height))[:, None], np.sin(np.pi * fft.rfftfreq(width))
    response = (1 + 4 * waves[0] ** 2 + 4 * waves[1] ** 2)[..., None].astype(x.dtype)
    dual, slope_duals = np.zeros_like(rows), [np.zeros_like(images) for _ in range(2)]
    low_rank = images.reshape(-1, rank) @ basis.T
    for _ in range(steps):
        # N and S together are Huber's loss, whose scaled dual variable is one clip.
        kept = 2 * fidelity / (2 * fidelity + penalty)
        new = np.clip(kept * (rows - low_rank + dual), -1 / penalty, 1 / penalty)
        target, dual = low_rank + 2 * new - dual, new / np.float32(growth)
        pulled = (target @ basis).reshape(images.shape)
        for axis, old in enumerate(slope_duals):
            slopes = np.roll(images, -1, axis) - images + old
            sparse = _soft(slopes, smoothness / penalty)
            wanted = 2 * sparse - slopes
            pulled += np.roll(wanted, 1, axis) - wanted
            slope_duals[axis] = (slopes - sparse) / np.float32(growth)
        images = fft.irfft2(fft.rfft2(pulled, axes=(0, 1)) / response, (height, width), (0, 1))
        left, _, right = np.linalg.svd(target.T @ images.reshape(-1, rank), full_matrices=False)
        basis, penalty = left @ right, penalty * growth
        low_rank = images.reshape(-1, rank) @ basis.T
    return low_rank.reshape(x.shape)
