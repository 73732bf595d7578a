"""Speed and accuracy on real data."""

import functools
import statistics

import pytest
import torch

from bench import peers
from bench.settings import PEERS
from tests import real_data as real
from torch_trpca import decompose, fit_background

pytestmark = pytest.mark.usefixtures("real_data")


def ours(frames):
    return fit_background(frames).mask(frames).cpu()


METHODS = {
    "ours": ours,
    "MOG2": lambda frames: peers.mog2(frames.numpy()),
    "temporal median": lambda frames: peers.temporal_median(frames.numpy()),
}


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


@pytest.mark.parametrize("who", ["ours", "MOG2"])
def test_video_speed(race, who, device):
    frames, labels = real.labelled_video("highway")
    error = lambda mask: 1 - real.f_measure(mask, labels)  # noqa: E731
    work = functools.partial(METHODS[who], frames.to(device))
    race("highway (error is 1 − F)", who, work, error, rounds=3, peer=who != "ours")


def test_video_masks(figure):
    scores = {who: [] for who in METHODS}
    for name in real.VIDEOS:
        frames, labels = real.labelled_video(name)
        for who, method in METHODS.items():
            scores[who].append(real.f_measure(method(frames), labels))
    for who, row in scores.items():
        listed = ", ".join(f"{name} {f:.3f}" for name, f in zip(real.VIDEOS, row))
        figure(f"F, {who}: {listed}; mean {statistics.mean(row):.3f}")
    assert all(f >= base - 0.02 for f, base in zip(scores["ours"], scores["temporal median"]))
