"""A denoising job: 16³ patches of a standardised cube, with noise and a tenth of spikes."""

from functools import cache

import numpy as np
import torch
from torch import nn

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


class LowRank(nn.Module):
    """A solver as a map of batches."""

    def __init__(self, solver):
        super().__init__()
        self.solver = solver

    def forward(self, x):
        return self.solver(x, batch_dims=1).low_rank.to_dense()


class Cnn(nn.Module):
    """It corrects each entry from its differences to six neighbours, and starts as the identity."""

    def __init__(self, seed, width=16):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            first, middle, last = nn.Linear(7, width), nn.Linear(width, width), nn.Linear(width, 1)
        self.layers = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x):
        steps = [(x.roll(shift, mode) - x).tanh() for mode in (1, 2, 3) for shift in (1, -1)]
        return x + self.layers(torch.stack([x, *steps], -1))[..., 0]


def train(model, name, seed, progress, batch=16, rates=(0.04, 0.01)):
    """Update at each share of the training that `progress` yields. Return the updates made.

    Thresholds, whose names say that they are logarithms, learn at the first rate.
    """
    named = list(model.named_parameters())
    groups = [[p for key, p in named if ("log_" in key) == is_log] for is_log in (True, False)]
    optimiser, count = torch.optim.Adam([{"params": group} for group in groups]), 0
    for count, share in enumerate(progress, 1):
        for group, rate in zip(optimiser.param_groups, rates):
            group["lr"] = rate * (1 - share)
        x, clean = patches(name, batch, 1_000_000 * seed + count)
        optimiser.zero_grad()
        (model(x) - clean).square().mean().backward()
        for group in groups:  # so that a rare hard patch counts for no more than another
            nn.utils.clip_grad_norm_(group, 1e-5)
        optimiser.step()
    return count


def updates(count):
    return (k / count for k in range(count))


@torch.no_grad()
def held_out_error(model, name, seed, count=128):
    x, clean = patches(name, count, seed, test=True)
    return float((model(x) - clean).square().mean())
