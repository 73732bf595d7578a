import pytest
import torch

from tests.problems import ill_conditioned, in_blocks, one_sided, relative_error
from torch_trpca import RTCUR, ConvergenceWarning
from torch_trpca.datasets import planted_tucker

VARIANTS = [{"sampling": s, "resample": r} for s in ("fiber", "chidori") for r in (False, True)]
variants = pytest.mark.parametrize("variant", VARIANTS, ids=["ff", "rf", "fc", "rc"])


def assert_recovers(solver, problem):
    result = solver(problem.x)
    assert relative_error(result.low_rank, problem.low_rank) < 1e-4
    assert result.converged
    return result


@variants
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((300,) * 3, 3),
        ((40,) * 4, 3),
        ((600, 500), 3),
        ((90, 60, 120), (4, 2, 3)),
        ((200, 5000, 3), 3),
    ],
    ids=str,
)
def test_recovers_the_papers_problem_with_only_the_rank_given(variant, shape, rank):
    assert_recovers(RTCUR(rank, **variant), planted_tucker(shape, rank))


@pytest.mark.parametrize("resample", [False, True])
def test_chidori_withstands_sixty_percent_outliers(resample):
    solver = RTCUR(3, sampling="chidori", resample=resample, sampling_constant=3)
    assert_recovers(solver, planted_tucker((300,) * 3, 3, outlier_rate=0.6))


@pytest.mark.parametrize("make", [ill_conditioned, in_blocks, one_sided])
def test_harder_problems(make):
    assert_recovers(RTCUR(3), make((80,) * 3, 3))


@pytest.mark.parametrize("scale", [1e3, 1e25])
def test_huge_outliers_do_not_stop_it_early(scale):
    assert_recovers(RTCUR(3), planted_tucker((80,) * 3, 3, outlier_scale=scale))


def test_the_papers_settings_work_and_the_defaults_need_fewer_steps():
    problem = planted_tucker((80,) * 3, 3)
    peak = float(problem.low_rank.to_dense().abs().max())
    paper = assert_recovers(RTCUR(3, sampling="chidori", threshold=peak, decay=0.7), problem)
    assert 2 * assert_recovers(RTCUR(3, sampling="chidori"), problem).iterations < paper.iterations


def test_the_given_threshold_is_the_first_applied():
    x = torch.full((20, 20, 20), 200.0)
    assert RTCUR(1, threshold=201, tol=None, max_iter=1)(x).low_rank[0, 0, 0] == pytest.approx(200)
    assert RTCUR(1, threshold=199, tol=None, max_iter=1)(x).low_rank[0, 0, 0] == 0


def test_noise_is_measured_and_left_out_of_the_sparse_part():
    x, truth = planted_tucker((100,) * 3, 3, noise=0.05)
    result = RTCUR(3, sampling="chidori")(x)
    assert result.converged
    assert result.noise_scale == pytest.approx(0.05 * float(truth.to_dense().std()), rel=0.15)
    assert 0.1 < result.split(x)[1].ne(0).float().mean() < 0.2


def test_nan_in_a_large_tensor_is_caught_by_the_solve_or_by_split():
    x = torch.ones(260, 260, 260)
    x[100, 101, 102] = torch.nan
    result = RTCUR(1)(x)
    with pytest.raises(ValueError, match="NaN"):
        result.split(x)
    x[100] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        RTCUR(1)(x)


def test_split_refuses_another_shape():
    with pytest.raises(ValueError, match="pass the array that was solved"):
        RTCUR(1)(torch.ones(9, 9)).split(torch.ones(9, 8))


@pytest.mark.parametrize(
    "option", [{"sampling": "slab"}, {"decay": 1}, {"threshold": -1}, {"sampling_constant": 0}]
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        RTCUR(3, **option)


def test_a_batch_warns_of_its_failed_members_only():
    x = torch.stack([planted_tucker((50,) * 3, 3, outlier_rate=a).x for a in (0.1, 0.9)])
    with pytest.warns(ConvergenceWarning, match="1 of 2 problems"):
        assert RTCUR(3)(x, batch_dims=1).converged.tolist() == [True, False]
