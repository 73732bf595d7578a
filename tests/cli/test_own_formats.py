"""The parts go back in the input's format, with its labels, coordinates and header."""

import csv
import io

import nibabel
import numpy as np
import openpyxl
import pandas
import pytest
import rasterio
import scipy.io
import tifffile
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from spectral.io import envi

from tests import real_data as real
from tests.cli.running import assert_fails, listed, report_in, run, succeeds
from torch_trpca.datasets import planted_tucker

RNG = np.random.default_rng(0)
PLANTED = planted_tucker((24, 22, 20), 2, outlier_rate=0.03)
CUBE, TRUTH = PLANTED.x.numpy(), PLANTED.low_rank.to_dense().numpy()
GAPS = RNG.random(CUBE.shape) < 0.1
STEP = float(np.abs(CUBE).max()) / 30000
COUNTS = np.where(GAPS, -32767, CUBE / STEP).round().astype("i2")

HOURS = np.arange(200)[:, None]
SIGNAL = 20 + np.c_[np.sin(HOURS / 4), np.cos(HOURS / 17)] @ RNG.normal(size=(2, 16))
SPIKES = 15.0 * (RNG.random(SIGNAL.shape) < 0.01)
SENSORS = pandas.DataFrame(
    np.where(RNG.random(SIGNAL.shape) < 0.1, np.nan, SIGNAL + SPIKES).round(3),
    pandas.date_range("2024-03-01", periods=200, freq="h", name="time"),
    [f"Fühler {k}" for k in range(16)],
)


def separated(path, *options):
    succeeds("separate", path, "-o", out := path.with_name("out"), *options)
    return out


def assert_parts(out, read, offset=0):
    """`read` gives a part's array from its name."""
    assert np.abs(read("low_rank") - offset - TRUTH).max() < 5 * STEP
    for name in ("low_rank", "sparse"):
        assert_array_equal(read(name), np.load(out / f"{name}.npy"))


TABLES = {
    "x.csv": (
        lambda x, path: x.to_csv(path),
        lambda path: pandas.read_csv(path, index_col=0, parse_dates=True),
    ),
    "x.xlsx": (
        lambda x, path: x.to_excel(path, sheet_name="Halle", engine="openpyxl"),
        lambda path: pandas.read_excel(path, "Halle", index_col=0, engine="openpyxl"),
    ),
    "x.parquet": (lambda x, path: x.to_parquet(path), pandas.read_parquet),
}


@pytest.mark.parametrize("name", TABLES)
def test_sensors_with_gaps_come_back_filled(tmp_path, name):
    write, read = TABLES[name]
    write(SENSORS, path := tmp_path / name)
    out, seen = separated(path), SENSORS.notna().to_numpy()
    tables = [read(out / (part + path.suffix)) for part in ("filled", "low_rank", "sparse")]
    for table in tables:
        assert (list(table), list(table.index)) == (list(SENSORS), list(SENSORS.index))
    filled, low_rank, sparse = (table.to_numpy() for table in tables)
    assert_array_equal(filled[seen], SENSORS.to_numpy()[seen])
    assert_allclose(filled[~seen], SIGNAL[~seen], atol=0.01)  # 20 times the rounding
    assert_allclose(low_rank, SIGNAL, atol=0.01)
    assert_allclose(sparse, SPIKES * seen, atol=0.01)
    assert report_in(out)["table"]["labels"] == ["time"]


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "utf-16", "utf-8-sig"])
def test_a_csv_keeps_its_dialect_and_all_that_is_no_number(tmp_path, encoding):
    table = SENSORS.assign(Notiz="prüfen; bald")
    table.iloc[7, :16] = np.nan
    text = table.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
    text = f"Werk Köln\r\n\r\n{text}Summe{';4000,5' * 16};\r\n"
    (tmp_path / "x.csv").write_bytes(text.encode(encoding))
    result = succeeds("separate", tmp_path / "x.csv", "-o", tmp_path / "out")
    assert "row 11 of" in result.stderr
    found = (tmp_path / "out" / "filled.csv").read_bytes().decode(encoding)
    assert found.split("\r\n")[:3] == text.split("\r\n")[:3]
    assert found.endswith(f"Summe{';' * 17}\r\n")
    filled = pandas.read_csv(io.StringIO(found), sep=";", decimal=",", skiprows=2, nrows=200)
    assert list(filled["time"]) == list(SENSORS.index.strftime("%d.%m.%Y %H:%M"))
    assert set(filled["Notiz"]) == {"prüfen; bald"}
    assert not filled.isna().any(axis=None)


def test_columns_of_text_go_back_as_numpy_reads_them(tmp_path):
    np.savetxt(tmp_path / "x.dat", SENSORS.to_numpy(), header="made by 'a' \"logger\"")
    assert_allclose(np.loadtxt(separated(tmp_path / "x.dat") / "low_rank.dat"), SIGNAL, atol=0.01)


FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =cmd|' /C calc'!A0"]


def test_text_stays_text(tmp_path):
    rows = [["name", "=HYPERLINK(1)", *"bcdefghijklmnop"]]
    rows += [[FORMULAS[k % 5], *row] for k, row in enumerate((SIGNAL - 20).tolist())]
    with (tmp_path / "x.csv").open("w", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (book.active["B1"], *book.active["A"]):
        cell.data_type = "s"
    book.save(tmp_path / "x.xlsx")
    expected = [rows[0][1], *FORMULAS]
    with (separated(tmp_path / "x.csv") / "low_rank.csv").open() as file:
        found = list(csv.reader(file))
    assert [found[0][1], *(row[0] for row in found[1:6])] == [f"'{text}" for text in expected]
    assert_allclose([list(map(float, row[1:])) for row in found[1:]], SIGNAL - 20, atol=1e-3)
    sheet = openpyxl.load_workbook(separated(tmp_path / "x.xlsx", "--force") / "filled.xlsx").active
    cells = [sheet["B1"], *sheet["A"][1:6]]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in expected]
    assert not {"low_rank.csv", "filled.csv"} & listed(tmp_path / "out")


@pytest.mark.parametrize(
    ("model", "group"), [("NETCDF3_CLASSIC", None), ("NETCDF4", None), ("NETCDF4", "a/b")]
)
def test_netcdf(tmp_path, model, group):
    dates = pandas.date_range("2024-01-01", periods=24)
    axes, about = ("time", "y", "site"), {"units": "K", "grid_mapping": "crs"}
    data = xarray.Dataset(
        {
            "sst": (axes, np.where(GAPS, np.nan, CUBE + 285.0), about),
            "crs": ((), 0, {"epsg": 4326}),
        },
        {"time": dates, "site": [f"ø{k}" for k in range(20)], "lat": (axes[1:], CUBE[0])},
        {"title": "sea"},
    )
    packing = {"dtype": "i2", "scale_factor": STEP, "add_offset": 285.0, "_FillValue": -32767}
    data.to_netcdf(
        tmp_path / "x.nc",
        format=model,
        group=group,
        encoding={"sst": packing},
        unlimited_dims=["time"],
    )
    out = separated(tmp_path / "x.nc")
    parts = {n: xarray.load_dataset(out / f"{n}.nc", group=group) for n in ("low_rank", "sparse")}
    assert_parts(out, lambda name: parts[name]["sst"].to_numpy(), 285)
    for part in parts.values():
        xarray.testing.assert_identical(part.drop_vars("sst"), data.drop_vars("sst"))
        assert (part["sst"].dims, part["sst"].attrs) == (axes, about)
    assert report_in(out)["missing"] == GAPS.sum()


@pytest.mark.usefixtures("real_data")
def test_the_bicycles_of_oslo(tmp_path):
    succeeds(
        "separate", path := real.DATA / "tensors" / "oslo_bike.nc4", "-o", tmp_path, "--rank", 3
    )
    given, found = (
        xarray.load_dataset(own)["Bike trips"] for own in (path, tmp_path / "low_rank.nc")
    )
    xarray.testing.assert_identical(found.coords.to_dataset(), given.coords.to_dataset())
    assert (
        np.corrcoef(
            found.sum("End station name").values.ravel(),
            given.sum("End station name").values.ravel(),
        )[0, 1]
        > 0.8
    )


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_nifti(tmp_path, suffix):
    affine = np.array([[0, 2, 0, -90], [-1.5, 0, 0, 126], [0, 0, 3, -72], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(CUBE, affine, dtype="i2")
    image.header["descrip"] = b"subject 7"
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / f"x{suffix}")
    out = separated(tmp_path / f"x{suffix}")
    assert_parts(out, lambda name: nibabel.load(out / (name + suffix)).get_fdata())
    found = nibabel.load(out / f"sparse{suffix}")
    assert_array_equal(found.affine, affine)
    assert (found.header["descrip"], found.header.get_xyzt_units()) == (b"subject 7", ("mm", "sec"))


def on_the_map(path, driver, **options):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    form = {"height": 24, "width": 22, "count": 20, "dtype": "int16", "nodata": -32767}
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False),
        rasterio.open(path, "w", driver, **form, **place, **options) as file,
    ):
        file.write(COUNTS.transpose(2, 0, 1))
        file.scales = [STEP] * 20
    return path


def as_gdal_reads(path, like):
    with rasterio.open(path) as file, rasterio.open(like) as given:
        assert (file.crs, file.transform, file.scales[0]) == (given.crs, given.transform, 1)
        return file.read().transpose(1, 2, 0)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi(tmp_path, interleave):
    path = on_the_map(tmp_path / "x.img", "ENVI", interleave=interleave)
    with (tmp_path / "x.hdr").open("a", encoding="cp1252") as file:
        file.write(f"wavelength = {{{', '.join(map(str, range(400, 420)))}}}\n")
    out = separated(path)
    assert_parts(out, lambda name: as_gdal_reads(out / f"{name}.img", path))
    found = envi.open(out / "low_rank.hdr")
    assert (found.bands.centers, found.metadata["interleave"]) == ([*range(400, 420)], interleave)
    assert_array_equal(np.asarray(found.load()), np.load(out / "low_rank.npy"))


def test_mat_and_tiff_on_request(tmp_path):
    path = on_the_map(tmp_path / "x.tif", "GTiff")
    out = separated(path, "--format", "mat", "--format", "TIFF")
    assert_parts(out, lambda name: scipy.io.loadmat(out / f"{name}.mat")[name])
    assert_parts(out, lambda name: as_gdal_reads(out / f"{name}.tif", path))
    np.save(tmp_path / "x.npy", CUBE)
    out = separated(tmp_path / "x.npy", "--format", "tif", "--force")
    assert_parts(out, lambda name: tifffile.imread(out / f"{name}.tif"))
    assert_fails(run("separate", path, "-o", out, "--format", "pdf"), "mat or tif")
