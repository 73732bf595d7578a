import pytest
import torch
from torch.testing import assert_close

from tests.problems import relative_error
from torch_trpca import RTCUR, cur
from torch_trpca.datasets import planted_tucker
from torch_trpca.kernels import multi_mode_product, truncated_pinv, unfold

pytestmark = pytest.mark.parametrize("sampling", ["fiber", "chidori"])


def rebuilt(t):
    factors = [c @ truncated_pinv(u, r) for c, u, r in zip(t.fibers, t.intersections, t.rank)]
    return multi_mode_product(t.subtensor, factors)


@pytest.mark.parametrize(
    ("shape", "rank"), [((60, 50), 3), ((40, 50, 60), (2, 3, 4)), ((12,) * 4, 2)]
)
def test_cur_is_exact_on_low_rank_data(shape, rank, sampling, device):
    x, truth = planted_tucker(shape, rank, outlier_rate=0)
    found = cur(x.to(device), rank, sampling=sampling)
    assert relative_error(found, truth) < 1e-5
    assert relative_error(found.hosvd(), truth) < 1e-5


def test_cur_survives_a_rank_that_is_too_high(sampling):
    x, truth = planted_tucker((40, 40, 40), 2, outlier_rate=0)
    assert relative_error(cur(x, 5, sampling=sampling), truth) < 1e-5


def test_parts_are_samples_of_x_and_rebuild_the_tensor(sampling):
    x, _ = planted_tucker((40, 50, 60), 2, outlier_rate=0, noise=0.01, dtype=torch.float64)
    found = cur(x, 2, sampling=sampling, sampling_constant=2)
    assert [len(rows) for rows in found.row_indices] == [15, 16, 17]
    assert torch.equal(found.subtensor, x[torch.meshgrid(*found.row_indices, indexing="ij")])
    for mode, columns in enumerate(found.fiber_indices):
        assert len(columns.unique()) == len(columns)
        assert torch.equal(found.fibers[mode], unfold(x, mode)[:, columns])
    assert_close(rebuilt(found), found.to_dense())


def test_rtcur_exposes_the_parts_without_their_outliers(sampling):
    x, truth = planted_tucker((40, 50, 60), 2)
    found = RTCUR(2, sampling=sampling)(x).low_rank.to(torch.float64)
    assert relative_error(rebuilt(found), truth) < 1e-4
    for mode, columns in enumerate(found.fiber_indices):
        assert relative_error(found.fibers[mode], unfold(truth.to_dense(), mode)[:, columns]) < 1e-4


def test_batches(sampling):
    x = torch.stack([planted_tucker((20, 30, 25), 2, outlier_rate=0, seed=s).x for s in range(2)])
    found = cur(x, 2, sampling=sampling, batch_dims=1)
    assert relative_error(found.to_dense(), x) < 1e-5
    assert found.intersections[0].shape[0] == 2
