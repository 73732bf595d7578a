"""Small problems and training runs for every solver, shared by tests and benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import nn

from tests.problems import planted_cp, random_mask
from torch_trpca import AWRTRD, ISTHT, RTCUR, SAWRTRD, TNN, RobustCP, RobustTucker, ShrinkageTucker
from torch_trpca.datasets import planted_ring, planted_tubal, planted_tucker


class Layer(NamedTuple):
    solver: Callable
    planted: Callable = planted_tucker
    outlier_rate: float = 0.1
    masked: bool = False

    def problem(self, shape=(14, 13, 12), rank=2, **options):
        """x, the keyword arguments for the solver, and the truth."""
        x, truth = self.planted(shape, rank, **{"outlier_rate": self.outlier_rate, **options})
        return x, {"mask": random_mask(shape, 0.15)} if self.masked else {}, truth


LAYERS = {
    "RTCUR-FF": Layer(RTCUR),
    "RTCUR-RC": Layer(partial(RTCUR, sampling="chidori", resample=True)),
    "RobustTucker": Layer(RobustTucker, masked=True),
    "ShrinkageTucker": Layer(
        lambda _, gradient="exact", **options: ShrinkageTucker(gradient=gradient, **options),
        masked=True,
    ),
    "RobustCP": Layer(RobustCP, planted_cp, masked=True),
    "AWRTRD": Layer(AWRTRD, planted_ring),
    "SAWRTRD": Layer(partial(SAWRTRD, samples=100, update="descent"), planted_ring),
    "ISTHT": Layer(ISTHT, planted_tubal, 0, masked=True),
    "TNN": Layer(lambda _, **options: TNN(**options), planted_tubal),
}

HIGH_RANK = {"RobustTucker, high rank": Layer(lambda _, **options: RobustTucker(9, **options))}

PUBLISHED = {
    "RTCUR-FF, published": Layer(RTCUR.as_published),
    "RTCUR-RC, published": Layer(partial(RTCUR.as_published, sampling="chidori", resample=True)),
    "AWRTRD, published": Layer(AWRTRD.as_published, planted_ring, masked=True),
    "SAWRTRD, published": Layer(partial(SAWRTRD.as_published, samples=100), planted_ring),
    "ISTHT, published": Layer(ISTHT.as_published, planted_tubal, 0, masked=True),
}


def like(x, seed):
    return torch.randn(x.shape, generator=torch.Generator().manual_seed(seed)).to(x)


def planted_batch(size, seed, shape=(30, 30, 30), planted=planted_tucker, **options):
    problems = [planted(shape, 2, seed=seed * size + k, **options) for k in range(size)]
    return torch.stack([p.x for p in problems]), torch.stack(
        [p.low_rank.to_dense() for p in problems]
    )


def errors(solver, x, truth):
    """Each member's relative error."""
    found = solver(x, batch_dims=1).low_rank.to_dense()
    return (found - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


def train_schedule(solver, steps, size=4):
    optimiser = torch.optim.Adam(solver.parameters(), 0.1, betas=(0.7, 0.99))
    falling = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.1, steps)
    for step in range(steps):
        optimiser.zero_grad()
        # The floor keeps it from trading the hard problems for more digits on the easy ones.
        (errors(solver, *planted_batch(size, step)).mean() + 1e-4).log().backward()
        nn.utils.clip_grad_norm_(solver.parameters(), 1.0)
        optimiser.step()
        falling.step()


def train_upstream(layer, steps):
    """Learn to undo a mixing of the last mode, through the solver. Returns the loss, on a problem
    that it has not seen, before and after."""
    shape, rng = (16, 16, 4), torch.Generator().manual_seed(0)
    mixing = torch.eye(4) + 0.3 * torch.randn(4, 4, generator=rng)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(4, 16), nn.LeakyReLU(0.8), nn.Linear(16, 4, bias=False))
    solver, optimiser = (
        layer.solver(2, tol=None, max_iter=8),
        torch.optim.Adam(network.parameters(), 0.03),
    )

    def loss(seed):
        x, options, truth = layer.problem(shape, seed=seed)
        truth, mixed = truth.to_dense(), x @ mixing
        found = solver(mixed + network(mixed), **options).low_rank.to_dense()
        return (found - truth).square().sum() / truth.square().sum()

    before = loss(999).item()
    for step in range(steps):
        optimiser.zero_grad()
        loss(step).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return before, loss(999).item()
