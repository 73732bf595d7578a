import numpy as np
import pytest
import torch
from scipy.fft import dct, next_fast_len

from torch_trpca.kernels._bins import GROWTH, from_long_bins, tents, to_long_bins
from torch_trpca.kernels._cosines import cosine_basis, from_cosines, mirrored, to_cosines
from torch_trpca.kernels._ridge import ridge_shrink_tiles


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9, 461])
def test_the_transform_is_scipys(size, device):
    x = normal(2, 3, size)
    expected = torch.from_numpy(dct(x.numpy(), norm="ortho"))
    torch.testing.assert_close(to_cosines(x.to(device)).cpu(), expected)
    torch.testing.assert_close(from_cosines(expected.to(device)).cpu(), x)
    torch.testing.assert_close(x @ cosine_basis(size).T, expected)
    assert mirrored(x).shape[-1] == next_fast_len(size, real=True)


@pytest.mark.parametrize("size", [1, 5, 3000])
def test_long_bins_are_the_dense_ones_but_for_their_cells(size):
    powers = (1 / (1 + torch.arange(size).double()))[None]
    shares, averages = tents(size), tents(size, True)
    found = from_long_bins(to_long_bins(powers, GROWTH), size, GROWTH)
    torch.testing.assert_close(found, powers @ averages.T @ shares, rtol=0.05, atol=0)


@pytest.mark.parametrize("k", range(4))
def test_tiles_change_nothing_at_a_level_of_nothing(k):
    x = normal(1, 3, 700, 401)
    found = ridge_shrink_tiles(x, x.new_full((1,), 1e-14), [None] * 3, k)
    torch.testing.assert_close(found, x)
