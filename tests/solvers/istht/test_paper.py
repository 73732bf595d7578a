import numpy as np
import pytest

from tests.problems import random_mask, relative_error, sensed
from tests.solvers.istht.transcription import istht_steps
from torch_trpca import ISTHT, ConvergenceWarning, DenseOperator, TubalTensor
from torch_trpca.datasets import planted_tubal
from torch_trpca.tensors._sampling import generator

STEPS = 15


@pytest.mark.parametrize("problem", ["sensing", "completion"])
@pytest.mark.parametrize("shape", [(7, 6, 4), (6, 8, 5)], ids=str)
@pytest.mark.parametrize(
    ("accelerated", "batch_size", "step_size"),
    [
        (False, None, 0.3),
        (True, None, 0.3),
        (False, None, None),
        (True, None, None),
        (False, 60, 0.1),
        (False, 60, None),
    ],
)
def test_each_step_equals_the_transcription(problem, shape, accelerated, batch_size, step_size):
    y, operator, truth = sensed(2, shape=shape, share=0.9)
    options = {"accelerated": accelerated, "batch_size": batch_size, "step_size": step_size}
    solver, steps = ISTHT.as_published(2, tol=None, max_iter=STEPS, **options), []
    if problem == "sensing":
        matrix = operator.matrix
        solver(y, operator=operator, callback=steps.append)
    else:
        mask = random_mask(shape, 0.3)
        matrix, y = mask.flatten().double().diag(), (truth * mask).flatten()
        solver(truth, mask=mask, callback=steps.append)
    assert_equals_transcription(steps, matrix, y, shape, **options)


def test_single_measurements_equal_the_transcription():
    (y, operator, truth), steps = sensed(2, shape=(7, 6, 4), share=0.9), []
    options = {"accelerated": False, "batch_size": 1, "step_size": 0.005}
    solver = ISTHT.as_published(2, tol=None, max_iter=STEPS, **options)
    solver(y, operator=operator, callback=steps.append)
    assert_equals_transcription(steps, operator.matrix, y, truth.shape, **options)


def assert_equals_transcription(steps, matrix, y, shape, accelerated, batch_size, step_size):
    batches = [np.arange(len(y))] * STEPS
    if batch_size:
        rngs = (generator(0, "terms", k) for k in range(STEPS))
        batches = [rng.choice(len(y), batch_size, replace=False, shuffle=False) for rng in rngs]
    expected = istht_steps(matrix.numpy(), y.numpy(), shape, 2, batches, step_size, accelerated)
    for step, x in zip(steps, expected, strict=True):
        assert relative_error(step.low_rank, x) < 1e-9


def assert_recovers(result, truth):
    assert result.converged
    assert relative_error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize("options", [{}, {"accelerated": False}, {"batch_size": 100}], ids=str)
@pytest.mark.parametrize("gain", [1e-6, 1e3])
def test_recovers_from_measurements_at_any_scale(options, gain, device):
    y, operator, truth = sensed(1, shape=(12, 10, 4))
    operator = DenseOperator(gain * operator.matrix, operator.shape)
    result = ISTHT.as_published(1, **options)((gain * y).float().to(device), operator=operator)
    assert_recovers(result, truth)


@pytest.mark.parametrize("options", [{}, {"accelerated": False}, {"batch_size": 1000}], ids=str)
def test_completes_a_planted_tensor(options, device):
    x, truth = planted_tubal((30, 28, 6), 2, outlier_rate=0)
    result = ISTHT.as_published(2, **options)(x.to(device), mask=random_mask(x.shape, 0.3))
    assert result.low_rank.rank == 2
    assert_recovers(result, truth)


def test_minimises_a_function_and_takes_the_cosine_transform():
    planted = planted_tubal((12, 10, 5), 2, outlier_rate=0).low_rank
    truth = TubalTensor(planted.left, planted.right, transform="cosine").to_dense()
    solver = ISTHT.as_published(2, transform="cosine")
    found = solver.minimize(lambda x: (x - truth).square().add(1).sqrt().sum(), 0 * truth)
    assert_recovers(found, truth)


def test_drawing_only_missing_entries_does_not_end_the_run():
    x, _ = planted_tubal((6, 6, 2), 1, outlier_rate=0)
    with pytest.warns(ConvergenceWarning, match="not settled"):
        result = ISTHT.as_published(1, batch_size=1, max_iter=40)(x, mask=random_mask(x.shape, 0.5))
    assert result.iterations == 40


def test_too_long_a_step_is_reported():
    y, operator, _ = sensed(1, shape=(8, 8, 3))
    with pytest.warns(ConvergenceWarning, match="diverged"):
        assert not ISTHT.as_published(1, step_size=50)(y, operator=operator).converged
