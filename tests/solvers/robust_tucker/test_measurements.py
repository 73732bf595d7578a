"""Data as it is measured: peaks, dead sensors, mixed units, offsets, and gaps with a shape."""

import numpy as np
import pytest
import torch

from tests.measurements import KINDS, problem, score
from tests.problems import relative_error
from tests.verdicts import told
from torch_trpca import AWRTRD, ConvergenceWarning, RobustTucker, decompose


@pytest.fixture(
    params=[0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
)
def rng(request):
    return np.random.default_rng(request.param)


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def bands(length, *middles_and_widths):
    place = np.linspace(0, 1, length)
    return np.stack([np.exp(-((place - m) ** 2) / (2 * w**2)) for m, w in middles_and_widths], 1)


def table(rng, rows, columns, rank=3):
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))


def with_spikes(rng, x, rate, size):
    hit = rng.random(x.shape) < rate
    return x + hit * rng.uniform(size, 2 * size, x.shape) * rng.choice([-1, 1], x.shape), hit


def dense(result):
    return result.low_rank.to_dense().numpy()


def flagged(result, x):
    return result.split(x)[1].numpy() != 0


@pytest.mark.parametrize(("baseline", "rank"), [(0, 3), (0, None), (1, None)])
def test_fluorescence_peaks_on_a_flat_baseline(rng, baseline, rank):
    excitation = bands(43, (0.17, 0.057), (0.38, 0.12), (0.57, 0.12))
    emission = bands(81, (0.19, 0.062), (0.44, 0.11), (0.62, 0.11))
    truth = cp(rng.gamma(2, 1, (40, 3)), excitation, emission)
    result = decompose(truth + baseline + 0.005 * rng.standard_normal(truth.shape), rank)
    assert relative_error(dense(result) - baseline, truth) < 0.002


@pytest.mark.parametrize("noise", [0, 0.01, 0.1, 1])
def test_narrow_spectral_lines_with_cosmic_rays(rng, noise):
    truth = 100 * rng.random((250, 3)) @ bands(512, (0.2, 0.035), (0.5, 0.07), (0.75, 0.02)).T
    x = truth + 500 * (rng.random(truth.shape) < 0.005) + noise * rng.standard_normal(truth.shape)
    assert relative_error(dense(decompose(x)), truth) < 0.01


@pytest.mark.parametrize("dead", [5, 30])
def test_dead_sensors_have_no_say_in_the_noise(rng, dead):
    x, hit = with_spikes(rng, table(rng, 500, 60) + 0.05 * rng.standard_normal((500, 60)), 0.02, 5)
    x[:, :dead], hit[:, :dead] = 0, False
    result = decompose(x)
    assert result.noise_scale == pytest.approx(0.05, rel=0.3)
    assert flagged(result, x)[~hit].mean() < 0.01
    assert flagged(result, x)[hit].mean() > 0.99


UNITS = {
    "graded": np.logspace(0, 2, 30),
    "huge": np.r_[1e5, [1] * 29],
    "tiny": np.r_[1e-4, [1] * 29],
}


@pytest.mark.parametrize("name", UNITS)
def test_a_unit_per_column(rng, name):
    truth = table(rng, 1000, 30)
    x, hit = with_spikes(rng, truth + 0.01 * rng.standard_normal(truth.shape), 0.03, 5)
    result = decompose(x * UNITS[name], 3)
    assert relative_error(dense(result) / UNITS[name], truth) < 0.01
    found = flagged(result, x * UNITS[name])
    assert found[~hit].mean() < 0.01
    assert found[:, 0][hit[:, 0]].mean() > 0.9


def test_a_large_offset(rng):
    truth = cp(*rng.standard_normal((3, 40, 3)))
    truth /= truth.std()
    x, hit = with_spikes(rng, truth + 0.01 * rng.standard_normal(truth.shape), 0.03, 3)
    result = decompose(x + 1e5)
    assert relative_error(dense(result) - 1e5, truth) < 0.01
    assert flagged(result, x + 1e5)[hit].mean() > 0.99


def cohorts(rng, shared):
    seen = np.ones((200, 60), bool)
    seen[:100, 30 + shared :] = seen[100:, :30] = False
    return table(rng, 200, 60), seen


@pytest.mark.parametrize("rank", [3, None])
def test_ten_shared_columns_fix_the_gaps_of_two_cohorts(rng, rank):
    truth, seen = cohorts(rng, 10)
    assert (
        relative_error(dense(decompose(truth * seen, rank, mask=seen))[~seen], truth[~seen]) < 0.01
    )


@pytest.mark.parametrize(
    ("shared", "rank", "seen_as"), [(0, 3, "groups"), (0, None, "groups"), (2, 3, "other fits")]
)
def test_fewer_shared_columns_than_the_rank_do_not(rng, shared, rank, seen_as):
    truth, seen = cohorts(rng, shared)
    with pytest.warns(ConvergenceWarning, match=seen_as):
        assert not decompose(truth * seen, rank, mask=seen).converged


@pytest.mark.parametrize("rank", [3, None])
def test_outages_that_were_stored_as_zero(rng, rank):
    rush_hours = bands(72, (0.33, 0.042), (0.72, 0.056))
    truth = 60 - cp(20 * rng.random((50, 2)), rng.uniform(0.5, 1, (28, 2)), rush_hours)
    x = (truth + rng.standard_normal(truth.shape)) * (rng.random((50, 28, 1)) > 0.1)
    with pytest.warns(
        ConvergenceWarning, match="may be signal"
    ):  # beside peaks, they could be more
        assert relative_error(dense(decompose(x, rank)), truth) < 0.01


def test_a_square_that_crosses_a_textured_scene(rng):
    scene = np.tile(0.5 * rng.random((40, 40)), (30, 1, 1))
    x = scene.copy()
    for t, frame in enumerate(x):
        frame[t : t + 6, t : t + 6] = 1
    assert relative_error(dense(decompose(x)), scene) < 0.01


@pytest.mark.parametrize("density", [0.3, 0.6])
def test_factors_that_are_mostly_zero(rng, density):
    x = cp(*rng.random((3, 50, 3)) * (rng.random((3, 50, 3)) < density))
    assert relative_error(dense(decompose(x)), x) < 0.01
    ring = told(AWRTRD(3), x)
    assert relative_error(dense(ring), x) < 0.01 or not ring.converged


@pytest.mark.parametrize("shape", [(10, 10), (20, 6)])
def test_small_tables(rng, shape):
    x = table(rng, *shape, rank=2)
    assert relative_error(dense(decompose(x)), x) < 1e-3


@pytest.mark.parametrize("mark", [np.finfo("f4").min, np.finfo("f4").max, -9999])
def test_marks_for_no_data(rng, mark):
    truth = cp(*rng.standard_normal((3, 40, 3))) / 10
    marked = rng.random(truth.shape) < 0.05
    with pytest.warns(UserWarning, match="recurs exactly"):
        result = decompose(x := np.where(marked, mark, truth).astype("f4"))
    assert relative_error(dense(result), truth) < 1e-3
    assert (flagged(result, x) == marked).all()


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_each_kind_of_profile_is_recovered_and_its_error_estimated(seed):
    p = problem(seed)
    found = score(RobustTucker(p.rank), p)
    assert not found.wrong
    assert not p.noise or 1 / 3 < found.uncertainty / found.error < 3


def test_a_missing_day_among_like_days_is_their_mean(rng):
    truth = cp(rng.uniform(1, 9, (20, 2)), rng.uniform(0.9, 1.1, (30, 2)), rng.random((24, 2)))
    seen = torch.arange(30).view(30, 1) != 7
    with pytest.warns(UserWarning, match="slice 7 of mode 1.*their mean"):
        result = decompose(truth, 2, mask=seen)
    assert result.converged
    assert relative_error(dense(result)[:, 7], np.delete(truth, 7, 1).mean(1)) < 1e-4
    error = np.sqrt(np.mean((dense(result) - truth) ** 2)) / truth.std()
    assert error < 3 * result.uncertainty < 0.1


@pytest.mark.parametrize("width", [0.02, 0.04])
def test_peaks_that_overflow_a_start_are_recovered_or_reported(width):
    x = cp(*[bands(60, (0.3, width / 2**0.5), (0.6, width / 2**0.5))] * 3).astype("f4")
    result = told(decompose, x)
    assert dense(result).shape == x.shape
    assert relative_error(dense(result), x) < 0.05 or not result.converged
