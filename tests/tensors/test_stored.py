import h5py
import numpy as np
import pytest
import torch
import zarr
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.problems import random_mask, relative_error
from torch_trpca import AWRTRD, ISTHT, RTCUR, SAWRTRD, TNN, RobustTucker, decompose
from torch_trpca.datasets import planted_ring, planted_tucker
from torch_trpca.tensors import _stored

X, TRUTH = planted_tucker((40, 36, 50), 2)


@pytest.fixture(params=["memmap", "fortran", "hdf5", "hdf5-chunked", "zarr"])
def store(request, tmp_path):
    def put(values, name="x"):
        values = np.asarray(values)
        chunks = tuple(min(size, 24) for size in values.shape)
        if request.param == "zarr":
            return zarr.create_array(tmp_path / name, data=values, chunks=chunks)
        if request.param.startswith("hdf5"):
            chunked = request.param != "hdf5"
            return file.create_dataset(name, data=values, chunks=chunks if chunked else None)
        np.save(
            tmp_path / name, np.asfortranarray(values) if request.param == "fortran" else values
        )
        return np.load(tmp_path / f"{name}.npy", mmap_mode="r" if name == "x" else "r+")

    with h5py.File(tmp_path / "data.h5", "w") as file:
        yield put


class Counted:
    """The least that a stored array has to offer."""

    def __init__(self, array, chunks=None):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        self.touched = np.zeros(array.shape, bool)

    def __getitem__(self, box):
        self.touched[box] = True
        return self.array[box]


@pytest.mark.parametrize(
    "solver", [RobustTucker(2), RTCUR(2, sampling="chidori")], ids=["tucker", "fc"]
)
def test_a_stored_array_gives_what_it_gives_in_memory(store, solver, device):
    x = store(X.numpy().astype(">f4"))
    result, expected = solver(x, device=device), solver(X).split(X)
    assert result.low_rank.device.type == device.type
    assert relative_error(result.low_rank, TRUTH) < 1e-4
    out = [store(np.zeros(X.shape, np.float32), name) for name in ("low", "sparse")]
    assert result.split(x, out=out)[0] is out[0]
    for written, dense, part in zip(out, result.split(x), expected):
        assert relative_error(np.array(written[...]), part) < 1e-4
        assert relative_error(dense, part) < 1e-4


def test_a_stored_mask_a_batch_and_a_ring(store):
    x, truth = planted_ring((30, 32, 34), 2, outlier_rate=0.1)
    mask = random_mask(x.shape, 0.3)
    stored = store(torch.stack([x, 2 * x]).where(mask, torch.nan))
    result = SAWRTRD(2, samples=500)(stored, mask=store(mask.byte(), "mask"), batch_dims=1)
    assert relative_error(result.low_rank[1], 2 * truth.to_dense()) < 1e-4
    assert not result.split(stored)[1][:, ~mask].any()


@pytest.mark.parametrize("chunks", [None, (10, 10, 10)])
def test_of_a_large_array_few_cells_are_read(monkeypatch, chunks):
    monkeypatch.setattr(_stored, "_LARGE_BYTES", 0)
    monkeypatch.setattr(_stored, "_ROW_BYTES", 1000)
    x, truth = planted_tucker((250, 240, 230), 2)
    counted = Counted(x.numpy(), chunks)
    result = decompose(counted)
    assert result.converged
    assert relative_error(result.low_rank, truth) < 1e-4
    assert counted.touched.mean() < 0.4


def test_a_large_memory_map_is_prefetched_and_solved(tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_LARGE_BYTES", 0)
    x, truth = planted_tucker((120, 110, 100), 2)
    np.save(tmp_path / "x.npy", x.numpy())
    view = np.load(tmp_path / "x.npy", mmap_mode="r")[::-1]
    for solver in (RobustTucker(), RTCUR(2)):
        assert relative_error(solver(view).low_rank, truth.to_dense().flip(0)) < 1e-4


def test_a_large_hdf5_dataset_in_one_piece_is_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_LARGE_BYTES", 0)
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=512) as file:
        file["first"], file["x"] = np.ones(77), X.numpy().astype(">f8")
    with h5py.File(tmp_path / "x.h5") as file:
        mapped = _stored.mapped_if_possible(file["x"])
        assert isinstance(mapped, np.memmap)
        assert np.array_equal(mapped, X.numpy())
        assert relative_error(decompose(file["x"], 2).split(file["x"])[0], TRUTH) < 1e-4
        assert file["first"][...].all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [RobustTucker, SAWRTRD])
def test_a_source_on_the_cpu_feeds_another_device(solver):
    with FakeTensorMode():
        result = solver(2, tol=None, max_iter=1)(torch.empty(14, 13, 12), device="meta")
    assert result.low_rank.device.type == "meta"


@pytest.mark.parametrize("solver", [AWRTRD(2), ISTHT(2), TNN(), RobustTucker(40)], ids=type)
def test_what_cannot_fit_is_refused_with_the_figure(solver):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ TB"):
        solver(torch.ones(()).expand(10_000, 10_000, 10_000))


def test_bad_outputs_are_explained():
    result, good = decompose(X, 2), torch.zeros_like(X)
    for out, message in [
        (good, "a pair"),
        ((good, good), "must differ"),
        ((good, X), "must differ"),
        ((good, good[1:]), "must have shape"),
        ((good, np.zeros(X.shape, int)), "float dtype"),
        ((good, np.broadcast_to(0.0, X.shape)), "read-only"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            result.split(X, out=out)
    assert not good.any()
