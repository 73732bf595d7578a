import itertools

import pytest
import torch

from tests.measurements import narrow_table, score
from tests.problems import ill_conditioned, random_mask, relative_error
from tests.verdicts import told
from torch_trpca import (
    AWRTRD,
    ISTHT,
    RTCUR,
    ConvergenceWarning,
    RobustTucker,
    TuckerTensor,
    decompose,
)
from torch_trpca.datasets import planted_tucker
from torch_trpca.solvers._verdict.audit import Fault, Verdict, audit
from torch_trpca.tensors._source import Source


def fault(x, low_rank):
    return int(audit(Source(x), low_rank, 100.0, 0, 1e-5).fault)


@pytest.mark.parametrize("noise", [0, 0.001, 0.05])
def test_the_truth_passes(noise):
    assert fault(*planted_tucker((80,) * 3, 3, outlier_rate=0.3, noise=noise)) == Fault.NONE


@pytest.mark.parametrize("noise", [0, 0.01])
def test_one_wrong_slice_is_found(noise):
    x, truth = planted_tucker((80,) * 3, 3, noise=noise)
    truth.factors[1][17] += 1
    assert fault(x, truth) == Fault.UNEXPLAINED_SLICES


def test_a_fit_that_is_exact_on_half_of_every_slice_is_found():
    x, truth = ill_conditioned((80,) * 3, 3)
    for factor in truth.factors:
        factor[::3, 2] *= -1  # two of these flips cancel
    assert fault(x, truth) == Fault.PATTERNED_OUTLIERS


def test_faint_outliers_of_one_sign_are_no_pattern():
    x, truth = planted_tucker((80,) * 3, 3, outlier_rate=0)
    assert fault(x + 0.05 * x.std() * ~random_mask(x.shape, 0.3), truth) == Fault.NONE


def test_a_small_error_everywhere_is_found():
    x, truth = planted_tucker((80,) * 3, 3)
    error = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0))
    assert fault(x, TuckerTensor(truth.core + 0.005 * error, truth.factors)) == Fault.PATTERN


@pytest.mark.parametrize("solver", [RTCUR, RobustTucker])
def test_too_low_a_rank_is_reported(solver):
    with pytest.warns(ConvergenceWarning, match="rank"):
        assert not solver(2)(planted_tucker((60,) * 3, 4).x).converged


@pytest.mark.parametrize("solver", [RTCUR, RobustTucker])
def test_pure_noise_is_reported(solver):
    with pytest.warns(ConvergenceWarning):
        assert not solver(2)(torch.randn(40, 40, 40, generator=torch.manual_seed(0))).converged


def test_an_error_that_passes_for_noise_in_a_small_sample_is_reported():
    x, truth = planted_tucker((300,) * 3, 5, outlier_rate=0.6, seed=10)
    with pytest.warns(ConvergenceWarning, match="may be off"):
        result = RTCUR(5, sampling_constant=2, seed=10)(x)
    assert relative_error(result.low_rank, truth) > 0.1


def test_converged_is_honest_across_the_phase_boundary():
    right, wrong = [], []
    grid = itertools.product(
        (0.2, 0.4, 0.5, 0.6, 0.7, 0.9), (1, 3, None), ("fiber", "chidori"), (2, 4)
    )
    for seed, (rate, constant, sampling, rank) in enumerate(grid):
        x, truth = planted_tucker((60,) * 3, rank, outlier_rate=rate, seed=seed)
        result = told(RTCUR(rank, sampling=sampling, sampling_constant=constant, seed=seed), x)
        error = relative_error(result.low_rank, truth)
        right += [result.converged] * (error < 1e-4)
        wrong += [result.converged] * (error > 1e-2)
    assert min(len(right), len(wrong)) >= 15
    assert not any(wrong)
    assert sum(right) >= 0.95 * len(right)


def test_a_fit_that_is_not_finite_is_found():
    x, truth = planted_tucker((20,) * 3, 2)
    assert fault(x, TuckerTensor(truth.core * torch.nan, truth.factors)) == Fault.DIVERGED


def test_outliers_that_are_themselves_of_low_rank_are_found():
    x, truth = planted_tucker((40,) * 3, 2, outlier_rate=0)
    x[:12, :12, :12] += x.std()
    assert fault(x, truth) == Fault.PATTERNED_OUTLIERS


def test_a_fit_that_leaves_the_signal_to_the_outliers_is_found():
    x, truth = planted_tucker((40,) * 3, 1, outlier_rate=0)
    x[15:], x[:, 15:] = 0, 0
    assert fault(x, TuckerTensor(0 * truth.core, truth.factors)) != Fault.NONE


@pytest.mark.parametrize("solver", [AWRTRD, ISTHT, RobustTucker])
def test_gaps_between_groups_that_share_nothing_are_reported(solver):
    x = planted_tucker((20, 20, 10), 1, outlier_rate=0).x
    groups = torch.arange(20) < 10
    with pytest.warns(ConvergenceWarning, match="groups"):
        assert not solver(1)(x, mask=(groups[:, None] == groups)[:, :, None]).converged


@pytest.mark.parametrize("solver", [RTCUR, RobustTucker])
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_uncertainty_is_near_the_error(solver, noise):
    x, truth = planted_tucker((50,) * 3, 2, outlier_rate=0.1, noise=noise)
    result = solver(2)(x)
    assert 1 / 3 < result.uncertainty / relative_error(result.low_rank, truth) < 3
    assert f"uncertainty={result.uncertainty:.2g}" in repr(result)


def test_the_threshold_follows_a_quiet_slice_down():
    x, truth = planted_tucker((60,) * 3, 2, outlier_rate=0, noise=0.02)
    noise = x - truth.to_dense()
    x[5] -= 0.9 * noise[5]
    x[5, ::7, ::7] += 2 * noise.std()
    found = RobustTucker(2)(x).split(x)[1][5] != 0
    assert found[::7, ::7].float().mean() > 0.9
    assert found[1::7].float().mean() < 0.05


@pytest.mark.parametrize("rate", [0.85, 0.88, 0.92, 0.95])
@pytest.mark.parametrize("solver", [RobustTucker(3), RobustTucker(), RTCUR(3, sampling="chidori")])
def test_dense_outliers_do_not_pass_for_noise(solver, rate):
    x, truth = planted_tucker((100,) * 3, 3, outlier_rate=rate, seed=1)
    result = told(solver, x)
    assert relative_error(result.low_rank, truth) < 1e-2 or not result.converged


def test_slight_uniform_noise_is_no_dense_outliers():
    x, truth = planted_tucker((60,) * 3, 3, outlier_rate=0)
    x += 0.1 * x.std() * (torch.rand(x.shape, generator=torch.manual_seed(0)) - 0.5)
    assert relative_error(told(decompose, x, 3, converged=True).low_rank, truth) < 0.01


def test_a_milder_fault_does_not_hide_a_worse_one():
    verdict = Verdict(torch.tensor([Fault.NONE, Fault.PATTERN, Fault.DIVERGED]), *[None] * 5)
    everyone = torch.ones(3, dtype=torch.bool)
    assert verdict.faulted(everyone, Fault.EMPTY_SLICES).fault.tolist() == [6, 3, 8]
    assert verdict.faulted(everyone, Fault.UNFINISHED).fault.tolist() == [1, 1, 8]
    assert verdict.faulted(~everyone, Fault.UNFINISHED).fault.tolist() == [0, 3, 8]


def test_a_bad_fit_with_an_empty_slice_is_called_bad():
    x, mask = planted_tucker((40,) * 3, 4).x, torch.arange(40) != 7
    with pytest.warns(ConvergenceWarning, match="check the rank.*slice 7 of mode 2") as caught:
        decompose(x, 2, mask=mask)
    assert "unaffected" not in str(caught[0].message)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(40, 40, 40), (200, 60)], ids=str)
def test_the_advice_for_too_low_a_rank_helps(shape, seed):
    x, truth = planted_tucker(shape, 4, outlier_rate=0.1, seed=seed)
    with pytest.warns(ConvergenceWarning, match="rank=None estimates it") as caught:
        decompose(x, 3 - seed % 2)
    assert "lower the rank" not in str(caught[0].message).lower()
    assert relative_error(decompose(x).low_rank, truth) < 1e-4


def test_the_advice_to_lower_the_rank_helps():
    x, truth = planted_tucker((60, 40), 1, outlier_rate=0)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[5, 4:] = False
    with pytest.warns(ConvergenceWarning, match="Lower the rank"):
        decompose(x, 4, mask=mask)
    assert relative_error(decompose(x, 1, mask=mask).low_rank, truth) < 1e-4


def test_the_advice_to_take_more_steps_helps():
    x, truth = planted_tucker((40,) * 3, 3)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        RobustTucker(3, max_iter=2)(x)
    assert relative_error(RobustTucker(3, max_iter=50)(x).low_rank, truth) < 1e-4


@pytest.mark.parametrize("count", [20, pytest.param(100, marks=pytest.mark.slow)])
def test_good_fits_of_narrow_tables_are_seldom_doubted(count):
    scores = [score(RobustTucker(p.rank), p) for p in map(narrow_table, range(500, 500 + count))]
    assert not any(own.silent for own in scores)
    assert sum(own.doubted for own in scores) <= max(1, 0.04 * count)


def test_a_loose_tolerance_does_not_shrink_the_uncertainty():
    x, truth = planted_tucker((50,) * 3, 2, outlier_rate=0, noise=0.2)
    result = RobustTucker(2, tol=1e-2)(x)
    assert 1 / 3 < result.uncertainty / relative_error(result.low_rank, truth) < 3
