import itertools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_trpca import RingTensor
from torch_trpca.datasets import planted_ring
from torch_trpca.kernels import unfold
from torch_trpca.tensors._sampling import draw_fibers

RINGS = [
    ((5, 4), (2, 3)),
    ((4, 5, 3), (2, 3, 4)),
    ((3, 4, 2, 5), (2, 5, 1, 3)),
    ((3, 2, 4, 2, 3), (3, 2, 4, 2, 5)),
]


def ring(shape, rank, batch=()):
    rng = torch.Generator().manual_seed(0)
    sizes = zip(rank, shape, (*rank[1:], rank[0]))
    return RingTensor([torch.randn(*batch, *s, generator=rng, dtype=torch.float64) for s in sizes])


def slice_product(cores, index):
    product = torch.eye(len(cores[0]), dtype=torch.float64)
    for core, i in zip(cores, index):
        product = product @ core[:, i]
    return product


def by_definition(tensor):
    entries = [slice_product(tensor.cores, index).trace() for index in np.ndindex(*tensor.shape)]
    return torch.stack(entries).view(tensor.shape)


@pytest.mark.parametrize(("shape", "rank"), RINGS)
def test_dense_form_follows_the_definition(shape, rank, device):
    tensor = ring(shape, rank)
    assert (tensor.shape, tensor.rank) == (shape, rank)
    assert_close(tensor.to(device).to_dense().cpu(), by_definition(tensor))
    assert_close(
        tensor._mean_square(torch.ones(1).double()), by_definition(tensor).square().mean()[None]
    )


def test_a_large_ring_is_expanded_in_slabs():
    tensor = ring((300, 250, 4, 60), (3, 3, 1, 2)).to(torch.float32)
    assert_close(tensor.to_dense()[::37, ::11], tensor[::37, ::11], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("shape", "rank"), RINGS)
def test_the_fast_gram_matrix_equals_the_explicit_one(shape, rank, device):
    tensor = ring(shape, rank)
    for mode, core in enumerate(tensor.cores):
        chain = tensor.cores[mode + 1 :] + tensor.cores[:mode]
        indices = itertools.product(*(range(other.shape[1]) for other in chain))
        subchain = torch.stack([slice_product(chain, index).T.flatten() for index in indices])
        gram = tensor.to(device).gram(mode).cpu()
        assert_close(gram, subchain.T @ subchain)
        rows, unfolded = core.transpose(0, 1).flatten(1), unfold(tensor.to_dense(), mode)
        assert_close(rows @ gram @ rows.T, unfolded @ unfolded.T)


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_merging_flattens_two_axes(mode):
    tensor = ring(*RINGS[2], batch=(2,))
    assert_close(tensor.merge(mode).to_dense(), tensor.to_dense().flatten(1 + mode, 2 + mode))


@pytest.mark.parametrize("batch", [(), (3, 2)])
@pytest.mark.parametrize(
    "index",
    [
        1,
        (..., 2),
        (slice(1, None), None, -1),
        (..., [0, 2], 1),
        (..., [0, 3], [1, 4], [2, 0]),
        (0, 1, 2),
        (..., slice(0, 0)),
    ],
)
def test_indexing_matches_the_dense_tensor(batch, index):
    tensor = ring(*RINGS[1], batch)
    assert_close(tensor[index], tensor.to_dense()[index])


def test_indexing_does_not_expand_the_tensor():
    tensor = ring((10**5,) * 3, (2, 3, 2))
    assert_close(tensor[7, :, 9][11], slice_product(tensor.cores, (7, 11, 9)).trace())


@pytest.mark.parametrize("mode", range(4))
def test_fibers_are_columns_of_the_unfolding(mode):
    tensor = ring(*RINGS[2], batch=(2,))
    count = math.prod(RINGS[2][0])
    fibers = draw_fibers(np.random.default_rng(0), RINGS[2][0], mode, count, torch.device("cpu"))
    assert_close(tensor._fibers(fibers), unfold(tensor.to_dense(), mode, batch_dims=1))


@pytest.mark.parametrize(
    "operation",
    [
        RingTensor.to_dense,
        lambda tensor: tensor[1:, 0],
        lambda tensor: tensor[[0, 1], [2, 0], [1, 1]],
        lambda tensor: tensor.merge(1).cores[1],
        lambda tensor: tensor.gram(1),
    ],
)
def test_gradients(operation):
    cores = [core.requires_grad_() for core in ring((2, 3, 2), (2, 3, 1)).cores]
    assert torch.autograd.gradcheck(lambda *cores: operation(RingTensor(cores)), cores)


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="do not form a ring"):
        RingTensor([torch.ones(2, 4, 3), torch.ones(3, 4, 3)])
    with pytest.raises(TypeError, match="two or more"):
        RingTensor([torch.ones(2, 4, 2)])
    with pytest.raises(ValueError, match="must not be the last"):
        ring(*RINGS[1]).merge(2)
    with pytest.raises(ValueError, match="mode 3 does not exist"):
        ring(*RINGS[1]).gram(3)
    with pytest.raises(ValueError, match="one rank per mode"):
        planted_ring((4, 4, 4), (2, 2))
