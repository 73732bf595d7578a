"""Launches with the Triton back end. Each copy, read and launch of a kernel counts."""

import pytest
import torch

import torch_trpca as trpca
from tests import real_data as real
from tests.problems import relative_error
from tests.simulated.device import DEVICE, counting
from torch_trpca.datasets import demo_clip, planted_ring, planted_tucker
from torch_trpca.kernels._linalg import cholesky_qr

pytest.importorskip("triton")


@pytest.mark.parametrize("where", [DEVICE, "cpu"], ids=["device", "host"])
@pytest.mark.parametrize(
    ("solver", "planted", "most"),
    [
        (trpca.RobustTucker(3), planted_tucker, 600),
        (trpca.RTCUR(3), planted_tucker, 300),
        (trpca.SAWRTRD(3), planted_ring, 1000),
    ],
    ids=["decompose", "RTCUR", "SAWRTRD"],
)
def test_a_default_solve_of_27_million_entries(solver, planted, most, where):
    from tests.simulated.kernels import triton_on_device

    x, truth = planted((300, 300, 300), 3)
    x = x.to(where)
    with triton_on_device():
        solver(x, device=DEVICE)  # which makes the constants
        with counting() as counts:
            result = solver(x, device=DEVICE)
    assert result.converged
    assert relative_error(result.low_rank[:20].cpu(), truth[:20]) < 1e-4
    assert counts.launches.total() <= most


def test_a_hyperspectral_cube(real_data):
    from tests.simulated.kernels import triton_on_device

    x = torch.from_numpy(real.indian_pines()[2]).to(DEVICE)
    with triton_on_device():
        trpca.decompose(x)
        with counting() as counts:
            assert trpca.decompose(x).converged
    assert counts.launches.total() <= 3000
    assert counts.waits.total() <= 100


def test_a_run_of_full_hd_masks():
    from tests.simulated.kernels import triton_on_device

    clip = demo_clip(24, 135, 240)
    frames, truth = (x.repeat_interleave(8, 1).repeat_interleave(8, 2) for x in clip[::2])
    model, run = trpca.fit_background(frames), frames[:10].to(DEVICE)
    with triton_on_device():
        model.mask(run)
        with counting() as counts:
            masks = model.mask(run)
    assert real.f_measure(masks.cpu(), truth[:10] * 255) > 0.9
    assert counts.launches.total() <= 20
    assert counts.waits.total() == 0


@pytest.mark.parametrize(("length", "is_fused"), [(1000, True), (29000, False)])
def test_long_rows_are_left_to_matrix_products(length, is_fused):
    from tests.simulated.kernels import triton_on_device

    rows = torch.randn(1, 3, length).to(DEVICE)
    with triton_on_device():
        cholesky_qr(rows)
        with counting() as counts:
            white = cholesky_qr(rows)[0]
    assert torch.allclose((white @ white.mT).cpu(), torch.eye(3), atol=1e-4)
    assert (counts.launches.total() == 1) == is_fused
