import json

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import tifffile
import torch
import xarray
from PIL import Image

from tests import real_data as real
from tests.cli.running import assert_fails, listed, report_in, run, snapshot, succeeds
from tests.problems import rms, sensor_table

TABLE, TRUTH = sensor_table(300, 6, noise=0.01, spikes=0.01)
GAPS = TABLE.isna().to_numpy()


@pytest.fixture
def sensors(tmp_path):
    TABLE.to_csv(path := tmp_path / "x.csv")
    return path


def read(path):
    if path.suffix == ".parquet":
        return pandas.read_parquet(path)
    if path.suffix == ".xlsx":
        return pandas.read_excel(path, index_col=0)
    return pandas.read_csv(path, index_col=0, parse_dates=True, float_precision="round_trip")


@pytest.mark.parametrize(
    ("suffix", "write"), [(".csv", "to_csv"), (".xlsx", "to_excel"), (".parquet", "to_parquet")]
)
def test_a_table_with_missing_stamps_comes_back_in_its_format(tmp_path, suffix, write):
    table = TABLE[np.random.default_rng(0).random(300) < 0.7].copy()
    table.iloc[5::20] = np.nan
    getattr(table, write)(path := tmp_path / f"x{suffix}")
    out = tmp_path / "out"
    assert not succeeds("fill", path, "-o", out).stderr
    filled, errors, outliers = (
        read(out / (name + suffix)) for name in ("filled", "standard_error", "outliers")
    )
    assert list(filled.index) == list(table.index)
    assert filled.mask(table.isna()).equals(read(path))
    assert rms((filled - TRUTH.loc[table.index]).to_numpy()[table.isna()]) < 0.05
    assert np.array_equal(errors > 0, table.isna())
    assert np.array_equal(outliers, (table - TRUTH.loc[table.index]).abs() > 1)
    assert report_in(out)["held_out_error"] == pytest.approx([0.02] * 6, abs=0.02)
    assert np.asarray(Image.open(out / "preview.png")).std() > 10


@pytest.mark.parametrize("layout", ["%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M:%S", "%Y-%m-%d,%H:%M"])
def test_uneven_stamps_are_noticed_however_they_are_written(tmp_path, layout):
    minutes = np.random.default_rng(0).integers(10, 200, 300).cumsum()
    stamps = (TABLE.index[0] + pandas.to_timedelta(minutes, "min")).strftime(layout)
    lines = TABLE.set_axis(stamps).to_csv(header=False).replace('"', "")
    (tmp_path / "x.csv").write_text(lines)
    assert "uneven" in succeeds("fill", tmp_path / "x.csv", "-o", tmp_path / "out").stderr


def test_a_named_file_has_its_errors_beside_it_and_is_not_replaced_unasked(sensors, tmp_path):
    arguments = "fill", sensors, "-o", tmp_path / "y.csv"
    succeeds(*arguments)
    others = {"y_standard_error.csv", "y_outliers.csv", "y_preview.png", "y_report.json"}
    assert listed(tmp_path) == {"x.csv", "y.csv"} | others
    assert_fails(run(*arguments), "pass --force")
    succeeds(*arguments, "--force", "--outliers", "replace")
    assert rms((read(tmp_path / "y.csv") - TRUTH).to_numpy()) < 0.02
    succeeds(*arguments, "--force", "--bounds", "-inf,5")
    assert (read(tmp_path / "y.csv").to_numpy()[GAPS] == 5).all()
    assert json.loads((tmp_path / "y_report.json").read_text())["filled"] == GAPS.sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("-o", "x.csv", "--force"), "would replace the input"),
        (("-o", "y.nc"), "will be a .csv file"),
        (("-o", "out", "--bounds", "5"), "as in 0,100"),
        (("-o", "out", "--outliers", "drop"), "'keep' or 'replace'"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(sensors, monkeypatch, arguments, message):
    monkeypatch.chdir(sensors.parent)
    before = snapshot(sensors.parent)
    assert_fails(run("fill", "x.csv", *arguments), message)
    assert snapshot(sensors.parent) == before


def test_a_picture_is_sent_to_restore(tmp_path):
    Image.new("L", (9, 9)).save(tmp_path / "x.png")
    assert_fails(run("fill", tmp_path / "x.png", "-o", tmp_path / "out"), "torch-trpca restore")


def _write_hdf5(path, x):
    with h5py.File(path, "w") as file:
        file["x"] = x


def _read_hdf5(path):
    with h5py.File(path) as file:
        return file["y"][:]


@pytest.mark.parametrize(
    ("name", "write", "load"),
    [
        ("y.npy", np.save, np.load),
        ("y.npz", np.savez, lambda path: dict(np.load(path))["y"]),
        (
            "y.pt",
            lambda path, x: torch.save(torch.tensor(x), path),
            lambda p: torch.load(p).numpy(),
        ),
        ("y.hdf5", _write_hdf5, _read_hdf5),
        (
            "y.mat",
            lambda path, x: scipy.io.savemat(path, {"x": x}),
            lambda p: scipy.io.loadmat(p)["y"],
        ),
        ("y.tif", tifffile.imwrite, tifffile.imread),
    ],
)
def test_an_array_comes_back_in_its_format(tmp_path, name, write, load):
    write(path := tmp_path / f"x{name[1:]}", np.where(GAPS, -9999, TABLE))
    succeeds("fill", path, "-o", tmp_path / name, "--missing", -9999)
    found = load(tmp_path / name)
    assert np.array_equal(found[~GAPS], TABLE.to_numpy()[~GAPS])
    assert rms((found - TRUTH.to_numpy())[GAPS]) < 0.05


def test_the_remedy_for_infinity_works(tmp_path):
    np.save(path := tmp_path / "x.npy", np.where(GAPS, np.inf, TABLE))
    assert_fails(run("fill", path, "-o", tmp_path / "y.npy"), "pass --missing inf")
    succeeds("fill", path, "-o", tmp_path / "y.npy", "--missing", "inf")
    assert rms((np.load(tmp_path / "y.npy") - TRUTH.to_numpy())[GAPS]) < 0.05


@pytest.mark.parametrize(("command", "name"), [("fill", "filled"), ("separate", "low_rank")])
@pytest.mark.parametrize("time", ["time", "day"])
def test_land_stays_empty_in_netcdf(tmp_path, command, name, time):
    days, lat, lon = np.ogrid[:20, :20, :24]
    coords = {
        time: pandas.date_range("2026-06-01", periods=20),
        "lat": lat.ravel(),
        "lon": lon.ravel(),
    }
    truth = xarray.DataArray(
        15 + np.sin(lat / 5) * np.cos(days / 4) + np.cos(lon / 6), coords, name="sst"
    )
    sea = truth.where((truth.lat < 14) | (truth.lon > 7))
    cloudy = sea.where(np.random.default_rng(0).random(sea.shape) > 0.2)
    cloudy.to_netcdf(tmp_path / "x.nc", encoding={"sst": {"_FillValue": -999}})
    succeeds(command, tmp_path / "x.nc", "-o", tmp_path / "out")
    xarray.testing.assert_allclose(
        xarray.load_dataarray(tmp_path / "out" / f"{name}.nc"), sea, atol=0.05
    )


@pytest.mark.usefixtures("real_data")
def test_a_year_of_air_quality(tmp_path):
    succeeds("fill", path := real.DATA / "series" / "air_quality.csv", "-o", tmp_path / "y.csv")
    given, filled = read(path), read(tmp_path / "y.csv")
    assert filled.mask(given.isna()).equals(given)
    assert not filled.isna().any(axis=None)
    assert filled.drop(columns="T").min(axis=None) >= 0
