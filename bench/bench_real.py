"""Speed and accuracy on real tensors."""

import functools

import pytest
import torch

from bench import peers
from bench.settings import PEERS
from tests import real_data as real
from torch_trpca import decompose

pytestmark = pytest.mark.usefixtures("real_data")


@pytest.mark.parametrize("who", ["ours", "tensorly"])
@pytest.mark.parametrize("name", ["hangzhou_metro", "indian_pines"])
def test_tensors(race, name, who, device):
    x, mask, clean = getattr(real, name)()
    error = functools.partial(real.error_on_known, clean=clean)
    if who == "ours":
        x = torch.from_numpy(x).to(device)
        race(name, who, lambda: decompose(x, mask=mask).split(x)[0].cpu(), error, rounds=5)
    else:
        settings = PEERS[name]
        race(name, who, lambda: peers.tensorly(x, mask, **settings), error, peer=True)
