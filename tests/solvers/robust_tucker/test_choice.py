"""`decompose` on data with no exact rank: tables as people have them, counts, and real cubes."""

import time

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from tests import real_data as real
from tests.problems import decaying, relative_error, rms
from tests.verdicts import told
from torch_trpca import ConvergenceWarning, RobustTucker, ShrinkageTucker, decompose
from torch_trpca._runtime.ticker import every_second
from torch_trpca.datasets import planted_tucker
from torch_trpca.tensors._source import Source

UNITS = np.array([7, 6, 15, 600, 1.5, 200, 40, 0.2])
OFFSETS = np.array([12, 6, 70, 99800, 5, 600, 300, 12.6])


@pytest.fixture(params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def rng(request):
    return np.random.default_rng(request.param)


def low_rank(x, converged=True):
    return np.asarray(told(decompose, np.ma.masked_invalid(x), converged=converged).low_rank)


def flagged(x):
    return told(decompose, x).split(x)[1].numpy() != 0


def weather(rng):
    """Eight loosely related columns of about unit deviation, and the same with gaps."""
    truth = rng.normal(size=(400, 2)) @ rng.normal(0, 0.7, (2, 8)) + rng.normal(0, 0.7, (400, 8))
    return truth, np.where(rng.random(truth.shape) < 0.1, np.nan, truth)


def test_columns_with_units_are_filled_better_than_by_their_means(rng):
    truth, x = weather(rng)
    found, gaps = (low_rank(x * UNITS + OFFSETS) - OFFSETS) / UNITS, np.isnan(x)
    assert rms((found - truth)[gaps]) < 0.95 * rms((np.nanmean(x, 0) - truth)[gaps])


@pytest.mark.parametrize(("unit", "offset"), [(1e3, 0), (1e-3, 5), (1.8, 32), (1, -1e5)])
def test_one_columns_unit_does_not_move_the_others(rng, unit, offset):
    x = weather(rng)[1]
    changed = x.copy()
    changed[:, 0] = x[:, 0] * unit + offset
    moved = low_rank(changed, None) - low_rank(x, None)  # such noise may leave L to the seed
    assert rms((moved / np.nanstd(x, 0))[:, 1:]) < 0.01


def test_columns_that_were_seen_once_spoil_no_others(rng):
    x = rng.normal(19, 0.5, (10, 2000))
    x[1:, :40] = np.nan
    assert low_rank(x, converged=False)[:, 40:].mean() == pytest.approx(19, abs=0.05)


def test_being_on_is_no_outlier(rng):
    sensors = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 12)) + rng.normal(20, 0.05, (400, 12))
    on = rng.random((400, 3)) < 0.15
    sensors[7, 3] += 10
    found = flagged(np.hstack([sensors, on]))
    assert found[:, 12:][on].mean() < 0.05
    assert found[7, 3]


def test_one_coarse_step_is_no_outlier(rng):
    drift = gaussian_filter(rng.normal(size=(600, 2)), (20, 0), mode="wrap")
    drift = drift / drift.std() @ rng.normal(0, 0.2, (2, 16)) + rng.integers(18, 24, 16)
    x = np.round(drift + rng.normal(0, 0.05, drift.shape))
    x[7, 3] += 10
    assert flagged(x).mean() < 0.01
    assert flagged(x)[7, 3]


@pytest.mark.parametrize(("rows", "powers"), [(120, 12), (200, 10)])
def test_powers_of_one_vector(rows, powers):
    x = np.linspace(0.1, 2, rows)[:, None] ** np.arange(powers)
    assert relative_error(low_rank(x), x) < 0.01


def test_rare_counts_are_kept(rng):
    lines = np.exp(-(((np.linspace(0, 1, 200) - np.array([[0.2], [0.5], [0.75]])) / 0.04) ** 2))
    rate = rng.dirichlet([1, 1, 1], 1500) @ (lines + 0.02)
    counts = rng.poisson(0.05 * rate / rate.mean())
    assert low_rank(counts, converged=False).sum() > 0.5 * counts.sum()


def test_wide_integers_are_computed_in_float64(rng):
    signal = np.round(10 * rng.normal(size=(200, 2)) @ rng.normal(size=(2, 30))).astype("i8")
    assert rms(low_rank(signal + 10**9) - 10**9 - signal) < 0.1 * signal.std()
    assert Source(signal).dtype == torch.float32
    signal[:, 11] += 10**9
    assert Source(signal).dtype == torch.float64
    assert {
        member.dtype for member in Source(np.stack([signal, 0 * signal]), None, 1).members()
    } == {torch.float64}


@pytest.mark.parametrize("shape", [(60, 50, 40), (100,) * 3, (20000, 8), (6,) * 6], ids=str)
def test_a_decaying_spectrum_gets_the_shrunken_fit(shape):
    x, _ = decaying(shape)
    assert torch.equal(*(solve(x).low_rank.to_dense() for solve in (decompose, ShrinkageTucker())))


@pytest.mark.parametrize(
    ("shape", "rank"), [((100,) * 3, (7, 9, 8)), ((6000, 30), (3, 3))], ids=str
)
def test_an_exact_rank_under_noise_is_still_found(shape, rank):
    assert (
        decompose(planted_tucker(shape, rank, outlier_rate=0.05, noise=0.05).x).low_rank.rank
        == rank
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_table_past_recovery_keeps_its_warning(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random((26, 5)) @ rng.random((5, 300))
    x = truth + truth.std() * rng.uniform(-1, 1, truth.shape) * (rng.random(truth.shape) < 0.3)
    with pytest.warns(ConvergenceWarning):
        result = decompose(x, mask=rng.random(x.shape) < 0.4)
    assert rms(np.asarray(result.low_rank) - truth) > 0.1 * truth.std()


@pytest.mark.parametrize("max_iter", [500, 150])
def test_a_search_that_ends_at_full_rank_is_not_believed(max_iter):
    x, truth = planted_tucker((1000, 6), 2, seed=2)
    result = told(RobustTucker(max_iter=max_iter), x)
    assert not result.converged or relative_error(result.low_rank, truth) < 3 * result.uncertainty


def test_a_long_table_keeps_the_rank_of_a_sample_of_its_rows():
    x, truth = planted_tucker((6000, 4, 3), 3)
    low_rank = told(decompose, x).low_rank
    assert low_rank.rank == (3, 3, 3)
    assert relative_error(low_rank, truth) < 0.01


def test_a_small_tensor_of_many_modes_is_spared_the_trial(monkeypatch):
    monkeypatch.setattr("torch_trpca.solvers._robust_tucker.choice.Choice._trial", None)
    x, truth = planted_tucker((12,) * 5, 2)
    assert relative_error(decompose(x).low_rank, truth) < 1e-4


def test_an_array_too_large_to_hold_keeps_its_sampled_fit(monkeypatch):
    monkeypatch.setattr(Source, "has_room", lambda self, copies: False)
    monkeypatch.setattr("torch_trpca.solvers._robust_tucker.choice.fit_by_shrinkage", None)
    x, truth = decaying((40, 40, 40))
    assert relative_error(told(decompose, x, converged=False).low_rank, truth) < 0.2


def test_a_callback_can_stop_the_shrinkage():
    def stop(progress):
        if progress.iteration == 20:
            raise StopIteration

    result = RobustTucker()(decaying((100,) * 3)[0], callback=stop)
    assert (result.iterations, result.converged) == (20, False)


def test_progress_goes_on_between_steps():
    ticks = []
    with every_second(lambda: ticks.append(None)):
        while not ticks:
            time.sleep(0.05)
    assert len(ticks) == 1


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("stripes", "least"), [(False, 42), (True, 38)])
def test_a_hyperspectral_cube_with_mixed_noise(stripes, least):
    clean = real.scene("jasper")
    result = decompose(real.with_mixed_noise(clean, stripes, 0))
    assert result.converged
    assert real.band_psnr(result.low_rank, clean) > least


@pytest.mark.usefixtures("real_data")
def test_a_scan_with_outliers_of_one_sign():
    x, _, clean = real.mri()
    assert relative_error(decompose(x).low_rank, clean) < 0.14
