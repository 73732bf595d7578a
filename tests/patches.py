"""A denoising job: 16³ patches of a standardised cube, with noise and a tenth of spikes."""

from functools import cache

import numpy as np
import torch

from tests.real_data import DATA
from torch_trpca.datasets import planted_tucker

SIDE, SPIKE_RATE, TALLEST_SPIKE = 16, 0.1, 6
NOISE = {"pines": 0.1, "jasper": 0.1, "sandiego": 0.1, "mri": 0.1, "kinetic": 0.02, "planted": 0.02}


@cache
def cube(name):
    """Rows first, and last the bands, which have mean 0 and deviation 1."""
    if name == "planted":
        x = planted_tucker((100, 100, 100), 3, outlier_rate=0).x.numpy()
    elif name == "pines":
        x = np.load(DATA / "tensors" / "indian_pines.npy")
    elif name == "kinetic":  # its complete fibers along time, by sample and wavelengths
        x = np.load(DATA / "tensors" / "kinetic.npz")["x"].reshape(64, 120, 60)
        x = x[np.isnan(x).mean((1, 2)) < 0.01]
        x = x[:, ~np.isnan(x).any((0, 2))]
    else:
        x = np.load(DATA / ("anomalies" if name == "sandiego" else "cubes") / f"{name}.npz")["x"]
    x = torch.tensor(np.asarray(x, np.float32))
    if name == "planted":  # an offset would raise the rank
        return x / x.std()
    return (x - x.mean((0, 1))) / x.std((0, 1))


def patches(name, count, seed, *, test=False):
    """Corrupted and clean ones. Those for a test come from the last 30% of the rows."""
    x, rng = cube(name), torch.Generator().manual_seed(2 * seed + test)
    border = min(int(0.7 * len(x)), len(x) - SIDE)
    x = x[border:] if test else x[:border]
    corners = [torch.randint(size - SIDE + 1, (count,), generator=rng).tolist() for size in x.shape]
    clean = torch.stack([x[*[slice(k, k + SIDE) for k in corner]] for corner in zip(*corners)])
    chances, heights = torch.rand((2, *clean.shape), generator=rng)
    spikes = (chances < SPIKE_RATE) * TALLEST_SPIKE * (2 * heights - 1)
    return clean + NOISE[name] * torch.randn(clean.shape, generator=rng) + spikes, clean
