"""Devices that hold no values, and settings that lower precision. See also `tests/simulated`."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.layers import HIGH_RANK, LAYERS, PUBLISHED
from tests.problems import random_stream, relative_error
from torch_trpca import ORLTM

CASES = LAYERS | HIGH_RANK | PUBLISHED


@pytest.mark.parametrize(
    ("name", "kind"), [*((n, "exact") for n in CASES), *((n, "detached") for n in LAYERS)]
)
def test_forward_and_backward_on_a_fake_device(name, kind):
    with FakeTensorMode():
        x = torch.empty(2, 14, 13, 12, device="meta", requires_grad=True)
        mask = torch.empty(14, 13, 12, dtype=torch.bool, device="meta")
        solver = CASES[name].solver(
            2, tol=None, max_iter=1 if "Tucker" in name else 2, gradient=kind
        )
        result = solver(x, mask=mask if CASES[name].masked else None, batch_dims=1)
        (gradient,) = torch.autograd.grad(sum(result.split(x)).sum(), x)
    assert (gradient.shape, gradient.device) == (x.shape, x.device)


def test_a_stream_on_a_fake_device():
    model = ORLTM(3, warmup=20)
    model(random_stream(20)[0])
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(4, 12, 15, device="meta", requires_grad=True)
        (gradient,) = torch.autograd.grad(sum(model.to("meta").eval()(x)).sum(), x)
    assert (gradient.shape, gradient.device) == (x.shape, x.device)


@contextmanager
def hasty_and_deterministic(device):
    matmul = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    precision, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    torch.use_deterministic_algorithms(True)  # which also fills new memory with NaN
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            yield
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = precision
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("kind", ["exact", "detached"])
@pytest.mark.parametrize("name", LAYERS)
def test_autocast_tf32_and_deterministic_mode_change_nothing(name, kind, device):
    x, options, _ = LAYERS[name].problem(noise=0.02)
    x, solver = (
        x.to(device).requires_grad_(),
        LAYERS[name].solver(2, tol=None, max_iter=3, gradient=kind),
    )
    expected = solver(x, **options).low_rank.to_dense()
    with hasty_and_deterministic(device):
        found = solver(x, **options).low_rank.to_dense()
        with torch.autocast(device.type, enabled=False):
            (gradient,) = torch.autograd.grad(found.square().sum(), x)
    assert relative_error(found, expected) < 1e-5
    assert relative_error(gradient, torch.autograd.grad(expected.square().sum(), x)[0]) < 1e-2
