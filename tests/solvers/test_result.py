import h5py
import numpy as np
import pytest
import torch
import zarr

import torch_trpca as trpca
from tests.problems import relative_error, sensed
from torch_trpca import ISTHT, RTCUR, load, save
from torch_trpca.datasets import planted_tucker

SHAPE = (20, 18, 16)
X, TRUTH = planted_tucker(SHAPE, 1, outlier_rate=0.1)


@pytest.fixture(scope="module")
def result():
    return RTCUR(1, sampling="chidori")(X)


def assert_splits(result, x, out):
    low_rank, sparse = (part[...] for part in result.split(x, out=out))
    assert relative_error(low_rank, TRUTH) < 1e-4
    assert relative_error(sparse, X - TRUTH.to_dense()) < 1e-3


def assert_refused(result, x, out):
    before = [np.array(torch.as_tensor(part[...]).cpu().numpy()) for part in (x, *out)]
    with pytest.raises(ValueError, match="overlap"):
        result.split(x, out=out)
    for part, original in zip((x, *out), before):
        assert (torch.as_tensor(part[...]).cpu().numpy() == original).all()


@pytest.mark.parametrize("convert", [torch.Tensor.contiguous, torch.Tensor.numpy])
def test_outputs_that_share_memory_are_refused(result, convert):
    x, a, longer = X.clone(), torch.zeros(SHAPE), torch.zeros(39, 18, 16)
    for first, second in [(a, a[:]), (x[:], a), (a, x[:]), (longer[:20], longer[19:])]:
        assert_refused(result, x, (first, convert(second)))
        assert_refused(result, convert(x), (convert(first), second))


def test_views_of_one_buffer_are_fine_unless_they_meet(result, device):
    pair, x = torch.zeros(*SHAPE, 2, device=device), X.to(device)
    assert_splits(result, x, pair.unbind(3))
    assert_splits(result, x, pair.view(2, *SHAPE).unbind())
    assert_refused(result, x, (pair[..., 0], pair.view(2, *SHAPE)[1]))


def test_an_expanded_output_is_refused(result):
    with pytest.raises(ValueError, match="expanded"):
        result.split(X, out=(torch.zeros(SHAPE), torch.zeros(16).expand(SHAPE)))


def test_two_maps_of_one_file(result, tmp_path):
    np.save(tmp_path / "a.npy", np.stack([X.numpy()] * 3))
    (tmp_path / "link.npy").hardlink_to(tmp_path / "a.npy")
    a, b = (np.load(tmp_path / name, "r+") for name in ("a.npy", "link.npy"))
    assert_refused(result, X, (a[1], b[1]))
    assert_refused(result, a[0], (b[0], b[1]))
    assert_splits(result, a[0], (b[1], a[2]))


def test_two_handles_of_one_dataset(result, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "a.h5", "r+") as again:
        file["x"], file["low"], file["sparse"] = [X.numpy()] * 3
        assert_refused(result, X, (file["low"], file["low"]))
        assert_refused(result, file["x"], (again["x"], file["low"]))
        assert_splits(result, file["x"], (file["low"], again["sparse"]))


def test_two_handles_of_one_zarr_array(result, tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr")
    for name in ("x", "low", "sparse"):
        group.create_array(name, data=X.numpy())
    assert_refused(result, X, (group["low"], group["low"]))
    assert_refused(result, zarr.open_array(tmp_path / "a.zarr" / "x"), (group["x"], group["low"]))
    assert_splits(result, group["x"], (group["low"], group["sparse"]))


def test_split_of_measurements_points_to_the_recovered_tensor(tmp_path):
    y, operator, truth = sensed(1, shape=(6, 5, 3), share=0.9)
    found = ISTHT(1)(y, operator=operator)
    save(found, tmp_path / "found")
    with_gradient = ISTHT(1)(y.clone().requires_grad_(), operator=operator)
    for form in (found, load(tmp_path / "found"), with_gradient):
        with pytest.raises(ValueError, match=r"measurements.*low_rank\.to_dense\(\)") as caught:
            form.split(y)
        assert "pass the array" not in str(caught.value)
        assert relative_error(form.low_rank.to_dense(), truth) < 1e-6


@pytest.mark.parametrize("planted", ["planted_tucker", "planted_ring", "planted_tubal"])
def test_numpy_sees_the_dense_array(planted, device):
    x, truth = getattr(trpca.datasets, planted)((6, 5, 4), 2, outlier_rate=0)
    np.testing.assert_allclose(np.asarray(truth.to(device)), x, atol=1e-4)
    assert np.asarray(truth, np.float64).dtype == np.float64


def test_numpy_sees_a_result_that_has_a_gradient():
    x, truth = trpca.datasets.planted_tucker((20, 20, 20), 1)
    found = np.asarray(trpca.decompose(x.requires_grad_(), 1).low_rank)
    np.testing.assert_allclose(found, truth.to_dense(), atol=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: trpca.decompose(x).history,
        lambda x: trpca.RTCUR(1, tol=None)(x.int()).history,
        torch.func.grad(lambda x: trpca.RTCUR(1)(x).low_rank.to_dense().sum()),
        lambda x: trpca.hosvd(x, 1).core,
        lambda x: trpca.ORLTM(1)(x),
        trpca.restore,
        trpca.fit_background,
    ],
)
def test_vmap_is_pointed_to_batches(function):
    with pytest.raises(RuntimeError, match="batch_dims=1"):
        torch.vmap(function)(torch.rand(2, 8, 8, 8))
