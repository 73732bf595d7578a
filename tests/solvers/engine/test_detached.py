"""The gradient that holds weights, widths and bases constant."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.layers import LAYERS, PUBLISHED, like, planted_batch, train_upstream
from tests.patches import patches
from tests.problems import relative_error, sensed
from tests.verdicts import told
from torch_trpca import ISTHT, RTCUR, TNN, RobustTucker, ShrinkageTucker
from torch_trpca._runtime.trees import map_tensors
from torch_trpca.solvers._engine.loop import Run
from torch_trpca.tensors._source import Source

CASES = LAYERS | PUBLISHED
AT_A_RANK = [name for name in LAYERS if name not in ("ShrinkageTucker", "TNN")]


def detached(name, rank=2, **options):
    return CASES[name].solver(rank, **{"tol": None, "max_iter": 8, **options}, gradient="detached")


def gradient_of(solver, x, incoming, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(solver(x, **options).low_rank.to_dense(), x, incoming)[0]


def tangent(truth):
    """A direction in which it keeps its rank, of the size of `like(truth)`."""
    moved = map_tensors(lambda part: part * (1 + 1e-6 * like(part, 5)), truth).to_dense()
    change = moved - truth.to_dense()
    return change / change.square().mean().sqrt()


@pytest.mark.parametrize("stop", [{"tol": None, "max_iter": 60}, {"tol": 1e-5}], ids=str)
@pytest.mark.parametrize("name", AT_A_RANK)
def test_it_is_the_derivative_of_the_true_answer(name, stop, device):
    """L follows a change of x that keeps the rank, and neither outliers nor gaps."""
    # With the first two seeds, a ring's single start stalls.
    x, options, truth = CASES[name].problem((24, 22, 20), seed=3, dtype=torch.float64)
    direction = tangent(truth)
    incoming = direction + like(x, 1)
    solver = detached(name, **stop | {"max_iter": stop.get("max_iter", 500)})
    found = gradient_of(solver, x.to(device), incoming.to(device), **options).cpu()
    assert abs((found * direction).sum() / (incoming * direction).sum() - 1) < 0.05
    ignored = ((x - truth.to_dense()).abs() > 0.05) | ~options.get("mask", torch.tensor(True))
    assert not found[ignored].any()
    assert found.norm() < 1.5 * direction.norm()  # the noise in what came in is gone


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_same_and_no_step_is_repeated(name, monkeypatch):
    x, options, _ = CASES[name].problem(noise=0.02)
    expected = CASES[name].solver(2, tol=None, max_iter=8)(x, **options).low_rank
    found = detached(name)(x.requires_grad_(), **options).low_rank.to_dense()
    assert relative_error(found, expected) < 1e-4
    monkeypatch.setattr(Run, "iterate", None)
    assert torch.autograd.grad(found, x, like(x, 1))[0].norm() > 1


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("data", ["planted", "pines"])
def test_it_is_well_scaled_and_spread_out(name, data, request):
    if data == "pines":
        request.getfixturevalue("real_data")
    x, clean = patches(data, 4, 0)
    solver = detached(name, 4)
    errors = solver(x, batch_dims=1).low_rank.to_dense() - clean
    for incoming in (errors, clean, like(x, 1)):
        squares = gradient_of(solver, x, incoming, batch_dims=1).flatten(1).square()
        assert (squares.sum(1) < 3**2 * incoming.flatten(1).square().sum(1)).all()
    assert (squares.topk(10).values.sum(1) < squares.sum(1) / 2).all()


@pytest.mark.parametrize("name", LAYERS)
def test_it_is_smooth_in_x_and_free_of_its_unit(name):
    x, options, _ = CASES[name].problem(noise=0.05)
    find = partial(gradient_of, detached(name, max_iter=12), incoming=like(x, 1), **options)
    for other in (x + 1e-4 * like(x, 2), 1e-12 * x, 1e12 * x):
        assert relative_error(find(other), find(x)) < 0.05


@pytest.mark.parametrize("name", LAYERS)
def test_members_are_apart_and_odd_ones_stay_finite(name):
    x, options, _ = CASES[name].problem(noise=0.02)
    lower = CASES[name].problem(rank=1, outlier_rate=0)[0]
    batch, incoming = torch.stack([x, lower, 0 * x, 0 * x + 3]), like(x, 1)
    solver, every = detached(name), incoming.expand(2, 2, *x.shape)
    found = gradient_of(solver, batch.view(every.shape), every, batch_dims=2, **options)
    assert relative_error(found[0, 0], gradient_of(solver, x, incoming, **options)) < 0.01
    assert found.flatten(2).norm(dim=2).max() < 10 * incoming.norm()


def test_a_column_with_a_larger_unit_keeps_its_gradient():
    x = planted_batch(1, 0, (200, 12), noise=0.01, outlier_rate=0)[0][0]
    x[:, 3] *= 1000
    assert (
        gradient_of(detached("RobustTucker", max_iter=30), x, like(x, 1))[:, 3] != 0
    ).float().mean() > 0.9


@pytest.mark.parametrize("solver", [ShrinkageTucker, TNN])
@pytest.mark.parametrize("stop", [{"tol": None, "max_iter": 14}, {"tol": 1e-3}], ids=str)
def test_without_room_the_steps_are_repeated_to_the_same_end(solver, stop, monkeypatch):
    x = planted_batch(1, 0, (14, 13, 12), noise=0.05, dtype=torch.float64)[0][0].requires_grad_()
    solver = solver(**stop, learnable=True, gradient="detached").double()

    def gradients():
        result = told(solver, x) if stop["tol"] else solver(x)
        return torch.autograd.grad(
            result.low_rank.to_dense(), [x, *solver.parameters()], like(x, 1)
        )

    expected = gradients()
    monkeypatch.setattr(Source, "has_room", lambda self, copies: False)
    assert_close(gradients(), expected, rtol=1e-4, atol=1e-6)
    assert all(part.any() for part in expected)


@pytest.mark.parametrize("name", AT_A_RANK)
def test_a_learned_schedule_keeps_its_exact_gradient(name):
    x, options, _ = CASES[name].problem(noise=0.02)
    found = []
    for gradient in ("exact", "detached"):
        solver = CASES[name].solver(2, tol=None, max_iter=4, learnable=True, gradient=gradient)
        solver(x.requires_grad_(), **options).low_rank.to_dense().square().sum().backward()
        found.append(torch.cat([p.grad for p in solver.parameters()]))
    assert relative_error(*found) < 1e-3


def test_the_samples_of_a_cur_decomposition_pass_their_gradient_on():
    x = LAYERS["RTCUR-FF"].problem((30, 30, 30), outlier_rate=0)[0].requires_grad_()
    found = RTCUR(2, tol=None, max_iter=8, gradient="detached")(x).low_rank
    found.subtensor.sum().backward()
    expected = torch.zeros_like(x)
    expected[torch.meshgrid(*found.row_indices, indexing="ij")] = 1
    assert relative_error(x.grad, expected) < 0.01


def test_a_callback_an_operator_and_an_array_without_a_gradient():
    x = LAYERS["RobustTucker"].problem(noise=0.02)[0]
    find = partial(gradient_of, detached("RobustTucker"), x, like(x, 1))
    assert_close(find(callback=lambda _: None), find())
    y, operator, _ = sensed(1, shape=(5, 4, 3), share=0.9)
    incoming = like(y.new_empty(5, 4, 3), 1)
    solvers = (ISTHT(1, tol=None, max_iter=9, gradient=kind) for kind in ("exact", "detached"))
    assert_close(*(gradient_of(solver, y, incoming, operator=operator) for solver in solvers))
    solver = detached("RobustTucker", learnable=True)
    solver(x.numpy()).low_rank.to_dense().square().sum().backward()
    assert solver.log_width.grad.any()


def test_the_layer_has_one_gradient_in_every_mode_of_autograd():
    x = planted_batch(1, 0, (14, 13, 12), noise=0.05, dtype=torch.float64)[0][0].requires_grad_()

    def loss(x):
        return detached("ShrinkageTucker")(x).low_rank.to_dense().square().sum()

    (expected,) = torch.autograd.grad(loss(x), x)
    assert relative_error(torch.func.grad(loss)(x), expected) < 1e-6
    (first,) = torch.autograd.grad(loss(x), x, create_graph=True)
    assert relative_error(first, expected) < 1e-6
    second = torch.func.grad(lambda x: (torch.func.grad(loss)(x) * like(x, 1)).sum())(x)
    assert relative_error(torch.autograd.grad(first, x, like(x, 1))[0], second) < 1e-6


@pytest.mark.parametrize("name", ["RobustTucker", "RTCUR-FF", "SAWRTRD", "ShrinkageTucker"])
def test_a_network_upstream_learns(name):
    layer = LAYERS[name]._replace(solver=partial(LAYERS[name].solver, gradient="detached"))
    before, after = train_upstream(layer, 20)
    assert after < 0.3 * before


def test_the_option_is_checked_and_has_its_defaults():
    assert (RobustTucker().gradient, ShrinkageTucker().gradient) == ("exact", "detached")
    with pytest.raises(ValueError, match=r"gradient.*exact.*detached"):
        RTCUR(2, gradient="implicit")
