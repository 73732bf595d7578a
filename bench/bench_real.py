"""Speed and accuracy on real tensors, with no rank given."""

import functools
import statistics

import numpy as np
import pytest
import torch

from bench import peers
from bench.settings import PEERS
from tests import real_data as real
from torch_trpca import decompose

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.filterwarnings("ignore")]

TENSORS = "indian_pines", "fluorescence", "hangzhou_metro", "birmingham_parking", "cell_responses"
SEED = 21  # TensorLy was tuned, and the defaults were developed, on other damage

# The data, how many of each axis's slices share a draw of the mask, the share hidden, and the RMSE
# in Xinyu Chen's transdim notebooks.
GAPS = [
    ("hangzhou_metro", (1, 1, 1), {0.3: 24.9, 0.7: 29.5, 0.9: 38.1}),
    ("hangzhou_metro", (1, 1, 108), {0.3: 47.6, 0.7: 41.8}),
    ("hangzhou_metro", (80, 1, 6), {0.3: 29.3}),
    ("birmingham_parking", (1, 1, 1), {0.4: 25.6, 0.6: 27.9}),
    ("birmingham_parking", (1, 1, 18), {0.4: 74.3}),
]


@pytest.mark.parametrize("who", ["ours", *PEERS["tensorly_schedules"], "median"])
@pytest.mark.parametrize("name", TENSORS)
def test_tensors(race, name, who, device):
    x, mask, clean = getattr(real, name)(SEED)
    error = functools.partial(real.error_on_known, clean=clean)
    if who == "ours":
        x = torch.from_numpy(x).to(device)
        race(name, who, lambda: decompose(x, mask=mask).split(x)[0].cpu(), error, rounds=3)
    elif who == "median":
        race(name, who, lambda: peers.switching_median(x, mask), error, peer=True)
    else:
        settings = PEERS[name] | PEERS["tensorly_schedules"][who]
        race(name, who, lambda: peers.tensorly(x, mask, **settings), error, peer=True)


def _gap_error(x, block, share, seed):
    hidden = np.random.default_rng(seed).random(np.floor_divide(x.shape, block)) < share
    hidden = np.kron(hidden, np.ones(block, bool))
    filled = np.asarray(decompose(x, mask=~hidden & ~np.isnan(x)).low_rank)
    return np.nanmean((filled - x)[hidden] ** 2) ** 0.5


def test_filling_gaps(figure):
    ratios = []
    for name, block, published in GAPS:
        for share, theirs in published.items():
            errors = [_gap_error(real.counts(name), block, share, SEED + k) for k in range(3)]
            ratios.append(np.mean(errors) / theirs)
            figure(f"{name}, {share:.0%} in {block}: {np.mean(errors):.1f}, published {theirs}")
    figure(f"ours over published, geometric mean: {statistics.geometric_mean(ratios):.2f}")
