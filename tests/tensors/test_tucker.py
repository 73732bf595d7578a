import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.problems import relative_error
from torch_trpca import TuckerTensor, hosvd
from torch_trpca.datasets import planted_tucker
from torch_trpca.kernels import unfold


def random_tucker(batch=()):
    rng = torch.Generator().manual_seed(0)
    sizes = [(2, 3, 2), (5, 2), (6, 3), (7, 2)]
    core, *factors = (torch.randn(*batch, *s, generator=rng, dtype=torch.float64) for s in sizes)
    return TuckerTensor(core, factors)


@pytest.mark.parametrize("batch", [(), (5, 6)])
def test_dense_form_shape_and_rank(batch, device):
    t = random_tucker(batch).to(device)
    assert (t.shape, t.rank) == ((*batch, 5, 6, 7), (2, 3, 2))
    assert_close(t.to_dense(), torch.einsum("...abc,...ia,...jb,...kc->...ijk", t.core, *t.factors))
    assert t.to(torch.float32).to_dense().dtype == torch.float32


S = np.s_
INDICES = [
    S[1], S[-1, 2, 3], S[1:4, ::2], S[..., 2], S[None, 1, ..., None], S[[3, 0, 3]], S[:, [1, 2], 0],
    S[[0, 1], [2, 3], [4, -1]], S[[0, 1], :, [2, 3]], S[np.array([[0], [4]]), [1, 2]],
    S[np.array([4, 1])], S[torch.tensor(2)], S[torch.arange(5) > 2], S[torch.eye(5, 6).bool()],
    S[2:2], S[[]], S[...], S[np.int64(1), 2],
]  # fmt: skip


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("index", INDICES, ids=str)
def test_indexing_matches_the_dense_tensor(index, batch):
    t = random_tucker(batch)
    if batch and isinstance(index, torch.Tensor) and index.ndim == 2:
        index = (slice(None), index)
    assert_close(t[index], t.to_dense()[index])


def test_indexing_computes_only_what_is_indexed():
    ramp = torch.arange(100_000.0).unsqueeze(1)
    t = TuckerTensor(torch.ones(1, 1, 1), [ramp] * 3)
    assert t[2, 3, :4].tolist() == [0, 6, 12, 18]
    points = torch.arange(20_000)
    assert_close(t[points, points, points], points.float() ** 3)


@pytest.mark.parametrize("index", [S[5], S[0, 0, 0, 0], S[[0, 9]]], ids=str)
def test_bad_indices_raise(index):
    with pytest.raises(IndexError):
        random_tucker()[index]


@pytest.mark.parametrize("batch", [(), (2,)])
def test_conversion_to_hosvd(batch):
    t = random_tucker(batch)
    converted = t.hosvd()
    assert_close(converted.to_dense(), t.to_dense())
    for mode, (factor, r) in enumerate(zip(converted.factors, t.rank)):
        assert_close(factor.mT @ factor, torch.eye(r).double().expand(*batch, r, r))
        rows = unfold(converted.core, mode, batch_dims=len(batch))
        values = torch.linalg.svdvals(unfold(t.to_dense(), mode, batch_dims=len(batch)))[..., :r]
        assert_close(rows @ rows.mT, torch.diag_embed(values.square()))


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_hosvd_recovers_a_low_rank_tensor(scale, device):
    x, truth = planted_tucker((20, 30, 200), (2, 3, 4), outlier_rate=0, noise=1e-3)
    found = hosvd(x.to(device) * scale, (2, 3, 4))
    assert relative_error(found.to_dense() / scale, truth) < 2e-4


def test_hosvd_of_a_matrix_is_its_truncated_svd():
    matrix = np.random.default_rng(0).normal(size=(30, 8))
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    np.testing.assert_allclose(hosvd(matrix, 3).to_dense(), u[:, :3] * s[:3] @ vt[:3], atol=1e-10)


def test_mismatched_parts_are_refused():
    with pytest.raises(ValueError, match="does not fit factors"):
        TuckerTensor(torch.ones(2, 3), [torch.ones(5, 2), torch.ones(5, 2)])
