"""What `fill` takes and gives back: kinds of array, labels, time stamps, bounds and mistakes."""

import io

import numpy as np
import pandas
import pytest
import torch
import xarray

from tests.problems import rms, sensor_table
from torch_trpca import ConvergenceWarning, fill

TABLE, TRUTH = sensor_table(300, 6, noise=0.01, spikes=0)
X, GAPS = TABLE.to_numpy(), TABLE.isna().to_numpy()


def sea():
    days, lat, lon = np.ogrid[:14, :20, :24]
    truth = 15 + np.sin(lat / 5 + days / 4) + np.cos(lon / 6)
    times = pandas.date_range("2026-06-01", periods=14)
    coords = {"time": times, "lat": np.linspace(40, 30, 20), "lon": np.arange(24.0)}
    truth = xarray.DataArray(truth, coords, name="sst", attrs={"units": "C"})
    land = (truth.lat > 37) & (truth.lon < 8)
    clear = np.random.default_rng(0).random(truth.shape) > 0.3
    return truth.where(clear).where(~land), truth, land


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8"])
def test_observed_values_come_back_bit_for_bit(dtype):
    x = X.astype(dtype)[::-1]
    x[5, 0] = -0.0
    original = x.copy()
    found = fill(x)
    assert found.values.dtype == found.standard_error.dtype == x.dtype
    assert found.values[~np.isnan(x)].tobytes() == x[~np.isnan(x)].tobytes()
    assert rms((found.values - TRUTH.to_numpy()[::-1])[np.isnan(x)]) < 0.05
    assert x.tobytes() == original.tobytes()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_a_tensor_stays_on_its_device(dtype, device):
    x = torch.tensor(X, dtype=dtype, device=device, requires_grad=True)
    found = fill(x)
    assert (found.values.dtype, found.outliers.dtype) == (dtype, torch.bool)
    assert found.values.device == found.held_out_error.device == x.device
    assert rms(found.values.cpu().double().numpy() - TRUTH.to_numpy()) < 0.1


def test_what_lies_under_the_mask_never_matters():
    expected = fill(X).values
    assert np.array_equal(fill(np.where(GAPS, np.inf, X), mask=~GAPS).values, expected)
    masked = fill(np.ma.masked_array(np.where(GAPS, 0, X), GAPS)).values
    assert np.ma.isMaskedArray(masked)
    assert np.array_equal(masked.filled(np.nan), expected)


def test_wide_integers_come_back_exact_as_floats():
    x = np.round(1000 * TRUTH.to_numpy()).astype("i8") + 10**12
    found = fill(x, mask=~GAPS).values
    assert np.array_equal(found[~GAPS], x[~GAPS])
    assert rms((found - x)[GAPS]) < 10


def test_a_table_keeps_its_labels_and_its_columns_types():
    table = TABLE.astype({"s0": "f4", "s1": "Float64"}).assign(count=np.arange(300) % 24)
    found = fill(table)
    assert found.values.dtypes.equals(table.dtypes)
    assert found.values.mask(table.isna()).equals(table)
    for part in (found.standard_error, found.outliers):
        assert (part.index.equals(table.index), part.columns.equals(table.columns)) == (True, True)
    assert found.held_out_error.index.equals(table.columns)


def test_a_series_is_a_series():
    found = fill(TABLE["s2"], where=pandas.Series(np.arange(300) < 200, TABLE.index))
    assert (found.values.name, type(found.held_out_error)) == ("s2", float)
    assert (found.values - TRUTH["s2"])[:200].abs().max(skipna=False) < 0.1
    assert found.values[200:].equals(TABLE["s2"][200:])


def test_missing_and_shuffled_stamps_are_put_on_their_grid():
    rng = np.random.default_rng(0)
    rows = rng.permutation(300)[:200]
    table = TABLE.iloc[rows].copy()
    table.iloc[:20] = np.nan
    assert rms((fill(table).values - TRUTH.iloc[rows]).to_numpy()[:20]) < 0.05


def test_months_are_even_enough():
    months = pandas.date_range("1990-01-01", periods=300, freq="MS", tz="Europe/Oslo")
    table = TABLE.set_axis(months).drop(months[100:140])
    assert not fill(table).values.isna().any(axis=None)


@pytest.mark.parametrize(
    ("seconds", "cause"),
    [
        (np.random.default_rng(0).exponential(60, 300).cumsum(), "uneven"),
        (np.arange(300) // 2, "repeated"),
        (np.where(np.arange(300) == 7, np.nan, np.arange(300)), "missing"),
        (np.arange(300) + 10**6 * (np.arange(300) > 150), "empty"),
    ],
)
def test_stamps_with_no_grid_draw_a_warning(seconds, cause):
    with pytest.warns(UserWarning, match=f"no even grid, since .*{cause}"):
        found = fill(TABLE.set_axis(pandas.to_datetime(seconds, unit="s")))
    assert rms(found.values.to_numpy() - TRUTH.to_numpy()) < 0.05


def test_a_column_with_no_value_stays_empty():
    with pytest.warns(UserWarning, match="no value in column 's3'"):
        found = fill(TABLE.assign(s3=np.nan))
    assert found.values.isna().sum().to_dict() == dict.fromkeys(TABLE, 0) | {"s3": 300}
    assert found.standard_error["s3"].isna().all()
    assert list(found.held_out_error.isna()) == [name == "s3" for name in TABLE]


def test_land_stays_empty_unless_it_is_asked_for():
    x, truth, land = sea()
    found = fill(x)
    assert found.values.isnull().equals(land.broadcast_like(x).transpose(*x.dims))
    assert float(abs(found.values - truth).max()) < 0.05
    assert (found.values.name, found.standard_error.attrs) == ("sst", {"units": "C"})
    assert not fill(x, where=np.array(True)).values.isnull().any()
    assert not np.isnan(fill(x.to_numpy()).values).any()


def test_an_empty_slice_of_an_unordered_mode_gets_the_others_mean():
    rng = np.random.default_rng(0)
    truth = 5 + rng.normal(1, 0.1, (12, 1, 1)) * rng.normal(size=(14, 1)) * rng.normal(size=15)
    x = truth.copy()
    x[4] = np.nan
    with (
        pytest.warns(ConvergenceWarning, match="no better"),
        pytest.warns(UserWarning, match="slice 4 of mode 0"),
    ):
        found = fill(x)
    np.testing.assert_allclose(found.values[4], np.nanmean(x, 0), atol=0.02)
    assert (np.abs(found.values - truth) < 4 * found.standard_error)[4].all()


def test_fills_stay_within_bounds():
    rain = (TABLE - TABLE.quantile(0.6)).clip(lower=0).assign(s0=TABLE["s0"] - 100)
    assert fill(rain, bounds=(None, None)).values.drop(columns="s0").min(axis=None) < 0
    found = fill(rain).values
    assert found.drop(columns="s0").min(axis=None) == 0
    assert (found["s0"] - TRUTH["s0"] + 100).abs().max() < 0.2
    bounded = fill(rain, bounds=(0.1, 0.2)).values.to_numpy()
    assert (bounded[GAPS].min(), bounded[GAPS].max()) == (0.1, 0.2)
    assert np.array_equal(bounded[~GAPS], rain.to_numpy()[~GAPS])


@pytest.mark.parametrize(
    "shape", [(2,), (1, 5), (2, 2), (3, 2), (9, 1), (2, 3, 2), (1, 1, 4)], ids=str
)
@pytest.mark.filterwarnings("ignore:.*no (value|entry)")
def test_tiny_arrays(shape):
    x = np.full(shape, 7.0)
    assert np.array_equal(fill(x).values, x)
    x.flat[0] = np.nan
    np.testing.assert_allclose(np.nan_to_num(fill(x).values, nan=7 * (len(x) == 1)), 7, atol=1e-3)


def test_a_seed_fixes_the_result_and_progress_is_shown(capsys):
    state = torch.get_rng_state()
    first, again, other = fill(X, progress=True), fill(X), fill(X, seed=1)
    assert np.array_equal(first.standard_error, again.standard_error)
    assert not np.array_equal(first.standard_error, other.standard_error)
    assert torch.equal(state, torch.get_rng_state())
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (X, {"outliers": "drop"}, ValueError, "'keep' or 'replace'"),
        (X, {"bounds": 0}, TypeError, r"\(low, high\)"),
        (X, {"bounds": (1, 0)}, ValueError, "low at most high"),
        (X, {"smooth": 0}, TypeError, "the ordered modes"),
        (X, {"smooth": (2,)}, ValueError, "only the modes 0 to 1"),
        (X, {"where": np.ones(5, bool)}, ValueError, "where of shape"),
        (X, {"where": X}, ValueError, "true for a gap to fill"),
        (TABLE, {"mask": TABLE["s0"][:9] > 0}, ValueError, "x's index"),
        (X * np.nan, {}, ValueError, "no observed entry"),
        (X * np.inf, {}, ValueError, "infinit"),
        (np.array(1.0), {}, ValueError, "single number"),
        (X[:0], {}, ValueError, "empty"),
        (TABLE.assign(site="a"), {}, TypeError, "not real numbers"),
        ([1.0, 2.0], {}, TypeError, "not list"),
    ],
)
def test_mistakes_are_explained(x, options, error, message):
    with pytest.raises(error, match=message):
        fill(x, **options)


@pytest.mark.usefixtures("figures")
def test_each_column_is_drawn_by_name_with_its_fills_and_outliers():
    table = TABLE.copy()
    table.iloc[40, 1] = 500
    found = fill(table)
    figure = found.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    panels = {panel.get_title("left"): panel for panel in figure.get_axes()}
    assert list(panels) == list(table)
    lines = {line.get_label(): line.get_ydata()[::2] for line in panels["s1"].lines}
    np.testing.assert_array_equal(lines["filled"], found.values["s1"].where(table["s1"].isna()))
    assert np.isfinite(lines["outliers"][40])
    np.testing.assert_array_equal(np.isfinite(lines["outliers"]), found.outliers["s1"])
    assert panels["s1"].get_ylim()[1] < 50


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
@pytest.mark.parametrize("step", [1, -1])
def test_maps_have_north_up(order, step):
    figure = fill(sea()[0][:, ::step].transpose(*order)).plot()
    figure.savefig(io.BytesIO(), dpi=30)
    panel = figure.get_axes()[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("lon", "lat")
    assert panel.get_ylim() == pytest.approx((30, 40), abs=0.5)
