import pytest
import torch

from torch_trpca._runtime.devices import tiles


@pytest.mark.parametrize("shape", [(3, 700, 900), (5, 4), (600_000, 2), (2, 600_000)])
def test_tiles_cover_each_entry_once(shape):
    visits = torch.zeros(shape)
    for index in tiles(shape, visits.device):
        visits[index] += 1
        assert visits[index].numel() <= 300_000
    assert (visits == 1).all()
