"""Each format's layouts and metadata, against the library that its field reads it with."""

import gzip
import json
import shutil
import sys

import h5py
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import scipy.sparse
import tifffile
import torch
import xarray
import zarr
from numpy.testing import assert_allclose
from spectral.io import envi

from tests.io.reading import opened, values
from torch_trpca.io._formats import identify

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(1, 120, (6, 7, 5)).astype("i2")
X, GAPS = COUNTS.astype("f4") / 4, RNG.random(COUNTS.shape) < 0.2
PACKED, UNPACKED = np.where(GAPS, -9999, COUNTS), np.where(GAPS, np.nan, 0.01 * COUNTS + 285)
PACKING = {"scale_factor": 0.01, "add_offset": 285.0}
ON_THE_MAP = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}


def assert_values(path, expected, **request):
    found = values(path, **request)
    assert found.shape == expected.shape
    assert_allclose(found, np.ma.filled(expected.astype(float), np.nan), rtol=1e-6)


def assert_refused(path, message, **request):
    with pytest.raises((ValueError, MemoryError), match=message):
        values(path, **request)


def netcdf(path, model="NETCDF4", stored=PACKED, attributes=PACKING, fill=-9999, **options):
    with netCDF4.Dataset(path, "w", format=model) as file:
        for name, size in zip(("time", "y", "x"), (None, 7, 5)):
            file.createDimension(name, size)
        file.createVariable("lat", "f4", ("y", "x"))[:] = X[0]
        made = file.createVariable(
            "v", stored.dtype, ("time", "y", "x"), fill_value=fill, **options
        )
        made[: len(stored)] = stored
        made.setncatts({"coordinates": "lat", **attributes})
    return path


MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
DECLARATIONS = {
    "packed": {},
    "missing_value": {"fill": None, "attributes": {"missing_value": np.int16([-9999, 7])}},
    "valid_range": {"fill": None, "attributes": {**PACKING, "valid_range": np.int16([9, 99])}},
    "valid_min": {"stored": X, "fill": None, "attributes": {"valid_min": np.float32(4)}},
    "unsigned": {
        "stored": np.where(GAPS, 254, 2 * COUNTS).astype("i1"),
        "fill": -2,
        "attributes": {"_Unsigned": "true"},
    },
    "unwritten": {"stored": np.ma.array(X, mask=GAPS), "fill": None, "attributes": {}},
    "huge_fill": {"stored": np.where(GAPS, np.float32(1e20), X), "fill": 1e20},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", DECLARATIONS)
def test_netcdf(tmp_path, model, name):
    with netCDF4.Dataset(path := netcdf(tmp_path / "é.nc", model, **DECLARATIONS[name])) as file:
        expected = file["v"][:]
    assert expected.mask.any()
    assert_values(path, expected)


@pytest.mark.parametrize("model", MODELS)
def test_netcdf_that_lacks_its_end(tmp_path, model):
    path = netcdf(tmp_path / "x.nc", model)
    path.write_bytes(path.read_bytes()[:-12])
    assert_refused(path, "truncated")


def hdf5(path, stored, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=stored, **options).attrs.update(attributes)
    return path


@pytest.mark.parametrize("fill", ["_FillValue", "missing_value", "NoData", "Data_Ignore_Value", ""])
def test_hdf5_fill_values(tmp_path, fill):
    options = (
        {"attributes": {fill: [-9999], **PACKING}}
        if fill
        else {"attributes": PACKING, "fillvalue": -9999}
    )
    assert_values(hdf5(tmp_path / "x.h5", PACKED.astype(">i2"), **options), UNPACKED)


def test_a_fill_is_compared_in_the_stored_type(tmp_path):
    stored = np.where(GAPS, np.float32(-9999.9), X)
    assert_values(
        hdf5(tmp_path / "a.h5", stored, {"_FillValue": -9999.9}), np.ma.array(X, mask=GAPS)
    )
    assert_values(hdf5(tmp_path / "b.h5", COUNTS.astype("u1"), {"_FillValue": -9999}), COUNTS)


def test_steps_that_float32_would_lose_are_kept(tmp_path):
    path = hdf5(tmp_path / "x.h5", COUNTS, {"scale_factor": 1e-3, "add_offset": 1e7})
    assert_allclose(values(path) - 1e7, COUNTS / 1000, rtol=1e-5)


def test_what_hdf5_leaves_in_doubt_draws_a_warning(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", X.shape, "f4", chunks=(3, 7, 5))[:3] = X[:3]
        file["x"].attrs["Scale_Factor"] = 10000
    with opened(tmp_path / "x.h5") as content:
        assert "Scale_Factor is not applied" in content.warnings[0]
        assert "50% of /x" in content.warnings[1]


def test_undeclared_fill_values(tmp_path):
    np.save(tmp_path / "x.npy", PACKED)
    torch.save(torch.tensor(PACKED), tmp_path / "x.pt")
    for name in ("x.npy", "x.pt"):
        expected = np.ma.array(COUNTS, mask=GAPS | (COUNTS == 7))
        assert_values(tmp_path / name, expected, missing=["-9999.0", "7"])


def test_hdf5_links(tmp_path):
    hdf5(tmp_path / "data.h5", PACKED, {"_FillValue": -9999, **PACKING})
    with h5py.File(path := tmp_path / "master.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("data.h5", "x")
        file["entry/plot"] = h5py.SoftLink("/entry/data")
        file["entry/loop"], file["dangling"] = h5py.SoftLink("/entry"), h5py.SoftLink("/none")
    for key in (None, "/entry/data", "entry/plot"):
        assert_values(path, UNPACKED, key=key)
    (tmp_path / "data.h5").unlink()
    assert_refused(path, "link to x in data.h5, which is absent")


def virtual(folder, planes=range(6), stored=slice(None), **options):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    for k in planes:
        hdf5(folder / f"{k}.h5", X[k, stored])
        layout[k] = h5py.VirtualSource(f"{k}.h5", "x", (7, 5))[:7]
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout, **options)
    return folder / "all.h5"


def test_the_absent_part_of_a_virtual_dataset_is_never_zeros(tmp_path):
    assert_values(path := virtual(tmp_path), X)
    (tmp_path / "4.h5").unlink()
    assert_refused(path, "4.h5, which is absent")
    assert_refused(virtual(tmp_path, stored=slice(3)), "too short")
    expected = np.concatenate([X[:5], np.full_like(X[:1], np.nan)])
    assert_refused(virtual(tmp_path, range(5)), "17% of /x .* never written")
    assert_values(path, expected, missing=["0"])
    assert_values(virtual(tmp_path, range(5), fillvalue=-1), expected)


def test_a_missing_plugin_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    for name in ("x.h5", "x.nc"):
        with h5py.File(tmp_path / name, "w") as file:
            options = {"chunks": X.shape, "compression": 32008, "allow_unknown_filter": True}
            file.create_dataset("x", X.shape, "f4", **options).id.write_direct_chunk(
                (0, 0, 0), b"x"
            )
        assert_refused(tmp_path / name, "bitshuffle.*hdf5plugin")
    for version, name, old in ((2, ".zarray", '"zstd"'), (3, "zarr.json", '"zstd"')):
        codec = {"id": "zstd"} if version == 2 else "auto"
        zarr.create_array(
            path := tmp_path / str(version), data=X, zarr_format=version, compressors=codec
        )
        (path / name).write_text((path / name).read_text().replace(old, '"rare"'))
        assert_refused(path, "plugin that is missing.*rare")
    tifffile.imwrite(tmp_path / "x.tif", X[0])
    with tifffile.TiffFile(tmp_path / "x.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(34661)
    assert_refused(tmp_path / "x.tif", "JBIG.*plugin")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "_FillValue": -9999, **PACKING}, {"_FillValue": -1.5}]
)
def test_zarr_as_xarray_writes_it(tmp_path, version, encoding):
    data = xarray.Dataset({"v": (("t", "y", "x"), UNPACKED)}, {"lat": (("y", "x"), X[0])})
    data.to_zarr(tmp_path / "x", zarr_format=version, consolidated=False, encoding={"v": encoding})
    assert_values(tmp_path / "x", UNPACKED)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_fill_values_but_the_default_are_missing(tmp_path, version):
    zarr.create_array(tmp_path / "a", data=PACKED, fill_value=-9999, zarr_format=version)
    assert_values(tmp_path / "a", np.ma.array(COUNTS, mask=GAPS))
    zarr.create_array(tmp_path / "b", data=COUNTS * GAPS, zarr_format=version)
    assert_values(tmp_path / "b", COUNTS * GAPS)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"interleave": "band"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw"},
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_geotiff(tmp_path, layout, masked):
    form = {"width": 5, "height": 7, "count": 6, "dtype": "int16", **ON_THE_MAP, **layout}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(
            path := tmp_path / "x.tif", "w", nodata=None if masked else -9999, **form
        ) as file,
    ):
        file.write(COUNTS if masked else PACKED)
        file.scales, file.offsets = np.arange(1, 7) / 10, np.arange(6.0)
        if masked:
            file.write_mask(~GAPS[0])
        file.build_overviews([2])
    with rasterio.open(path) as file:
        expected = file.read(masked=True).transpose(1, 2, 0) * file.scales + file.offsets
    assert expected.mask.any()
    assert_values(path, expected.transpose(2, 0, 1) if "interleave" in layout else expected)


@pytest.mark.parametrize("batches", [(2, 2, 2), (5, 1), (1,) * 6])
def test_tiff_pages_appended_in_batches_are_one_stack(tmp_path, batches):
    for batch in np.split(X, np.cumsum(batches)[:-1]):
        tifffile.imwrite(tmp_path / "x.tif", batch.squeeze(), append=True, photometric="minisblack")
    assert_values(tmp_path / "x.tif", X)


def test_ome_positions_are_chosen_by_key(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "x.ome.tif") as file:
        for position in (X, 2 * X):
            file.write(position, metadata={"axes": "TYX"})
    assert_refused(path, r"several arrays: 0 \(6, 7, 5\), 1")
    assert_values(path, 2 * X, key="1")


def test_the_absent_part_of_an_ome_tiff_is_never_zeros(tmp_path):
    parts = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(6)
    )
    for k, plane in enumerate(X):
        text = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image><Pixels DimensionOrder="XYTZC" '
            f'Type="float" SizeX="5" SizeY="7" SizeT="6" SizeZ="1" SizeC="1">{parts}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{k}.ome.tif", plane, description=text, metadata=None)
    assert_values(tmp_path / "2.ome.tif", X)
    (tmp_path / "4.ome.tif").unlink()
    assert_refused(tmp_path / "2.ome.tif", "1 of the 6 planes")


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nibabel.Nifti1Image, "x.nii"),
        (nibabel.Nifti1Image, "x.nii.gz"),
        (nibabel.Nifti2Image, "x.nii.gz"),
        (nibabel.Nifti1Pair, "x.hdr"),
        (nibabel.Nifti1Pair, "x.img"),
        (nibabel.Spm2AnalyzeImage, "x.hdr"),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_nifti(tmp_path, kind, name, order):
    image = kind(X + 0.123, np.eye(4), kind.header_class(endianness=order))
    image.set_data_dtype("i2")
    image.to_filename(path := tmp_path / name)
    assert nibabel.load(path).dataobj.slope != 1
    assert_values(path, nibabel.load(path).get_fdata())
    data = tmp_path / name.replace(".hdr", ".img")
    data.write_bytes(data.read_bytes()[:-6])
    assert_refused(path, "truncated")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("order", "suffix"), [(0, ".img"), (1, ""), (0, ".dat")])
def test_envi(tmp_path, interleave, order, suffix):
    fields = {"data ignore value": -9999, "reflectance scale factor": 100}
    envi.save_image(
        str(header := tmp_path / "x.hdr"),
        PACKED,
        interleave=interleave,
        byteorder=order,
        ext=suffix,
        metadata=fields,
    )
    expected = np.ma.array(np.asarray(envi.open(header).load()), mask=GAPS)
    text = header.read_text().replace(interleave, interleave.title()) + "wavelength units = µm\n"
    header.write_text(
        text.replace("header offset = 0", "Header Offset = 3"), "cp1252", newline="\r\n"
    )
    (data := tmp_path / f"x{suffix}").write_bytes(b"BMx" + data.read_bytes())
    for path in (header, data):
        assert_values(path, expected)
    data.write_bytes(data.read_bytes()[:-2])
    assert_refused(header, "truncated")
    data.unlink()
    assert_refused(header, "its data is not beside it")


def test_envi_gains_as_gdal_writes_them(tmp_path):
    form = {"width": 5, "height": 7, "count": 6, "dtype": "int16", "nodata": -9999, **ON_THE_MAP}
    with rasterio.open(tmp_path / "x.bsq", "w", "ENVI", **form) as file:
        file.write(PACKED)
        file.scales, file.offsets = np.arange(1, 7) / 10, np.arange(6.0)
    expected = np.ma.array(COUNTS, mask=GAPS).transpose(1, 2, 0) * np.arange(1, 7) / 10
    assert_values(tmp_path / "x.bsq", expected + np.arange(6))


@pytest.mark.parametrize("dtype", ["i1", "u2", ">i2", "f2", ">f4"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_mrc(tmp_path, dtype, compression):
    with mrcfile.new(path := tmp_path / "x.map", COUNTS.astype(dtype), compression) as file:
        file.set_extended_header(np.zeros(24, "u1"))
    assert_values(path, mrcfile.read(path))
    path.write_bytes(path.read_bytes()[:-20])
    assert_refused(path, "truncated|compressed")


def test_imod_bytes_are_unsigned(tmp_path):
    mrcfile.write(path := tmp_path / "x.mrc", (2 * COUNTS).astype("i1"))
    with path.open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    assert_values(path, 2 * COUNTS)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_structs_and_cells(tmp_path, compressed):
    def saved(**variables):
        scipy.io.savemat(tmp_path / "x.mat", variables, do_compression=compressed)
        return tmp_path / "x.mat"

    assert_values(saved(s={"inner": {"x": X}, "note": "text", "rate": 3}), X)
    runs, cells = np.array([(X,), (2 * X,)], [("x", object)]), np.empty(2, object)
    cells[:] = "text", scipy.sparse.csc_array(X[0].astype(float))
    path = saved(data={"cube": X}, runs=runs, c=cells, gt=X[1])
    assert_refused(path, r"data\.cube \(6, 7, 5\), runs\(1\)\.x .* c\{2\} \(7, 5\), gt")
    keys = {"data.cube": X, "data/cube": X, "runs(2).x": 2 * X, "c{2}": X[0], "gt": X[1]}
    for key, expected in keys.items():
        assert_values(path, expected, key=key)


WRITERS = {
    "x.npy": lambda path: np.save(path, X),
    "x.npz": lambda path: np.savez(path, X),
    "x.pt": lambda path: torch.save(torch.tensor(X), path),
    "x.mat": lambda path: scipy.io.savemat(path, {"x": X}),
    "x.h5": lambda path: hdf5(path, X),
    "classic.nc": lambda path: netcdf(path, MODELS[0], X, {}),
    "fourth.nc": lambda path: netcdf(path, MODELS[-1], X, {}, zlib=True),
    "x.tif": lambda path: tifffile.imwrite(path, X),
    "x.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(X, np.eye(4)), path),
    "x.mrc": lambda path: mrcfile.write(path, X),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_known_by_its_content_under_any_name(tmp_path, name):
    WRITERS[name](tmp_path / name)
    for other in ("data", "data.mp4", "data.csv", "data.npy", "data.nc", "data.png"):
        assert_values(shutil.copy(tmp_path / name, tmp_path / other), X)


@pytest.mark.parametrize(
    ("name", "content", "seeming"),
    [
        ("scan", bytes(128) + b"DICM" + bytes(99), "a DICOM image"),
        ("sky.fits", b"SIMPLE  =   T".ljust(2880), "a FITS file"),
        ("modis.hdf", b"\x0e\x03\x13\x01" + bytes(99), "an HDF4 file"),
        ("export.xls", b"<html><table><tr><td>1</td></tr></table>", "HTML"),
        ("x.json", json.dumps(X.tolist(), indent=1).encode(), "JSON"),
        ("x.csv.gz", gzip.compress(b"1,2\n3,4\n"), "compressed"),
        ("x.bin", bytes(4000), "raw or unknown|of the type"),
        ("x.dat", X.tobytes(), "raw or unknown"),
        ("notes.nfo", b"Dear reader,\nnothing here.\n" * 99, "text without a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unknown_file_is_named_beside_what_is_read(tmp_path, name, content, seeming):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"seems to be ({seeming}).*We read video.*NetCDF.*ENVI"):
        identify(tmp_path / name)
