"""NaN and infinity in a training loop."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.layers import LAYERS, like
from tests.patches import LowRank, patches
from tests.problems import random_stream
from torch_trpca import ORLTM, RobustTucker, ShrinkageTucker
from torch_trpca.tensors import _reader

GRADIENTS = pytest.mark.parametrize("gradient", ["exact", "detached"])


def batch_of(name):
    x, options, _ = LAYERS[name].problem(noise=0.05)
    return torch.stack([x, 2 * x, 3 * x]), options | {"batch_dims": 1}


@GRADIENTS
@pytest.mark.parametrize("value", [torch.inf, torch.nan])
@pytest.mark.parametrize("name", LAYERS)
def test_a_gradient_that_arrives_so_leaves_so_in_its_member_alone(name, value, gradient, device):
    x, options = batch_of(name)
    x = x.to(device).requires_grad_()
    solver = LAYERS[name].solver(2, tol=None, max_iter=3, learnable=True, gradient=gradient)
    low_rank, incoming = solver.to(device)(x, **options).low_rank.to_dense(), like(x, 1)
    (expected,) = torch.autograd.grad(low_rank, x, incoming, retain_graph=True)
    incoming[1, 3, 4, 5] = value
    low_rank.backward(incoming)
    assert not x.grad[1].isfinite().all()
    assert not any(p.grad.isfinite().all() for p in solver.parameters())
    assert_close(x.grad[::2], expected[::2])


def test_so_it_does_with_a_callback_and_in_a_stream():
    x = LAYERS["RobustTucker"].problem()[0].requires_grad_()
    fitted = RobustTucker(2, tol=None, max_iter=3)(x, callback=lambda _: None).low_rank.to_dense()
    frames, model = random_stream(30, (6, 6))[0], ORLTM(3, warmup=24)
    model(frames[:24])
    chunk = frames[24:].requires_grad_()
    for given, found in ((x, fitted), (chunk, model.eval()(chunk)[0])):
        (found.flatten()[7] * torch.inf).backward()
        assert not given.grad.isfinite().all()


@GRADIENTS
@pytest.mark.parametrize("scans", [True, False])
@pytest.mark.parametrize("name", LAYERS)
def test_a_member_that_is_not_finite_spoils_no_other(name, scans, gradient, device, monkeypatch):
    if not scans:
        monkeypatch.setattr(_reader, "_SCAN_LIMIT", 0)
    x, options = batch_of(name)
    solver = LAYERS[name].solver(2, tol=None, max_iter=3, gradient=gradient)

    def solve(x):
        x = x.to(device, copy=True).requires_grad_()
        result = solver(x, **options)
        parts = result.split(x)
        return result, [*parts, *torch.autograd.grad(parts[0].square().sum(), x)]

    expected = solve(x)
    x[1, 2], x[1, 5] = torch.inf, torch.nan
    result, parts = solve(x)
    for found, wanted in zip(parts, expected[1]):
        assert found[1].isnan().any()
        assert (found[::2] - wanted[::2]).norm() <= 1e-4 * wanted[::2].norm()
    assert parts[0][1].isnan().all()
    assert not result.converged[1]
    assert result.noise_scale[1].isnan()
    assert_close(result.noise_scale[::2], expected[0].noise_scale[::2])


def test_it_is_still_an_error_outside_a_training_loop():
    x = LAYERS["RobustTucker"].problem()[0]
    result = RobustTucker(2, tol=None, max_iter=3)(x)
    x[3, 4, 5] = torch.nan
    layer = RobustTucker(2, tol=None, max_iter=3)
    for call in (lambda: RobustTucker(2)(x), lambda: layer(x.numpy()), lambda: result.split(x)):
        with pytest.raises(ValueError, match="contains NaN"):
            call()
    assert layer(x, mask=~x.isnan()).low_rank.to_dense().isfinite().all()


@pytest.mark.parametrize(
    "solver",
    [
        RobustTucker(3, tol=None, max_iter=6),
        RobustTucker(3, tol=None, max_iter=6, gradient="detached"),
        ShrinkageTucker(tol=None, max_iter=6),
    ],
    ids=["exact", "detached", "shrinkage"],
)
def test_a_model_in_half_precision_trains_once_the_scaler_has_backed_off(solver, device):
    """The layer after the solver overflows at first. The one before has to undo a gain of 1/2."""
    first, last = (nn.Linear(16, 16, bias=False, device=device) for _ in range(2))
    with torch.no_grad():
        first.weight.copy_(torch.eye(16) / 2)
        last.requires_grad_(False).weight.copy_(torch.eye(16))
    model, optimiser = (
        nn.Sequential(first, LowRank(solver), last),
        torch.optim.Adam([first.weight], 0.02),
    )
    scaler, losses = torch.amp.GradScaler(device.type, init_scale=2.0**32), []
    x, clean = (part.to(device) for part in patches("planted", 2, 0))
    for _ in range(45):
        with torch.autocast(device.type, torch.float16):
            loss = (model(x).float() - clean).square().mean()
        optimiser.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        losses.append(loss.item())
    assert scaler.get_scale() < 2.0**30
    assert losses[-1] < losses[0] / 4
