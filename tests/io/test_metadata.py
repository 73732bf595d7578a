"""What a file says of its values is read rightly, and what we write says nothing false."""

import gzip
import json

import av
import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import torch_trpca as trpca
from tests.cli.running import assert_fails, run
from tests.io.reading import opened, pictures, values
from tests.problems import labelled_cube

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
X = trpca.datasets.planted_tucker((20, 18, 3), 2, outlier_rate=0).x.numpy()
BYTES = np.arange(256, dtype="u1").reshape(16, 16)


def netcdf(path, stored, **attributes):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        axes = [file.createDimension(f"d{k}", size).name for k, size in enumerate(stored.shape)]
        file.createVariable("x", stored.dtype, axes)[:] = stored
        file["x"].setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("attributes", "highest"),
    [
        ({"valid_range": np.array([0, 255], "i2")}, 255),
        ({"valid_range": np.array([0, 250], "u1").view("i1")}, 250),
        ({"valid_min": np.int16(0), "valid_max": np.int16(254)}, 254),
        ({"valid_range": np.array([0, 100], "i1")}, 100),
    ],
)
def test_bytes_are_unsigned_if_their_range_says_so(attributes, highest, tmp_path):
    found = values(netcdf(tmp_path / "x.nc", BYTES.view("i1"), **attributes))
    assert_array_equal(found, np.where(highest >= BYTES, BYTES, np.nan))


def test_a_double_bound_holds_the_single_that_it_rounds_to(tmp_path):
    stored = np.array([[0.1, -0.1], [0.2, 0]], "f4")
    found = values(netcdf(tmp_path / "x.nc", stored, valid_range=np.array([-0.1, 0.1])))
    assert np.isnan(found).tolist() == [[False, False], [True, False]]


def test_what_we_write_names_no_variable_that_it_lacks(tmp_path):
    named = {"ancillary_variables": "flags", "cell_measures": "area: cell", "grid_mapping": "gone"}
    path = netcdf(tmp_path / "x.nc", X, coordinates="cell absent", **named)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("flags", "i1", file["x"].dimensions)[:] = 0
        file.createVariable("cell", "f4", ["d0", "d1"])[:] = 2
        file.createVariable("d2", "f4", ["d2"]).formula_terms = "a: cell ps: lost"
    assert run("separate", path, "--key", "x", "--rank", 2, "-o", tmp_path / "out").exit_code == 0
    with netCDF4.Dataset(tmp_path / "out" / "sparse.nc") as file:
        assert set(file.variables) == {"x", "cell", "d2"}
        assert set(file["x"].ncattrs()) == {"_FillValue", "coordinates", "cell_measures"}
        assert (file["x"].coordinates, file["d2"].ncattrs()) == ("cell", [])


def test_a_data_arrays_parts_read_back_whole(tmp_path):
    x = labelled_cube((30, 20, 10), gaps=0)[0].drop_vars("station") + 280
    x.attrs = {"units": "K", "valid_range": [200.0, 350.0], "actual_range": [250.0, 300.0]}
    sparse = trpca.decompose(x, 4).split(x)[1]
    sparse.to_netcdf(tmp_path / "s.nc")
    assert_array_equal(values(tmp_path / "s.nc"), sparse)
    assert xarray.load_dataarray(tmp_path / "s.nc").attrs == {"units": "K"}


@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_a_geotiffs_alpha_marks_gaps_and_its_bands_keep_their_names(interleave, tmp_path):
    bands = np.concatenate([(20 * X + 128).clip(0, 255), np.full((20, 18, 1), 255)], 2).astype("u1")
    bands[2:5, 3:9] = 0
    form = {"count": 4, "dtype": "uint8", "photometric": "RGB", "alpha": "YES"}
    with rasterio.open(
        tmp_path / "x.tif", "w", "GTiff", 18, 20, interleave=interleave, **form
    ) as file:
        file.write(bands.transpose(2, 0, 1))
        file.descriptions = "red", "green", "near infrared", None
    with rasterio.open(tmp_path / "x.tif") as file:
        expected = file.read([1, 2, 3], masked=True).astype(float).filled(np.nan)
    found = values(tmp_path / "x.tif")
    assert_array_equal(found if interleave == "band" else found.transpose(2, 0, 1), expected)
    assert pictures(tmp_path / "x.tif")[0].alpha is not None
    assert run("fill", tmp_path / "x.tif", "-o", tmp_path / "filled.tif").exit_code == 0
    assert json.loads((tmp_path / "filled_report.json").read_text())["filled"] == 3 * 18
    with rasterio.open(tmp_path / "filled.tif") as file:
        assert file.descriptions == ("red", "green", "near infrared")
        assert_array_equal(file.read()[:, 5:], expected[:, 5:])


def envi(folder, *lines):
    heading = [
        "ENVI",
        "samples = 18",
        "lines = 20",
        "bands = 3",
        "data type = 4",
        "interleave = bip",
    ]
    (folder / "x.hdr").write_text("\n".join([*heading, *lines]) + "\n")


def test_envi_without_a_byte_order_is_little_endian_with_a_warning(tmp_path):
    envi(tmp_path)
    X.astype("<f4").tofile(tmp_path / "x.img")
    with opened(tmp_path / "x.hdr") as content:
        assert_array_equal(content.array, X)
        assert "byte order = 0" in content.warnings[0]


@pytest.mark.parametrize("given", ["x.hdr", "x.img.gz"])
def test_compressed_envi(given, tmp_path):
    envi(tmp_path, "byte order = 0", "file compression = 1")
    (tmp_path / "x.img.gz").write_bytes(gzip.compress(X.astype("<f4").tobytes()))
    assert run("separate", tmp_path / given, "--rank", 2, "-o", tmp_path / "out").exit_code == 0
    assert_allclose(values(tmp_path / "out" / "low_rank.hdr"), X, atol=1e-2)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.AnalyzeImage])
@pytest.mark.parametrize("header", ["x.hdr", "x.hdr.gz"])
def test_a_compressed_pair(kind, header, tmp_path):
    kind(X, np.eye(4)).to_filename(tmp_path / "x.img.gz")
    if header == "x.hdr":
        (tmp_path / header).write_bytes(gzip.decompress((tmp_path / "x.hdr.gz").read_bytes()))
        (tmp_path / "x.hdr.gz").unlink()
    for given in (header, "x.img.gz"):
        assert_array_equal(values(tmp_path / given), X)


def test_minc_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "second.mnc", "w") as file:
        file["minc-2.0/image/0/image"] = BYTES
    with netCDF4.Dataset(
        netcdf(tmp_path / "first.mnc", X, varid="MINC standard variable"), "a"
    ) as file:
        file.renameVariable("x", "image")
    for name in ("first.mnc", "second.mnc"):
        assert_fails(run("separate", tmp_path / name, "-o", tmp_path / "out"), "is a MINC file")


def test_a_colour_matrix_that_cannot_be_converted_is_named(tmp_path):
    with av.open(str(tmp_path / "x.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25, {"x264-params": "colormatrix=ICtCp"})
        stream.width = stream.height = 32
        for _ in range(8):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), "u1"))))
        container.mux(stream.encode())
    assert_fails(run("separate", tmp_path / "x.mp4", "-o", tmp_path / "out"), "colour matrix ICtCp")
