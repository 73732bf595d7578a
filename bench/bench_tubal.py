"""ISTHT and TNN beside the papers' plain loops, which are told when they are good enough."""

import functools

import pytest

from bench import peers, plain_tubal
from tests.problems import central_hole, checkerboard, random_mask, relative_error, sensed
from torch_trpca import ISTHT, TNN
from torch_trpca.datasets import planted_tubal

FIXED_STEP = 0.3  # for a matrix with unit columns


def within(truth, error):
    size = truth.norm()
    return lambda x: (x - truth).norm() < error * size


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_sensing(figure, rank):
    y, operator, truth = sensed(rank)
    forms = {
        "default": {},
        "basic": {"accelerated": False},
        "fixed step": {"step_size": FIXED_STEP},
        "basic, fixed step": {"step_size": FIXED_STEP, "accelerated": False},
        "batches of 200": {"batch_size": 200},
        **({"batches of 1": {"batch_size": 1}} if rank == 1 else {}),
    }
    for name, options in forms.items():
        result = ISTHT(rank, **options)(y, operator=operator)
        error = relative_error(result.low_rank, truth)
        figure(f"sensing, rank {rank}, {name}: {result.iterations} steps, error {error:.0e}")
        assert error < 1e-6


def test_sensing_with_noise(figure):
    for noise in (1e-4, 1e-3, 1e-2):
        y, operator, truth = sensed(2, noise=noise)
        error = relative_error(ISTHT(2)(y, operator=operator).low_rank, truth)
        figure(f"sensing, rank 2, noise {noise:g}: error {error / noise:.2f} times the noise")


def test_checkerboard(figure):
    board = checkerboard()
    result = ISTHT(2)(board, mask=central_hole(board.shape))
    error = relative_error(result.low_rank, board)
    figure(f"checkerboard: {result.iterations} steps, error {error:.0e}")


@pytest.mark.parametrize("who", ["ISTHT", "ISTHT, tol=1e-4", "plain"])
def test_completion(race, who, device):
    x = planted_tubal((400, 400, 16), 5, outlier_rate=0).x
    mask = random_mask(x.shape, 0.7)
    enter = functools.partial(race, "completion", who, error=lambda z: relative_error(z, x))
    if who == "plain":
        error = enter(lambda: plain_tubal.hard_thresholding(x, mask, 5, within(x, 1e-4)), peer=True)
    else:
        solver = ISTHT(5) if who == "ISTHT" else ISTHT(5, tol=1e-4)
        x, mask = x.to(device), mask.to(device)
        error = enter(lambda: solver(x, mask=mask).low_rank.to_dense(), rounds=5)
    assert error < 1e-4


@pytest.mark.parametrize("who", ["TNN", "plain"])
def test_convex(race, who, device):
    x, truth = planted_tubal((100, 100, 100), 5, outlier_rate=0.1)
    enter = functools.partial(race, "TNN", who, error=lambda z: relative_error(z, truth), rounds=5)
    if who == "plain":
        good, schedule = within(truth.to_dense(), 1e-5), peers.config("peers")["tubal_admm"]
        error = enter(lambda: plain_tubal.admm(x, good, **schedule), peer=True)
    else:
        x = x.to(device)
        error = enter(lambda: TNN()(x).low_rank.to_dense())
    assert error < 1e-5
