import json
import pickle
import sys
from fractions import Fraction

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
import zarr
from PIL import Image

from tests.cli.running import assert_fails, listed, run, snapshot
from tests.problems import random_mask, relative_error
from torch_trpca import load
from torch_trpca.cli._jobs import arrays as array_job
from torch_trpca.datasets import planted_tucker

PLANTED = planted_tucker((24, 22, 20), 2, outlier_rate=0.1)
X, TRUTH = PLANTED.x.numpy(), PLANTED.low_rank.to_dense()


def hdf5(path, x, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/values", data=x, **options)
        file["times"] = np.arange(24)


def matlab_73(path, x):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=x.T, chunks=(7, 9, 8)).attrs["MATLAB_class"] = np.bytes_(
            "single"
        )
        file.create_dataset("note", data=np.ones((9, 4), "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npy(path, x):
    with path.open("wb") as file:
        np.save(file, x)


def pages(path, x):
    for page in x:
        tifffile.imwrite(path, page, append=True)


WRITERS = {
    "données 1.NPY": npy,
    "big-endian.npy": lambda path, x: npy(path, np.asfortranarray(x.astype(">f8"))),
    "x.npz": lambda path, x: np.savez_compressed(path, x=x, rate=25),
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"x": x, "rate": 25, "note": "text"}),
    "v73.mat": matlab_73,
    "v73.h5": matlab_73,
    "x.h5": lambda path, x: hdf5(path, x.astype(">f4"), compression="gzip"),
    "x.tif": lambda path, x: tifffile.imwrite(path, x, byteorder=">"),
    "lzw.tiff": lambda path, x: tifffile.imwrite(path, x, compression="lzw"),
    "pages.tif": pages,
    "x.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(12, 22, 20)),
    "group.zarr": lambda path, x: zarr.create_array(path, name="a/x", data=x, zarr_format=2),
    "x.pt": lambda path, x: torch.save({"data": {"x": torch.tensor(x)}, "epoch": 3}, path),
}


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return tmp_path / "x.npy"


@pytest.fixture
def fails(source, tmp_path):
    """Check that a run fails in one line, and leaves the earlier outputs as they were."""
    out = tmp_path / "out"
    assert run("separate", source, "-o", out, "--rank", 2).exit_code == 0
    before = snapshot(out)

    def check(path, message, *options, status=1):
        assert_fails(run("separate", path, "-o", out, "--force", *options), message, status)
        assert snapshot(out) == before

    return check


def separated(path, *options):
    out = path.with_name("found")
    result = run("separate", path, "-o", out, "--force", *options)
    assert (result.exit_code, result.stderr) == (0, "")
    assert listed(out) == set(array_job.ARRAY_OUTPUTS)
    assert relative_error(np.load(out / "low_rank.npy"), TRUTH) < 1e-4
    return json.loads((out / "report.json").read_text()), out


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_right_result(tmp_path, name):
    WRITERS[name](tmp_path / name, X)
    report, out = separated(tmp_path / name, "--rank", "2,2,2")
    assert (report["shape"], report["converged"], report["missing"]) == ([24, 22, 20], True, 0)
    assert 0 <= report["uncertainty"] < 0.01
    assert relative_error(np.load(out / "sparse.npy"), PLANTED.x - TRUTH) < 1e-3
    assert relative_error(load(out / "result.safetensors").low_rank, TRUTH) < 1e-4
    preview = np.asarray(Image.open(out / "preview.png"))[..., 0]
    panels = [p[30 : 30 + 22 * 17 : 17, 8:340:17] for p in np.split(preview, 3, 1)]  # zoomed 17×
    assert np.corrcoef(panels[1].flatten(), TRUTH[12].flatten())[0, 1] > 0.98


@pytest.mark.parametrize("mask_in_memory", [0, 1 << 20])
def test_nan_and_a_mask_mean_missing(tmp_path, monkeypatch, mask_in_memory):
    monkeypatch.setattr(array_job, "_MOST_MASK_IN_MEMORY", mask_in_memory)
    finite, mask = (random_mask(X.shape, 0.15, seed).numpy() for seed in (0, 1))
    np.savez(tmp_path / "x.npz", x=np.where(finite, np.where(mask, X, np.inf), np.nan), seen=mask)
    options = "--key", "x", "--mask", tmp_path / "x.npz", "--mask-key", "seen"
    report, out = separated(tmp_path / "x.npz", *options)
    assert (report["nan"], report["missing"]) == ((~finite).sum(), (~(finite & mask)).sum())
    assert report["rank"] == [2, 2, 2]
    assert not np.load(out / "sparse.npy")[~(finite & mask)].any()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it_under_the_command_line(source, encoding):
    text = '# réglages\r\nsolver = "RTCUR"\r\nrank = [9, 9, 9]\r\nsampling = "chidori"\r\n'
    source.with_name("c.toml").write_bytes(text.encode(encoding))
    report, _ = separated(source, "--config", source.with_name("c.toml"), "--rank", 2)
    assert report["solver"].startswith("RTCUR(rank=2, sampling='chidori'")


def test_a_poor_fit_is_written_with_a_warning(source, tmp_path):
    result = run("separate", source, "-o", tmp_path / "out", "--solver", "istht", "--rank", 1)
    assert (result.exit_code, result.stderr[:31]) == (0, "warning: ISTHT did not converge")
    assert not json.loads((tmp_path / "out" / "report.json").read_text())["converged"]


def test_ambiguous_input_and_bad_options_name_the_cause(fails, source, tmp_path):
    np.savez(tmp_path / "two.npz", a=X, b=X)
    fails(
        tmp_path / "two.npz",
        "several arrays: a (24, 22, 20), b (24, 22, 20); choose one with --key",
    )
    fails(tmp_path / "two.npz", "no array 'c'", "--key", "c")
    pages(tmp_path / "mixed.tif", [X[0], X[0, :9]])
    fails(tmp_path / "mixed.tif", "several arrays")
    fails(source, "no solver 'pca'", "--solver", "pca")
    fails(source, "needs --rank", "--solver", "rtcur")
    fails(source, "TNN has no rank", "--solver", "tnn", "--rank", 2)
    fails(source, "one rank per mode", "--rank", "2,2")
    fails(source, "at least 1", "--rank", "2.5")
    fails(source, "for video", "--online")
    fails(source, "only true/false", "--mask", source)
    for text, message in [
        (b"rnak = 2", "unknown key, rnak; did you mean rank?"),
        (b"rank 2", "not valid TOML"),
        (b"# \xe9", "UTF-8"),
        (b"key = 3", "in quotes"),
        (b"tol = 'x'", "tol must be"),
    ]:
        (tmp_path / "c.toml").write_bytes(text)
        fails(source, message, "--config", tmp_path / "c.toml")
    assert_fails(run("separate", source, "-o", tmp_path / "out"), "--force")


def test_truncated_and_corrupt_files(fails, tmp_path):
    for name, write in WRITERS.items():
        write(tmp_path / name, X)
        files = [p for p in (tmp_path / name, *(tmp_path / name).rglob("*")) if p.is_file()]
        largest = max(files, key=lambda path: path.stat().st_size)
        largest.write_bytes(largest.read_bytes()[: largest.stat().st_size * 2 // 3])
        fails(tmp_path / name, "truncated, damaged")


def test_unusable_contents(fails, tmp_path):
    for array, message in [
        (X * np.nan, "every entry"),
        (X * np.inf, "infinity"),
        (X * 1j, "only real"),
        (X[0, 0], "fewer than two modes"),
        (np.array([{}]), "no array of numbers"),
    ]:
        np.save(tmp_path / "bad.npy", array)
        fails(tmp_path / "bad.npy", message)
    torch.save(Fraction(1), tmp_path / "code.pt", pickle_module=pickle)
    fails(tmp_path / "code.pt", "could run code")


def test_absurd_sizes_are_refused_with_the_figure(fails, tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    fails(tmp_path / "huge.npy", "claims 4.0 PB")
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("x", (10**5,) * 3, "f4", chunks=(8, 8, 8))
    fails(tmp_path / "huge.h5", "need 8.0 PB of disk")


def test_ctrl_c_and_a_missing_extra(fails, source, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(array_job, "write_preview", interrupt)
    fails(source, "interrupted", status=130)
    hdf5(tmp_path / "x.h5", X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    fails(tmp_path / "x.h5", "pip install '.[formats]'")


def test_a_full_disk(fails, source):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        fails(source, "make room")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
