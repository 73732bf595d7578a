import warnings
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.layers import (
    LAYERS,
    PUBLISHED,
    Layer,
    errors,
    like,
    planted_batch,
    train_schedule,
    train_upstream,
)
from tests.problems import random_stream, sensed
from tests.verdicts import told
from torch_trpca import (
    AWRTRD,
    ISTHT,
    ORLTM,
    RTCUR,
    DenseOperator,
    RobustTucker,
    hosvd,
)
from torch_trpca.datasets import planted_tucker
from torch_trpca.solvers._engine import checkpointing

CASES = (
    LAYERS
    | PUBLISHED
    | {"RobustTucker, no rank": Layer(lambda _, **options: RobustTucker(**options))}
)


def assert_matches_differences(function, x, step=1e-8):
    x = x.detach().requires_grad_()
    weights, direction = like(function(x.detach()), 1), like(x, 2)
    (gradient,) = torch.autograd.grad((function(x) * weights).sum(), x)
    with torch.no_grad():
        ahead, behind = function(x + step * direction), function(x - step * direction)
    slope = ((ahead - behind) * weights).sum() / (2 * step)
    assert gradient.norm() > 0
    assert ((gradient * direction).sum() - slope).abs() < 1e-3 * gradient.norm()


@pytest.mark.parametrize("stop", [{"tol": None, "max_iter": 12}, {"tol": 1e-3}], ids=str)
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(name, stop, device):
    x, options, _ = CASES[name].problem(noise=0.02, dtype=torch.float64)
    solver = CASES[name].solver(2, **stop)
    solver = partial(told, solver) if stop["tol"] else solver
    assert_matches_differences(lambda x: torch.stack(solver(x, **options).split(x)), x.to(device))


@pytest.mark.parametrize("name", [*LAYERS, "SAWRTRD, published", "ISTHT, published"])
def test_parameters_get_their_gradient(name):
    x, options, _ = CASES[name].problem(noise=0.02, dtype=torch.float64)
    solver = CASES[name].solver(2, tol=None, max_iter=6, learnable=True).double()
    for key, parameter in solver.named_parameters():

        def low_rank(value, key=key):
            return torch.func.functional_call(solver, {key: value}, x, options).low_rank.to_dense()

        assert_matches_differences(low_rank, parameter, 1e-7)
    assert list(solver.parameters())
    assert not list(CASES[name].solver(2).parameters())


@pytest.mark.parametrize("name", CASES)
def test_gradients_stay_finite_on_exact_over_ranked_and_zero_input(name):
    x, options, _ = CASES[name].problem(outlier_rate=0)
    members = [x, CASES[name].problem(rank=1, outlier_rate=0)[0], 0 * x]
    batch = torch.stack(members).requires_grad_()
    result = CASES[name].solver(2, tol=None, max_iter=12)(batch, batch_dims=1, **options)
    (result.low_rank.to_dense() * like(batch, 1)).sum().backward()
    sizes = batch.grad.flatten(1).norm(dim=1)
    assert sizes[:2].min() > 1
    assert sizes.max() < 1e6


def test_what_the_mask_hides_does_not_give_blank_input_a_gradient():
    x, options, _ = CASES["RobustTucker"].problem()
    x = x.masked_fill(options["mask"], 0).requires_grad_()
    result = CASES["SAWRTRD"].solver(2, tol=None, max_iter=3)(x, **options)
    result.low_rank.to_dense().sum().backward()
    assert not x.grad.any()


def test_each_member_of_a_batch_gets_its_own_gradient():
    x = planted_batch(2, 0, (14, 13, 12), dtype=torch.float64)[0]
    x[0] = planted_batch(1, 0, (14, 13, 12), outlier_rate=0)[0]  # finishes first
    assert_matches_differences(lambda x: RTCUR(2, tol=1e-2)(x, batch_dims=1).split(x)[0], x)


def test_measurements_and_their_matrix():
    y, operator, _ = sensed(1, shape=(5, 4, 3), share=0.9, noise=0.01)
    solver = ISTHT(1, tol=None, max_iter=10)

    def low_rank(y, matrix):
        return solver(y, operator=DenseOperator(matrix, (5, 4, 3))).low_rank.to_dense()

    assert_matches_differences(lambda y: low_rank(y, operator.matrix), y)
    assert_matches_differences(lambda matrix: low_rank(y, matrix), operator.matrix)


def test_a_stream_in_eval():
    x, _ = random_stream(70, (6, 6))
    model = ORLTM(3, warmup=64)
    model(x[:64].double())
    assert_matches_differences(lambda x: torch.stack(model.eval()(x)), x[64:].double())


def test_hosvd_has_a_gradient_at_exact_low_rank():
    x = LAYERS["RTCUR-FF"].problem(outlier_rate=0, dtype=torch.float64)[0]
    assert_matches_differences(lambda x: hosvd(x, 2).to_dense(), x, 1e-6)


def test_unrolled_forms_agree_with_the_repeat():
    x = LAYERS["RTCUR-FF"].problem(noise=0.02, dtype=torch.float64)[0].requires_grad_()
    solver = RTCUR(2, tol=None, max_iter=14)

    def loss(x, **options):
        return solver(x, **options).low_rank.to_dense().square().sum()

    (expected,) = torch.autograd.grad(loss(x), x)
    assert_close(torch.autograd.grad(loss(x, callback=lambda _: None), x)[0], expected)
    assert_close(torch.func.grad(loss)(x), expected)
    (first,) = torch.autograd.grad(loss(x), x, create_graph=True)
    assert_close(first, expected)
    # The loss is homogeneous of degree 2, so its Hessian times x is its gradient.
    assert_close(torch.autograd.grad(first, x, x.detach())[0], expected)


def test_changing_the_input_before_backward_is_an_error():
    x = LAYERS["RTCUR-FF"].problem()[0].requires_grad_().clone()
    loss = RTCUR(2, tol=None, max_iter=2)(x).low_rank.to_dense().sum()
    x.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize(("steps", "passes"), [(1, 0), (9, 1), (45, 2), (165, 3), (1000, 5)])
def test_reversal_holds_few_states_and_repeats_few_steps(steps, passes):
    alive, peaks = set(), [0]

    class State(int):
        def __del__(self):
            alive.discard(id(self))

    def advance(state, k):
        assert state == k
        alive.add(id(following := State(k + 1)))
        peaks.append(len(alive))
        return following

    order = [int(state) for state in checkpointing._backwards(advance, 0, 0, steps, 8)]
    assert order == list(reversed(range(steps)))
    assert max(peaks) <= 10
    assert len(peaks) - 1 <= passes * steps


def test_a_learned_schedule_beats_the_untrained_one():
    solver, fresh = RTCUR(2, tol=None, max_iter=8, learnable=True), planted_batch(4, 999)
    before = errors(solver, *fresh).mean()
    train_schedule(solver, 8, size=1)
    assert errors(solver, *fresh).mean() < before / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ISTHT", "SAWRTRD"])
def test_a_network_upstream_learns_through_the_solver(name):
    before, after = train_upstream(LAYERS[name], 8)
    assert after < 0.7 * before


@pytest.mark.parametrize("name", ["RTCUR-FF", "RobustTucker", "AWRTRD"])
@pytest.mark.parametrize("create_graph", [False, True])
def test_a_saturated_rank_warns_once_and_not_in_the_backward_pass(name, create_graph):
    x = LAYERS[name].problem((4, 4, 4))[0].requires_grad_()
    with pytest.warns(UserWarning, match="lower the rank") as caught:
        loss = LAYERS[name].solver(4, tol=None, max_iter=2)(x).low_rank.to_dense().sum()
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        torch.autograd.grad(loss, x, create_graph=create_graph)


def gradient_for(solver, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad((solver(x).low_rank.to_dense() * like(x, 1)).sum(), x)[0]


@pytest.mark.parametrize("solver", [AWRTRD, ISTHT, RobustTucker])
@pytest.mark.parametrize("seed", range(2))
def test_a_gradient_does_not_depend_on_the_unit(solver, seed):
    x = planted_tucker((20, 20, 8), 2, noise=0.01, seed=seed).x
    first, second = (gradient_for(solver(2, tol=None, max_iter=8), c * x) for c in (1, 3))
    assert (first - second).norm() < 0.01 * first.norm()


@pytest.mark.parametrize(
    "stop", [{}, {"tol": None, "max_iter": 8}, {"tol": None, "max_iter": 25}], ids=str
)
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("rank", [(3, 16, 16), (4, 8, 8)], ids=str)
def test_a_static_video_at_too_high_a_rank_keeps_the_manuals_bound(rank, noise, stop):
    x = like(torch.empty(16, 16), 3).abs().expand(20, 16, 16)
    x = x + noise * like(x, 4)
    solver = RobustTucker(rank, **stop) if stop else partial(told, RobustTucker(rank))
    assert gradient_for(solver, x).norm() < 1e3 * like(x, 1).norm()
