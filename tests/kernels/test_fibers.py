import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_trpca.kernels._fibers import Fibers, fiber_coefficients, gather_fibers, gather_subtensor

SHAPE = (9, 10, 11)
POSITIONS = (torch.tensor([0, 8, 3]), torch.tensor([7, 2, 2]))
LAYOUTS = {
    "contiguous": lambda x: x,
    "fortran": lambda x: x.permute(3, 2, 1, 0).contiguous().permute(3, 2, 1, 0),
    "sliced": lambda x: x.repeat_interleave(2, dim=2)[:, :, 1::2],
    "single": lambda x: x[:1],
    "broadcast": lambda x: x[:, :1].expand_as(x),
    "differentiable": lambda x: x.requires_grad_(),
    "uint16": lambda x: x.to(torch.uint16),
    "numpy": lambda x: x.numpy()[:, ::-1],
}


@pytest.fixture(params=LAYOUTS)
def x(request):
    return LAYOUTS[request.param](torch.arange(2.0 * np.prod(SHAPE)).view(2, *SHAPE))


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("mode", range(3))
def test_gather_fibers_reads_each_fiber(x, mode, grid):
    points = list((itertools.product if grid else zip)(*(p.tolist() for p in POSITIONS)))
    found = gather_fibers(x, Fibers(mode, POSITIONS, grid))
    assert found.shape == (len(x), SHAPE[mode], len(points))
    for column, point in enumerate(points):
        fiber = x[(slice(None), *point[:mode], slice(None), *point[mode:])]
        assert found[:, :, column].tolist() == fiber.tolist()


def test_gather_subtensor_reads_the_grid(x):
    rows = [[1, 5], [0, 9, 4], [10]]
    expected = [
        [[[float(m[i, j, k].item()) for k in rows[2]] for j in rows[1]] for i in rows[0]] for m in x
    ]
    assert gather_subtensor(x, [torch.tensor(r) for r in rows]).tolist() == expected


def test_gathering_never_copies_the_tensor():
    huge = torch.ones(()).expand(10**5, 10**5, 10**5)  # a copy would need 4 PB
    assert gather_fibers(huge, Fibers(1, POSITIONS)).shape == (10**5, 3)
    assert gather_subtensor(huge, [*POSITIONS, POSITIONS[0]]).sum() == 27


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("mode", range(3))
def test_fiber_coefficients_give_the_dense_tensors_fibers(mode, grid):
    rng = torch.Generator().manual_seed(0)
    core = torch.randn(2, 2, 3, 4, generator=rng)
    bases = [torch.randn(2, r, d, generator=rng) for r, d in zip((2, 3, 4), SHAPE)]
    dense = torch.einsum("nabc,nai,nbj,nck->nijk", core, *bases)
    fibers = Fibers(mode, POSITIONS, grid)
    assert_close(
        bases[mode].mT @ fiber_coefficients(core, bases, fibers), gather_fibers(dense, fibers)
    )
