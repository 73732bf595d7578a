"""What `fill` recovers, and how well it knows its errors."""

import numpy as np
import pandas
import pytest
from scipy.ndimage import gaussian_filter
from sklearn import datasets

from tests import real_data as real
from tests.problems import rms, sensor_table
from torch_trpca import ConvergenceWarning, fill
from torch_trpca.solvers._shrinkage import gaps as shrinkage


@pytest.fixture(params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def rng(request):
    return np.random.default_rng(request.param)


def smooth(rng, shape, widths):
    field = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return field / field.std()


def sensors(rng, rows=3000, noise=0.1):
    """Eight columns with three causes in common, and a slow drift each of their own."""
    shared = smooth(rng, (rows, 3), (4, 0)) @ rng.normal(size=(3, 8))
    return shared + 0.5 * smooth(rng, (rows, 8), (15, 0)) + noise * rng.normal(size=(rows, 8))


def outages(rng, shape, count, length):
    gaps = np.zeros(shape, bool)
    for row, column in rng.integers(0, shape, (count, 2)):
        gaps[row : row + length, column] = True
    return gaps


def error(truth, gaps, x=None, **options):
    found = fill(np.where(gaps, np.nan, truth if x is None else x), **options)
    return rms((found.values - truth)[gaps])


def test_scattered_gaps_and_whole_rows_are_filled_to_the_noise(rng):
    truth = sensors(rng)
    gaps = (rng.random(truth.shape) < 0.15) | (rng.random((len(truth), 1)) < 0.05)
    assert error(truth, gaps) < 1.3 * 0.1


def test_an_outage_is_filled_from_the_other_columns(rng):
    truth = sensors(rng)
    assert error(truth, outages(rng, truth.shape, 20, 100)) < 0.5 * truth.std()


@pytest.mark.parametrize("period", [4, 7, 24, 168])
def test_a_lone_series_is_filled_by_its_season(rng, period):
    steps = np.arange(3000)
    truth = (
        rng.normal(size=period)[steps % period]
        if period < 24
        else np.sin(2 * np.pi * steps / period)
    )
    gaps = outages(rng, (3000, 1), 6, 50)[:, 0]
    assert error(truth, gaps, truth + 0.1 * rng.normal(size=3000)) < 0.25 * truth.std()


def test_a_column_that_begins_halfway_is_filled_by_regression(rng):
    truth = sensors(rng)
    truth[:, 0] = truth[:, 1] - truth[:, 2] + 0.1 * rng.normal(size=3000)
    gaps = np.zeros(truth.shape, bool)
    gaps[:1500, 0] = True
    assert error(truth, gaps) < 0.25 * truth[:, 0].std()


def test_shuffled_rows_cost_nothing_beside_assuming_no_order(rng):
    truth = rng.permutation(sensors(rng, 600))
    gaps = rng.random(truth.shape) < 0.2
    assert error(truth, gaps) < 1.01 * error(truth, gaps, smooth=False) < 0.6 * truth.std()


def test_dates_on_unrelated_rows_cost_nothing_either(rng):
    truth = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 8)) + rng.normal(size=(400, 8))
    gaps = rng.random(truth.shape) < 0.15
    dated = pandas.DataFrame(truth, pandas.date_range("2020", periods=400)).mask(gaps)
    errors = (fill(dated).values.to_numpy() - truth)[gaps]
    assert rms(errors) < 1.01 * error(truth, gaps, smooth=False)


def test_dates_reveal_a_daily_peak_that_neighbours_do_not(rng):
    truth = 5.0 * (np.arange(1000)[:, None] % 24 == rng.choice(24, 6, replace=False))
    gaps = rng.random(truth.shape) < 0.15
    measured = truth + 0.3 * rng.normal(size=truth.shape)
    dated = pandas.DataFrame(measured, pandas.date_range("2020", periods=1000, freq="h"))
    assert rms((fill(dated.mask(gaps)).values.to_numpy() - truth)[gaps]) < 0.5 * truth.std()


@pytest.mark.parametrize("shape", [(300, 20), (200, 70), (20, 22, 24)], ids=str)
def test_an_exact_low_rank_is_recovered(rng, shape):
    axes = "abc"[: len(shape)]
    factors = [rng.normal(size=(size, 3)) for size in shape]
    truth = np.einsum(",".join(axis + "z" for axis in axes) + "->" + axes, *factors)
    assert error(truth, rng.random(shape) < 0.3) < 0.01 * truth.std()


def test_clouds_over_a_field_are_filled(rng):
    truth = 15 + smooth(rng, (10, 70, 90), (2, 6, 6))
    gaps = smooth(rng, truth.shape, (0, 4, 4)) > 0.3
    assert error(truth, gaps) < 0.15


@pytest.mark.parametrize("size", [8, 1e9])
def test_outliers_have_no_say_and_can_be_replaced(rng, size):
    truth = sensors(rng)
    gaps, hit = (rng.random(truth.shape) < share for share in (0.15, 0.03))
    x = np.where(gaps, np.nan, truth + hit * size * rng.choice([-1, 1], truth.shape))
    kept, replaced = fill(x), fill(x, outliers="replace")
    assert rms((kept.values - truth)[gaps]) < 1.1 * error(truth, gaps)
    assert np.array_equal(kept.values[~gaps], x[~gaps])
    assert (kept.outliers != (hit & ~gaps)).mean() < 0.002
    assert rms((replaced.values - truth)[hit]) < 1.5 * 0.1
    assert np.array_equal(replaced.standard_error > 0, gaps | replaced.outliers)


@pytest.mark.parametrize("shape", [(800, 8), (100, 160)], ids=str)
def test_each_column_may_have_a_unit_and_an_offset(rng, shape):
    truth = np.hstack([sensors(rng, shape[0]) for _ in range(shape[1] // 8)])
    x = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    unit = 10.0 ** rng.integers(-6, 7, shape[1])
    plain, changed = fill(x), fill((x + 1000) * unit)
    assert rms(changed.values / unit - 1000 - plain.values) < 0.01
    np.testing.assert_allclose(changed.held_out_error / unit, plain.held_out_error, rtol=0.05)


def test_runs_of_like_columns_are_no_order(rng):
    truth = smooth(rng, (500, 2), (5, 0)).repeat(20, 1) + 0.05 * rng.normal(size=(500, 40))
    gaps, unit = rng.random(truth.shape) < 0.2, np.repeat([1e-3, 1e3], 20)
    found = fill(np.where(gaps, np.nan, truth) * unit).values / unit
    assert rms((found - truth)[gaps]) < 1.3 * 0.05


def test_a_few_spoilt_rows_do_not_hide_the_order(rng):
    truth = smooth(rng, (300, 20), (5, 0))
    gaps, x = rng.random(truth.shape) < 0.1, truth.copy()
    x[[50, 51, 200]] += 1e6
    assert error(truth, gaps, x) < 0.05


def test_constant_and_switched_columns(rng):
    truth = sensors(rng, 800)
    truth[:, 0], truth[:, 1] = 7, truth[:, 2] > 1
    found = fill(np.where(rng.random(truth.shape) < 0.1, np.nan, truth))
    assert np.abs(found.values[:, 0] - 7).max() < 1e-3
    assert (found.values[:, 1].round() == truth[:, 1]).mean() > 0.99
    assert not found.outliers[:, :2].any()


def test_a_long_series_is_filled_in_stretches_without_seams(rng, monkeypatch):
    monkeypatch.setattr(shrinkage, "STRETCH", 1000)
    truth = sensors(rng, 4000)
    gaps = rng.random(truth.shape) < 0.1
    gaps[999:1001] = gaps[1999:2001] = gaps[2999:3001] = True
    errors = fill(np.where(gaps, np.nan, truth)).values - truth
    assert max(rms(errors[gaps]), rms(errors[gaps.all(1)])) < 1.6 * 0.1


def test_intervals_cover_each_kind_of_gap_and_grow_into_an_outage(rng):
    truth = sensors(rng, 6000)
    long = outages(rng, truth.shape, 80, 60)
    scattered = (rng.random(truth.shape) < 0.1) & ~long
    found = fill(np.where(long | scattered, np.nan, truth))
    errors, deviations = np.abs(found.values - truth), found.standard_error
    for kind in (scattered, long):
        assert 0.83 < (errors < 1.645 * deviations)[kind].mean() < 0.97
    deep = long & np.roll(long, 20, 0) & np.roll(long, -20, 0)
    assert deviations[deep].mean() > 1.5 * deviations[long & ~np.roll(long, 1, 0)].mean()
    true = np.sqrt(np.square(errors).sum(0) / (long | scattered).sum(0))
    assert 2 / 3 < rms(found.held_out_error) / rms(true) < 3 / 2


@pytest.mark.parametrize("shape", [(500, 6), (20, 20, 20)], ids=str)
def test_noise_alone_draws_a_warning(rng, shape):
    x = np.where(rng.random(shape) < 0.1, np.nan, rng.normal(size=shape))
    with pytest.warns(ConvergenceWarning, match="no better than each slice's mean"):
        found = fill(x)
    assert np.mean(found.held_out_error) == pytest.approx(1, abs=0.2)


def test_a_table_of_sensors_with_spikes():
    table, truth = sensor_table(600, 12, noise=0.05)
    assert rms((fill(table, outliers="replace").values - truth).to_numpy()) < 1.2 * 0.05


@pytest.mark.parametrize(
    ("name", "most"), [("wine", (0.75, 0.76)), ("breast_cancer", (0.36, 0.42))]
)
def test_real_tables(name, most):
    truth = getattr(datasets, f"load_{name}")().data
    for dirty in (False, True):
        case = real.shuffled_table(truth, dirty, 0)
        assert case.errors(fill(case.x).values)[0] < most[dirty]


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("air_quality", (0.135, 0.24, 0.31)),
        ("ngsim", (1.56,)),
        pytest.param("aqi36", (10.5,), marks=pytest.mark.slow),
        pytest.param("highd", (1.65,), marks=pytest.mark.slow),
        pytest.param("alboran", (0.275,), marks=pytest.mark.slow),
    ],
)
def test_real_series_and_fields(name, most):
    case = real.gappy(name)
    assert np.less(case.errors(fill(case.x).values), most).all()
