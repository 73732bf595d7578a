"""A whole solve of each solver on the Triton kernels: interpreted, or on a GPU."""

import pytest
import torch

import torch_trpca as trpca
from tests.kernels.backends import DEVICE, serving
from tests.problems import random_mask, relative_error
from torch_trpca.datasets import planted_ring, planted_stream, planted_tubal, planted_tucker
from torch_trpca.kernels._backends import using

SHAPE = (13, 12, 11)
SOLVES = {
    "RobustTucker": (trpca.RobustTucker(2), planted_tucker, {"refit_basis", "regress_core"}),
    "RTCUR": (trpca.RTCUR(2), planted_tucker, {"cur_update"}),
    "AWRTRD": (trpca.AWRTRD(1), planted_ring, {"ring_design", "regress_rows", "low_mean"}),
    "SAWRTRD": (trpca.SAWRTRD(1, samples=60), planted_ring, {"gather_points", "regress_rows"}),
    "ISTHT": (trpca.ISTHT(1), planted_tubal, {"formula", "rectangle_moments"}),
    "TNN": (trpca.TNN(tol=1e-5), planted_tubal, {"formula"}),
}


@pytest.mark.parametrize("name", SOLVES)
def test_it_recovers_the_truth(name):
    solver, planted, kernels = SOLVES[name]
    rank, outliers = 1 + (planted is planted_tucker), 0.05 * (name != "ISTHT")
    x, truth = planted(
        (20, 20, 5) if planted is planted_tubal else SHAPE, rank, outlier_rate=outliers
    )
    mask = random_mask(x.shape, 0.1).to(DEVICE) if name in ("RobustTucker", "ISTHT") else None
    with serving("triton") as served:
        result = solver(x.to(DEVICE), mask=mask)
    assert kernels <= set(served)
    assert result.converged
    assert relative_error(result.low_rank.to_dense().cpu(), truth.to_dense()) < 1e-3


def test_a_stream_recovers_the_truth():
    x, truth = planted_stream(48, (6, 6), outlier_rate=0.05, noise=0)
    with serving("triton") as served:
        found = trpca.ORLTM(2, warmup=24).to(DEVICE)(x.to(DEVICE))[0].cpu()
    assert "regress_rows" in served
    assert relative_error(found[-8:], truth[-8:]) < 1e-2


def test_a_batch_has_the_gradient_of_the_references():
    x = torch.stack([planted_tucker((7, 6, 5), 2, seed=k, dtype=torch.float64).x for k in range(2)])
    x, solver = x.to(DEVICE).requires_grad_(), trpca.RTCUR(2, tol=None, max_iter=2)

    def gradient():
        return torch.autograd.grad(solver(x, batch_dims=1).low_rank.to_dense().square().sum(), x)[0]

    with serving("triton") as served:
        found = gradient()
    assert "weighing_gradient" in served
    with using("torch"):
        assert relative_error(found, gradient()) < 1e-6
