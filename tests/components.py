"""CP problems with known components, and how well a fit matches them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from tests.real_data import DATA
from torch_trpca import CPTensor


class Mixture(NamedTuple):
    x: torch.Tensor
    mask: torch.Tensor | None
    truth: CPTensor
    nonnegative: bool
    description: str


def peaks(rng, size, rank):
    """Spectra of one or two Gaussian peaks, which overlap."""
    places = np.linspace(0, 1, size)[:, None]
    centres = rng.permutation((np.arange(rank) + rng.uniform(0.2, 0.8, rank)) / rank)
    main, side = (
        np.exp(-(((places - own) / rng.uniform(0.04, 0.25, rank)) ** 2))
        for own in (centres, rng.random(rank))
    )
    return main + side * rng.uniform(0, 0.6, rank) * (rng.random(rank) < 0.5)


def correlated(rng, size, rank, cosine):
    shared, own = rng.standard_normal((size, 1)), rng.standard_normal((size, rank))
    return cosine**0.5 * shared + (1 - cosine) ** 0.5 * own


def mixture(seed):
    """Peaks or correlated factors, with noise, gaps and up to 30% outliers."""
    rng = np.random.default_rng(seed)
    rank, order, nonnegative = (
        int(rng.integers(2, 7)),
        3 + (rng.random() < 0.15),
        bool(rng.random() < 0.5),
    )
    shape = [int(size) for size in rng.integers(*((12, 70) if order == 3 else (8, 20)), order)]
    cosine = rng.choice([0, 0.5, 0.8, 0.9])
    if nonnegative:
        factors = [rng.random((shape[0], rank)), *(peaks(rng, size, rank) for size in shape[1:])]
    else:
        factors = [correlated(rng, size, rank, cosine) for size in shape]
    factors = [torch.tensor(own / np.linalg.norm(own, axis=0)) for own in factors]
    truth = CPTensor(torch.tensor(rng.uniform(0.2, 1, rank) * 10 ** rng.uniform(-3, 5)), factors)
    x = truth.to_dense().numpy()
    size, noise = np.sqrt(np.mean(x**2)), rng.choice([0, 0.01, 0.03, 0.1])
    outliers, missing = rng.uniform(0, 0.3), rng.choice([0, 0.2, 0.5])
    heights = rng.uniform(rng.choice([-1, 0]), 1, shape) * rng.choice([1, 5, 30])
    x = x + size * (noise * rng.standard_normal(shape) + heights * (rng.random(shape) < outliers))
    mask = torch.tensor(rng.random(shape) >= missing) if missing else None
    kind = "peaks" if nonnegative else f"cosine {cosine}"
    description = f"{shape}, rank {rank}, {kind}, noise {noise}, "
    description += f"{outliers:.0%} outliers to {abs(heights).max():.0f}, {missing:.0%} gaps"
    return Mixture(torch.tensor(x).float(), mask, truth.to(torch.float32), nonnegative, description)


def match(found, truth):
    """The least cosine of any column with its true one, once the components are paired."""
    units = [
        [np.nan_to_num(np.asarray(f, float) / np.linalg.norm(f, axis=0).clip(1e-300)) for f in cp]
        for cp in (found, truth)
    ]
    cosines = np.abs([own.T @ true for own, true in zip(*units)]).min(0)
    return cosines[linear_sum_assignment(-cosines)].min() * (len(cosines) == cosines.shape[1])


def amino(scatter, seed=0):
    """Five mixtures of three amino acids, and their concentrations."""
    data, rng = np.load(DATA / "cubes" / "amino.npz"), np.random.default_rng(seed)
    x = data["x"]
    if scatter:
        ridge = np.exp(-(((data["emission"][:, None] - data["excitation"]) / 3) ** 2))
        spikes = (rng.random(x.shape) < 0.01) * rng.uniform(200, 1000, x.shape)
        x = x + ridge * rng.uniform(600, 1200, (5, 1, 1)) + spikes
    return x.astype(np.float32), data["concentrations"]


def least_correlation(found, amounts):
    rank = amounts.shape[1]
    matches = np.abs(np.corrcoef(np.asarray(found).T, amounts.T)[:-rank, -rank:])
    return matches[linear_sum_assignment(-matches)].min()
