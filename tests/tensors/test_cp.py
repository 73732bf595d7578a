import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.layers import like
from tests.tensors.test_tucker import INDICES
from torch_trpca import CPTensor
from torch_trpca.kernels._cp import gauss_newton, khatri_rao


def random_cp(batch=(), shape=(5, 6, 7)):
    sizes = [(3,), *((size, 3) for size in shape)]
    weights, *factors = (like(torch.empty(*batch, *s).double(), k) for k, s in enumerate(sizes))
    return CPTensor(weights, factors)


@pytest.mark.parametrize("batch", [(), (5, 6)])
def test_dense_form_shape_and_rank(batch, device):
    t = random_cp(batch).to(device)
    assert (t.shape, t.rank) == ((*batch, 5, 6, 7), 3)
    assert_close(
        t.to_dense(), torch.einsum("...r,...ir,...jr,...kr->...ijk", t.weights, *t.factors)
    )
    assert t.to(torch.float32).to_dense().dtype == torch.float32
    unit = torch.full((t.weights[..., 0].numel(),), 2.0, device=device)
    assert_close(t._mean_square(unit), t.to_dense().reshape(len(unit), -1).square().mean(1) / 4)


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("index", INDICES, ids=str)
def test_indexing_matches_the_dense_tensor(index, batch):
    t = random_cp(batch)
    if batch and isinstance(index, torch.Tensor) and index.ndim == 2:
        index = (slice(None), index)
    assert_close(t[index], t.to_dense()[index])


def test_it_unpacks_as_tensorlys_do():
    t = random_cp(shape=(4, 3, 5, 2))
    weights, factors = t
    assert_close(CPTensor(weights, factors).to_dense(), t.to_dense())
    tensorly = pytest.importorskip("tensorly")
    with tensorly.backend_context("pytorch"):
        assert_close(tensorly.cp_to_tensor(t), t.to_dense())
    arrays = weights.numpy(), [factor.numpy() for factor in factors]
    np.testing.assert_allclose(tensorly.cp_to_tensor(arrays), np.asarray(t))


def test_parts_that_do_not_fit_are_refused():
    weights, factors = random_cp()
    for wrong in (factors[:1], [factors[0][:, :2], factors[1]], [weights, weights]):
        with pytest.raises(ValueError, match=r"must be \(\*batch, rank\)"):
            CPTensor(weights, wrong)
    with pytest.raises(TypeError, match="as_tensor"):
        CPTensor(weights.numpy(), factors)


@pytest.mark.parametrize("modes", [2, 3, 4])
def test_the_gauss_newton_matrix_is_that_of_the_jacobian(modes):
    stacked = like(torch.empty(1, modes, 3, 4).double(), 0)
    jacobian = torch.func.jacrev(lambda s: khatri_rao(s.unbind(1)).sum(1))(stacked)[0].flatten(1)
    assert_close(gauss_newton(stacked)[0], jacobian.T @ jacobian)
