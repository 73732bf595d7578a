import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_trpca.kernels import truncated_pinv
from torch_trpca.kernels._linalg import orthonormal_rows, solve_positive
from torch_trpca.kernels._subspace import leading_vectors


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
@pytest.mark.parametrize("rank", [None, 2, 9])
def test_truncated_pinv_inverts_the_truncated_svd(shape, rank, device):
    batch = random(3, *shape)
    for matrix, found in zip(batch.numpy(), truncated_pinv(batch.to(device), rank).cpu()):
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
        np.testing.assert_allclose(found, vt[:rank].T / s[:rank] @ u[:, :rank].T, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_truncated_pinv_drops_rounding_noise_at_any_scale(scale):
    matrix = (random(20, 2) @ random(2, 30)).float()
    expected = torch.linalg.pinv(matrix.double(), rtol=1e-5).float()
    assert_close(truncated_pinv(matrix * scale, 5) * scale, expected)
    assert not truncated_pinv(torch.zeros(3, 4), 2).any()


def test_orthonormal_rows_keep_weak_directions_and_drop_absent_ones():
    rows = random(1, 3, 50, dtype=torch.float32) * torch.tensor([1, 1e-3, 0]).view(3, 1)
    basis = orthonormal_rows(rows)
    assert_close(basis @ basis.mT, torch.diag(torch.tensor([1.0, 1, 0]))[None], atol=1e-4, rtol=0)
    assert_close(rows @ basis.mT @ basis, rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_leading_vectors_match_the_svd(shape, dtype):
    matrix = random(2, *shape, dtype=dtype)
    overlap = leading_vectors(matrix, 3).mT @ torch.linalg.svd(matrix).U[..., :3]
    assert_close(overlap.abs(), torch.eye(3, dtype=dtype).expand(2, 3, 3), atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [1, 5, 16])
def test_solve_positive_matches_lapack(size, device):
    roots, targets = random(2, 7, size, 2 * size).to(device), random(2, 7, size, 3).to(device)
    matrices = roots @ roots.mT
    found = solve_positive(matrices.movedim(1, 3), targets.movedim(1, 3))
    assert_close(found.movedim(3, 1), torch.linalg.solve(matrices, targets))
