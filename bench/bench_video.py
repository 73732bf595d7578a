"""Video: the masks' accuracy, and speed from memory and through the command."""

import functools
import statistics
import time

import numpy as np
import pytest
import torch

import torch_trpca
from bench import peers
from bench.memory import command_cost, in_fresh_process
from bench.timing import seconds
from bench.video_problems import ALTERATIONS, full_hd, write_full_hd
from tests import real_data as real
from tests.cli.running import run
from torch_trpca.io._readers import open_frames

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.filterwarnings("ignore:the ")]

GROUPS = {"ordinary": real.VIDEOS, "hidden": ("foliage", "canoe"), "short": real.SHORT_VIDEOS}
CLIPS = GROUPS | {"moving": real.MOVING_CAMERAS}


def ours(frames):
    return torch_trpca.fit_background(frames).mask(frames).cpu()


METHODS = {
    "ours": ours,
    "MOG2": lambda frames: peers.mog2(frames.numpy()),
    "GSOC": lambda frames: peers.gsoc(frames.numpy()),
    "temporal median": lambda frames: peers.temporal_median(frames.numpy()),
}


def online(name, folder):
    assert (
        run("separate", real.video_folder(name) / "input", "-o", folder, "--online").exit_code == 0
    )
    return np.stack([mask[..., 0] > 0 for mask in open_frames(folder / "masks")])


@pytest.mark.parametrize("group", CLIPS)
def test_video_masks(figure, group, tmp_path):
    scores = {who: [] for who in (*METHODS, "--online")}
    for name in CLIPS[group]:
        frames, labels = real.labelled_video(name)
        for who, row in scores.items():
            masks = METHODS[who](frames) if who in METHODS else online(name, tmp_path / name)
            row.append(real.f_measure(masks, labels))
    for who, row in scores.items():
        listed = ", ".join(f"{name} {f:.3f}" for name, f in zip(CLIPS[group], row))
        figure(f"F, {who}: {listed}; mean {statistics.mean(row):.3f}")
    if group in GROUPS:
        assert all(f >= base - 0.02 for f, base in zip(scores["ours"], scores["temporal median"]))


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_altered_videos(figure, alteration):
    scores = {"ours": [], "temporal median": []}
    for name in (name for group in GROUPS.values() for name in group):
        frames, labels = ALTERATIONS[alteration](*real.labelled_video(name, slice(0, None, 2)))
        for who, row in scores.items():
            row.append(real.f_measure(METHODS[who](frames), labels))
    for who, row in scores.items():
        listed = " ".join(f"{f:.2f}" for f in row)
        figure(f"F, {alteration}, {who}: {listed}; mean {statistics.mean(row):.3f}")


@pytest.mark.parametrize("name", ["highway", "full HD"])
def test_video_speed(figure, name, device):
    """The entrants take turns, so that a busy spell of the machine slows them all."""
    if name == "highway":
        frames = real.labelled_video(name)[0]
    else:
        frames = torch.from_numpy(np.stack(list(full_hd(200))))
    entrants = {
        "ours": functools.partial(ours, frames.to(device)),
        "MOG2": functools.partial(peers.mog2, frames.numpy()),
        "MOG2 without its filter": functools.partial(peers.bare_mog2, frames.numpy()),
    }
    times = {who: [] for who in entrants}
    for _ in range(5):
        for who, work in entrants.items():
            start = time.perf_counter()
            work()
            times[who].append(time.perf_counter() - start)
    own = statistics.median(times.pop("ours"))
    ratios = ", ".join(f"{statistics.median(t) / own:.1f}x {who}" for who, t in times.items())
    figure(f"{name}, {len(frames)} frames, {device}: {own:.2f} s, {ratios}")


def first_calls(path):
    """The seconds of each entrant, neither of which has run in this process before."""
    frames = np.load(path)
    return seconds(lambda: ours(torch.from_numpy(frames))), seconds(lambda: peers.bare_mog2(frames))


def test_the_first_call_in_a_process(figure, tmp_path):
    np.save(path := tmp_path / "frames.npy", np.stack(list(full_hd(200))))
    own, theirs = map(
        statistics.median, zip(*(in_fresh_process(first_calls, path) for _ in range(5)))
    )
    figure(f"full HD, the first call: {own:.2f} s, {theirs / own:.1f}x MOG2 without its filter")


def test_video_command(figure, tmp_path):
    write_full_hd(tmp_path / "clip.mp4", 250)
    job = ["separate", tmp_path / "clip.mp4", "-o", tmp_path / "out", "--force", "--device", "cpu"]
    entrants = {"two passes": job, "--online": [*job, "--online"]}
    rounds = [[command_cost(*entrant) for entrant in entrants.values()] for _ in range(3)]
    for who, runs in zip(entrants, zip(*rounds)):
        times, peaks = zip(*runs)
        figure(
            f"separate, 250 frames of 1080p, {who}: {statistics.median(times):.1f} s, "
            f"{max(peaks) / 1e9:.2f} GB"
        )
