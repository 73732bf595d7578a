"""Planted problems beyond the paper's, and the error measure, for tests and benchmarks."""

import functools

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

import torch_trpca as trpca
from torch_trpca import DenseOperator, TuckerTensor
from torch_trpca.datasets import _planted, planted_tubal, planted_tucker
from torch_trpca.datasets._planted import Planted
from torch_trpca.kernels import multi_mode_product


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def relative_error(found, truth):
    """‖found − truth‖ / ‖truth‖ in float64; two Tucker tensors are compared unexpanded."""
    if isinstance(found, TuckerTensor) and isinstance(truth, TuckerTensor):
        found, truth = found.to("cpu", torch.float64), truth.to("cpu", torch.float64)
        shared = [
            torch.linalg.qr(torch.cat(pair, 1)).R for pair in zip(found.factors, truth.factors)
        ]
        ranks = found.rank
        found = multi_mode_product(found.core, [s[:, :r] for s, r in zip(shared, ranks)])
        truth = multi_mode_product(truth.core, [s[:, r:] for s, r in zip(shared, ranks)])
    found, truth = (
        (t.to_dense() if hasattr(t, "to_dense") else torch.as_tensor(t)).detach().cpu().double()
        for t in (found, truth)
    )
    return float((found - truth).norm() / truth.norm())


def _corrupt(low_rank, rate, seed, lowest=-1.0):
    rng = torch.Generator().manual_seed(seed + 1000)
    x = low_rank.to_dense()
    amplitude = float(x.abs().mean())
    for part in x.split(max(1, len(x) // 16)):
        values = torch.empty_like(part).uniform_(lowest * amplitude, amplitude, generator=rng)
        part.addcmul_(values, torch.empty_like(part).uniform_(generator=rng).lt_(rate))
    return Planted(x, low_rank)


def one_sided(shape, rank, *, outlier_rate=0.3, seed=0):
    """Outliers that are all positive."""
    truth = planted_tucker(shape, rank, outlier_rate=0, seed=seed).low_rank
    return _corrupt(truth, outlier_rate, seed, lowest=0.0)


def ill_conditioned(shape, rank, *, condition=100.0, outlier_rate=0.2, seed=0):
    """Every unfolding's singular values fall geometrically, by `condition` in all."""
    rng = torch.Generator().manual_seed(seed)
    core = torch.zeros((rank,) * len(shape))
    core[(torch.arange(rank),) * len(shape)] = condition ** -torch.linspace(0, 1, rank)
    factors = [torch.linalg.qr(torch.randn(d, rank, generator=rng)).Q * d**0.5 for d in shape]
    return _corrupt(TuckerTensor(core, factors), outlier_rate, seed)


def in_blocks(shape, rank, *, outlier_rate=0.1, seed=0):
    """Boxes a tenth of each side long, each shifted by one value of up to 3 mean magnitudes."""
    x, truth = planted_tucker(shape, rank, outlier_rate=0, seed=seed)
    rng = torch.Generator().manual_seed(seed + 1000)
    amplitude = 3 * float(x.abs().mean())
    sides = [max(1, d // 10) for d in shape]
    for _ in range(round(outlier_rate * x.numel() / torch.Size(sides).numel())):
        starts = [int(torch.randint(d - s + 1, (), generator=rng)) for d, s in zip(shape, sides)]
        shift = amplitude * (2 * float(torch.rand((), generator=rng)) - 1)
        x[tuple(slice(start, start + s) for start, s in zip(starts, sides))] += shift
    return Planted(x, truth)


def random_stream(length, shape=(12, 15), rank=3, *, outlier_rate=0.2, noise=0.01, seed=0):
    """Frames from a random subspace, and the dense truth."""
    size = (length, torch.Size(shape).numel())
    x, truth = planted_tucker(
        size, rank, outlier_rate=outlier_rate, outlier_scale=4, noise=noise, seed=seed
    )
    return x.view(length, *shape), truth.to_dense().view(length, *shape)


def random_mask(shape, missing, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed + 2000)) >= missing


def salt_and_pepper(clean, rate=0.2, seed=0, *, whole_pixels=False):
    """Set a share of the entries of data in [0, 1] to 0 or 1."""
    shape = (*clean.shape[:-1], 1) if whole_pixels else clean.shape
    draw = torch.rand(shape, generator=torch.Generator().manual_seed(seed + 3000))
    return torch.where(draw < rate, draw < rate / 2, clean)


def gaussian_mixture(clean, seed=0):
    """The tensor-ring paper's noise: 0.8 N(0, 0.001) + 0.2 N(0, 0.5)."""
    rng = torch.Generator().manual_seed(seed + 3000)
    variance = torch.where(torch.rand(clean.shape, generator=rng) < 0.2, 0.5, 0.001)
    return clean + torch.randn(clean.shape, generator=rng) * variance.sqrt()


def psnr(found, clean, where=None):
    """In decibels, for data in [0, 1], to which `found` is clipped."""
    squares = torch.as_tensor(found).cpu().clamp(0, 1).sub_(clean).square_()
    squares = squares if where is None else squares[where]
    return float(-10 * squares.mean(dtype=torch.float64).log10())


def sensed(rank, *, share=0.6, noise=0.0, seed=0, shape=(20, 20, 10)):
    """The ISTHT paper's compressive sensing, in float64: y, the operator and the truth."""
    truth = planted_tubal(shape, rank, outlier_rate=0, seed=seed, dtype=torch.float64).x
    rng, count = torch.Generator().manual_seed(seed + 4000), round(share * truth.numel())
    matrix = torch.randn(count, truth.numel(), generator=rng).double() / count**0.5
    y = matrix @ truth.flatten()
    y += noise * y.square().mean().sqrt() * torch.randn(count, generator=rng)
    return y, DenseOperator(matrix, shape), truth


def checkerboard(side=128, square=16):
    """Two colours, so the tubal rank is 2."""
    cells = torch.arange(side) // square
    return torch.tensor([[0.9, 0.7, 0.2], [0.1, 0.3, 0.6]])[(cells[:, None] + cells) % 2]


def central_hole(shape, side=80):
    """A mask `(H, W, 1)` that hides a central square."""
    mask = torch.ones(*shape[:2], 1, dtype=torch.bool)
    top, left = ((size - side) // 2 for size in shape[:2])
    mask[top : top + side, left : left + side] = False
    return mask


def planted_network(sizes, within, between, *, unevenness=0.0, seed=0):
    """A block model's adjacency and labels. Nodes' degrees vary by a log-normal factor."""
    rng = torch.Generator().manual_seed(seed + 5000)
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    labels = labels[torch.randperm(len(labels), generator=rng)]
    activity = (unevenness * torch.randn(len(labels), generator=rng) - unevenness**2 / 2).exp()
    chances = torch.where(labels[:, None] == labels, within, between) * activity.outer(activity)
    edges = (torch.rand(chances.shape, generator=rng) < chances).triu(1)
    return edges | edges.T, labels


def misplaced(found, labels):
    """The nodes in the wrong community, under the best matching of the two numberings."""
    pairs = torch.stack([torch.as_tensor(part).cpu() for part in (found, labels)])
    pairs = pairs[:, pairs[0] >= 0]
    counts = torch.zeros(*(pairs.amax(1) + 1), dtype=torch.int64)
    counts = counts.index_put_(tuple(pairs), torch.tensor(1), accumulate=True).numpy()
    return len(labels) - int(counts[linear_sum_assignment(-counts)].sum())


def sensor_table(rows, columns=24, *, noise=0.0, spikes=0.05, gaps=0.1, seed=0):
    """Hourly readings of three causes around each sensor's own level, and their truth."""
    import pandas

    rng, hours = np.random.default_rng(seed), np.arange(rows)[:, None]
    causes = np.sin(2 * np.pi * hours / (24, 168, 61) + rng.uniform(0, 6, 3))
    truth = causes @ rng.normal(size=(3, columns)) + rng.uniform(10, 30, columns)
    x = truth + noise * rng.normal(size=truth.shape)
    x += (rng.random(x.shape) < spikes) * rng.choice([-1, 1], x.shape) * rng.uniform(4, 12, x.shape)
    x[rng.random(x.shape) < gaps] = np.nan
    times = pandas.date_range("2026-03-01", periods=rows, freq="h", name="time")
    names = pandas.Index([f"s{k}" for k in range(columns)], name="sensor")
    return pandas.DataFrame(x, times, names), pandas.DataFrame(truth, times, names)


def labelled_cube(shape=(60, 40, 30), *, noise=0.0, gaps=0.1, seed=0):
    """A `DataArray` of rank 3 with outliers and NaN, and its truth."""
    import pandas
    import xarray

    x, truth = planted_tucker(shape, 3, outlier_rate=0.1, noise=noise, seed=seed)
    coords = {
        "time": pandas.date_range("2026-03-01", periods=shape[0]),
        "lat": np.linspace(-60, 60, shape[1]),
        "station": [f"s{k}" for k in range(shape[2])],
    }
    x = x.where(random_mask(shape, gaps, seed), torch.nan).numpy()
    labelled = xarray.DataArray(x, coords, list(coords), "temperature", {"units": "K"})
    labelled = labelled.assign_coords(height=("station", np.arange(shape[2])), run=7)
    return labelled, labelled.copy(data=np.asarray(truth))


def decaying(shape, seed=0):
    """x and the truth: 40 components of weight 1/k and deviation 1, with 5% noise and 5% spikes."""
    rng = np.random.default_rng(seed)
    first, *rest = (rng.standard_normal((size, 40)) for size in shape)
    others = functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, 40), rest)
    truth = (first / np.arange(1, 41) @ others.T).reshape(shape)
    truth /= truth.std()
    spikes = (rng.random(shape) < 0.05) * rng.uniform(-10, 10, shape)
    return (truth + 0.05 * rng.standard_normal(shape) + spikes).astype("f4"), truth.astype("f4")


def planted_cp(
    shape, rank, *, outlier_rate=0.2, outlier_scale=1.0, noise=0.0, seed=0, dtype=torch.float32
):
    """Like `planted_tucker`."""
    rng, factors = _planted._standard_normal([(size, rank) for size in shape], seed, dtype)
    truth = trpca.CPTensor(torch.ones(rank, dtype=dtype), factors)
    return _planted._corrupt(truth, outlier_rate, outlier_scale, noise, rng)
