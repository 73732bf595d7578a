"""A forward and a backward pass, by public names alone, so that the last release can run it."""

import torch

import torch_trpca as trpca
from bench.timing import seconds


def step_seconds(name, x, **options):
    solver, x = getattr(trpca, name)(2, tol=None, max_iter=10, **options), torch.tensor(x)
    x.requires_grad_()
    return seconds(lambda: solver(x, batch_dims=1).low_rank.to_dense().square().sum().backward())
