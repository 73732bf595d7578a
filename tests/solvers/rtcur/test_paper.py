import math

import numpy as np
import pytest
import torch

from tests.problems import ill_conditioned, relative_error
from tests.solvers.rtcur.transcription import rtcur_steps
from torch_trpca import RTCUR, ConvergenceWarning
from torch_trpca.datasets import planted_tucker
from torch_trpca.tensors._sampling import cur_counts, draw_cur_indices, generator, others

STEPS = 20


def sample_of_step(k, shape, rank, sampling):
    """I_i, and J_i as columns of the unfolding."""
    cpu = torch.device("cpu")
    counts = cur_counts(shape, rank, sampling, 1.5)
    rows, fibers = draw_cur_indices(generator(0, "cur", k), shape, counts, cpu, None)
    columns = []
    for mode, positions, grid in fibers:
        places = np.ix_(*positions) if grid else tuple(p.numpy() for p in positions)
        columns.append(np.ravel_multi_index(places, others(shape, mode)).ravel())
    return [r.numpy() for r in rows], columns


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize("sampling", ["fiber", "chidori"])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [((30, 26, 22), (3, 2, 2)), ((50, 40), (2, 2)), ((12,) * 4, (2,) * 4)],
    ids=str,
)
def test_each_step_equals_the_transcription(shape, rank, sampling, resample, device):
    x, truth = planted_tucker(shape, rank, dtype=torch.float64)
    zeta, steps = float(truth.to_dense().abs().max()), []
    options = {"sampling": sampling, "resample": resample, "sampling_constant": 1.5}
    solver = RTCUR.as_published(rank, threshold=zeta, tol=None, max_iter=STEPS, **options)
    solver(x.to(device), callback=steps.append)
    samples = [sample_of_step(k * resample, shape, rank, sampling) for k in range(STEPS)]
    expected = rtcur_steps(x.numpy(), rank, samples, zeta, 0.7)
    for step, (low_rank, error) in zip(steps, expected, strict=True):
        assert relative_error(step.low_rank, low_rank) < 1e-10
        assert float(step.residual) == pytest.approx(error, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "outlier_rate"),
    [
        ({}, 0.05),
        ({"sampling_constant": 6}, 0.2),
        ({"resample": True}, 0.2),
        ({"sampling": "chidori"}, 0.4),
        ({"sampling": "chidori", "resample": True}, 0.4),
    ],
    ids=str,
)
def test_recovers_the_papers_problem(options, outlier_rate):
    x, truth = planted_tucker((90, 80, 70), 3, outlier_rate=outlier_rate)
    result = RTCUR.as_published(3, **options)(x)
    low_rank, sparse = result.split(x)
    assert result.converged
    assert relative_error(low_rank, truth) < 1e-4
    assert relative_error(sparse, x - truth.to_dense()) < 1e-3


def test_it_has_the_papers_sample_and_gives_its_cur_decomposition():
    x, truth = planted_tucker((100, 90, 80), 2, outlier_rate=0.05)
    found = RTCUR.as_published(2)(x).low_rank
    assert found.rank == (2, 2, 2)
    assert found.subtensor.shape == tuple(math.ceil(6 * math.log(d)) for d in x.shape)
    assert found.fibers[0].shape == (100, math.ceil(6 * math.log(90 * 80)))
    assert relative_error(found.subtensor, truth.to_dense()[np.ix_(*found.row_indices)]) < 1e-4


def test_weak_components_do_not_keep_single_precision_from_the_tolerance():
    x, truth = ill_conditioned((40, 40, 40), 3, condition=1e5, outlier_rate=0)
    result = RTCUR.as_published(3)(x)
    assert result.converged
    assert relative_error(result.low_rank, truth) < 1e-4


def test_bright_entries_are_not_outliers_from_the_start():
    x = torch.full((20, 20, 20), 255.0)
    assert relative_error(RTCUR.as_published(1, threshold=255)(x).low_rank, x) < 1e-5


def test_a_small_error_on_the_sample_does_not_pass_for_convergence():
    x, truth = planted_tucker((80,) * 3, 3, outlier_rate=0.6)
    with pytest.warns(ConvergenceWarning, match="RTCUR.as_published did not converge"):
        result = RTCUR.as_published(3)(x)
    assert result.history[-1] < 1e-5 < 1e-2 < relative_error(result.low_rank, truth)


def test_what_the_paper_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"RTCUR\(rank, learnable=True\)"):
        RTCUR.as_published(2, learnable=True)
    with pytest.raises(ValueError, match="cannot use a mask"):
        RTCUR.as_published(2)(torch.ones(9, 9), mask=torch.eye(9))
