import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_trpca.kernels import fold, mode_product, multi_mode_product, unfold
from torch_trpca.kernels._products import contract_leading

shapes = st.lists(st.integers(1, 4), min_size=2, max_size=4).map(tuple)
batches = st.lists(st.integers(1, 3), max_size=2).map(tuple)


def random(*shape):
    return torch.randn(
        shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))
    )


def slow_mode_product(x, matrix, mode):
    return torch.stack(
        [sum(w * x.select(mode, k) for k, w in enumerate(row)) for row in matrix], dim=mode
    )


@given(shapes, st.integers(0, 3))
def test_unfold_lists_fibers_in_row_major_order(shape, mode):
    mode %= len(shape)
    x = random(*shape)
    ranges = [[slice(None)] if m == mode else range(d) for m, d in enumerate(shape)]
    assert torch.equal(unfold(x, mode), torch.stack([x[i] for i in itertools.product(*ranges)], 1))


@given(batches, shapes, st.integers(-2, 1))
def test_fold_undoes_unfold(batch, shape, mode):
    x = random(*batch, *shape)
    assert torch.equal(fold(unfold(x, mode, batch_dims=len(batch)), mode, shape), x)


@given(batches, shapes, st.integers(0, 3), st.integers(1, 5), st.booleans())
def test_mode_product_matches_its_definition(batch, shape, mode, rows, shared):
    mode %= len(shape)
    x, matrix = random(*batch, *shape), random(*(() if shared else batch), rows, shape[mode])
    product = mode_product(x, matrix, mode, batch_dims=len(batch))
    for member in itertools.product(*map(range, batch)):
        expected = slow_mode_product(x[member], matrix if shared else matrix[member], mode)
        assert_close(product[member], expected)


@given(shapes, st.booleans())
def test_multi_mode_product_is_the_products_in_turn(shape, transpose):
    x = expected = random(*shape)
    matrices = [None if mode == 1 else random(mode + 2, d) for mode, d in enumerate(shape)]
    for mode, matrix in enumerate(matrices):
        expected = expected if matrix is None else slow_mode_product(expected, matrix, mode)
    given_ = [m.mT if transpose and m is not None else m for m in matrices]
    assert_close(multi_mode_product(x, given_, transpose=transpose), expected)


def test_contract_leading_moves_new_modes_last():
    x, a, b = random(2, 3, 4, 5), random(2, 3, 6), random(2, 4, 7)
    assert_close(contract_leading(x, [a, b]), torch.einsum("nijk,nia,njb->nkab", x, a, b))


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_large_products_are_right_and_behave_as_ordinary_tensors(mode, device):
    shape = [130, 130, 130]
    shape[mode] = 2
    x, matrix = random(*shape).to(device), random(130, 2).to(device)
    product = mode_product(x, matrix, mode)
    assert_close(product, torch.tensordot(matrix, x, ([1], [mode])).movedim(0, mode))
    assert product.is_contiguous()
    assert product.requires_grad_().sum().grad_fn is not None


def test_mismatches_are_explained():
    with pytest.raises(ValueError, match="mode 1 has size 3"):
        mode_product(random(2, 3), random(4, 5), 1)
    with pytest.raises(ValueError, match="mode 2 does not exist"):
        unfold(random(2, 3), 2)
    with pytest.raises(ValueError, match="one per mode"):
        multi_mode_product(random(2, 3), [None])
    with pytest.raises(ValueError, match="not the mode-0 unfolding"):
        fold(random(2, 3), 0, (2, 2, 2))
