import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_trpca.kernels import truncated_pinv
from torch_trpca.kernels._linalg import (
    cholesky,
    default_ridge,
    orthonormal_rows,
    solve_positive,
    wide_svd,
)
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


def with_spectrum(shape, values, dtype):
    rng = torch.Generator().manual_seed(0)
    u, v = (
        torch.linalg.qr(torch.randn(side, len(values), generator=rng, dtype=dtype)).Q
        for side in shape
    )
    return (u * torch.tensor(values) @ v.mH).requires_grad_()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(4, 6), (6, 4)])
def test_the_pseudo_inverse_has_a_derivative_at_repeated_and_zero_singular_values(shape, dtype):
    exact = 2 * torch.eye(*shape, dtype=dtype) * (torch.arange(shape[1]) < 2)
    for matrix in (exact.requires_grad_(), with_spectrum(shape, [3.0, 3.0, 1.0, 1.0], dtype)):
        assert torch.autograd.gradcheck(
            lambda a: truncated_pinv(a, 2), matrix, check_forward_ad=True, check_batched_grad=True
        )


@pytest.mark.parametrize("rank", [2, None])
def test_the_pseudo_inverse_has_a_second_derivative_and_compiles(rank):
    matrix = with_spectrum((4, 5), [4.0, 3.0, 2.0, 1.0], torch.float64)

    def total(a):
        return truncated_pinv(a, rank).sin().sum()

    assert torch.autograd.gradgradcheck(total, matrix)
    compiled = torch.compile(total, fullgraph=True, backend="aot_eager")
    (expected,) = torch.autograd.grad(total(matrix), matrix)
    assert_close(torch.autograd.grad(compiled(matrix), matrix)[0], expected)
    assert_close(torch.vmap(torch.func.grad(total))(matrix.expand(2, 4, 5))[1], expected)
    assert_close(
        torch.func.hessian(total)(matrix), torch.autograd.functional.hessian(total, matrix)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_cholesky_mends_only_the_matrices_that_fail(dtype, device):
    eps = torch.finfo(dtype).eps
    good, ones = torch.eye(4, dtype=dtype) + 1, torch.ones(4, 4, dtype=dtype)
    matrices = torch.stack([good, ones - 8 * eps * torch.eye(4), 0 * ones, ones * torch.nan])
    matrices = matrices.to(device).requires_grad_()
    assert torch.linalg.cholesky_ex(matrices).info[1:3].all()
    lower = cholesky(matrices)
    assert_close(lower[0].cpu(), torch.linalg.cholesky(good))
    assert_close(lower[1:3] @ lower[1:3].mH, matrices[1:3], rtol=0, atol=5 * eps**0.5)
    assert (lower[:3].diagonal(dim1=1, dim2=2).real > 0).all()
    assert lower[3].diagonal().isnan().all()
    assert torch.autograd.grad(lower[:3].abs().sum(), matrices)[0][:3].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
def test_a_wide_svd_keeps_small_values(dtype, device):
    eps = torch.finfo(dtype).eps
    values = torch.tensor([1, 0.1, eps**0.5, 0], dtype=torch.float64)
    left, right = (torch.linalg.qr(random(3, n, 4, dtype=dtype)).Q for n in (4, 50))
    rows = ((left * values).to(dtype) @ right.mH).to(device)
    u, s, vh = wide_svd(rows)
    assert_close(s.cpu().double(), values.expand(3, 4), rtol=0, atol=100 * eps)
    shrinkage = 4 * default_ridge(dtype)  # of a basis of four rows
    assert_close((u * s.unsqueeze(1)) @ vh, rows, rtol=0, atol=100 * eps + shrinkage)
