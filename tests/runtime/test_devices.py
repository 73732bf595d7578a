import pytest
import torch

from torch_trpca import decompose
from torch_trpca._runtime.devices import constant, tiles


@pytest.mark.parametrize("shape", [(3, 700, 900), (5, 4), (600_000, 2), (2, 600_000)])
def test_tiles_cover_each_entry_once(shape):
    visits = torch.zeros(shape)
    for index in tiles(shape, visits.device):
        visits[index] += 1
        assert visits[index].numel() <= 300_000
    assert (visits == 1).all()


def test_mps_is_refused_before_it_is_touched():
    with pytest.raises(ValueError, match=r'mps has no float64.*device="cpu"'):
        decompose(torch.ones(4, 4), device="mps")


def test_a_constant_that_was_made_in_inference_mode_serves_autograd():
    x = torch.ones(23, requires_grad=True)
    with torch.inference_mode():
        constant(torch.eye, 23, like=x)
    assert torch.autograd.grad((constant(torch.eye, 23, like=x) @ x).sum(), x)[0].eq(1).all()
