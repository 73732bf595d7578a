import pytest
import torch
from torch.testing import assert_close

from torch_trpca._runtime.communicator import SINGLE_PROCESS
from torch_trpca.kernels._regression import descend_rows, regress_rows
from torch_trpca.kernels._scales import SMOOTH_SCALE, low_mean, residual_scale
from torch_trpca.kernels._weighing import Rows
from torch_trpca.kernels._weights import biweight, huber


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("loss", [biweight, huber])
@pytest.mark.parametrize("unknowns", [1, 4, 7])
@pytest.mark.parametrize("block", [30, 1 << 18])
def test_a_step_solves_each_rows_weighted_normal_equations(
    monkeypatch, block, unknowns, loss, exact
):
    monkeypatch.setattr("torch_trpca._runtime.devices.block_entries", lambda _: block)
    rng = torch.Generator().manual_seed(unknowns)
    shapes = (
        (2, 5, 40),
        (2, unknowns, 40),
        (2, unknowns, 5),
        (2, unknowns, 5),
        (2, 5),
        (2, 5),
        (2, 1, 40),
    )
    values, design, start, prior_term, *positive = (
        torch.randn(s, generator=rng).double() for s in shapes
    )
    widths, own, across = (2 + part.abs() for part in positive)
    observed = torch.rand(2, 5, 40, generator=rng) < 0.8
    penalty = 0.3 * torch.eye(unknowns).double().expand(2, -1, -1)

    residuals = values / own[..., None] / across - start.mT @ design
    u = residuals / widths[..., None]
    weights = observed * (
        (1 - u**2).clamp_min(0) ** 2 if loss is biweight else 1 / u.abs().clamp_min(1)
    )
    grams = torch.einsum("bpn,bdn,bqn->bdpq", design, weights, design) + penalty[:, None]
    expected = torch.linalg.solve(grams, (design @ (weights * residuals).mT + prior_term).mT).mT

    problem = Rows(values, observed, loss, widths, own, across), design, start, penalty, prior_term
    # Conjugate gradients end after as many steps as there are unknowns.
    found = regress_rows(*problem) if exact else descend_rows(*problem, unknowns, SINGLE_PROCESS)
    assert_close(found, expected)


def smooth_residual_scale(sizes, valid=None):
    return low_mean(sizes, valid, *SMOOTH_SCALE)


@pytest.mark.parametrize("scale", [residual_scale, smooth_residual_scale])
def test_the_scale_is_the_deviation_of_the_valid_entries(scale):
    sizes = 3 * torch.randn(3, 40000, generator=torch.Generator().manual_seed(0)).abs()
    assert scale(sizes).tolist() == pytest.approx([3] * 3, rel=0.05)
    valid = torch.ones_like(sizes, dtype=torch.bool)
    sizes[1, ::2], valid[1, ::2], valid[2] = 0, False, False
    assert scale(sizes, valid).tolist() == pytest.approx([3, 3, 0], rel=0.05)
