"""ORLTM: accuracy, level cost, recovery from a cut, and speed."""

import statistics
import time

import cv2
import numpy as np
import pytest
import torch

from bench.memory import in_fresh_process, resident
from tests import real_data as real
from tests.problems import random_stream, relative_error
from tests.solvers.orltm.transcription import started_transcription
from torch_trpca import ORLTM


def low_rank_of(model, x, length):
    return torch.cat([model(chunk)[0] for chunk in x.split(length)])


def _cost_along_a_stream():
    model, (x, _) = ORLTM(10), random_stream(1000, (100, 100))
    marks = []
    for _ in range(10):
        times = []
        for chunk in x.split(50):
            start = time.perf_counter()
            model(chunk)
            times.append((time.perf_counter() - start) / 50)
        marks.append(f"{1e3 * statistics.median(times):.2f} ms, {resident('VmRSS') / 1e6:.0f} MB")
    return marks


def test_level_cost(figure):
    marks = in_fresh_process(_cost_along_a_stream)
    figure(f"100×100 frames: {marks[0]} at frame 1000; {marks[-1]} at 10000")


@pytest.mark.parametrize("forgetting", [0.999, 1])
def test_no_decay_in_float32(figure, forgetting):
    x, truth = random_stream(100_000, (10, 10))
    found = low_rank_of(ORLTM(4, forgetting=forgetting), x, 1000)
    early, late = (
        relative_error(found[s], truth[s]) for s in (slice(2000, 7000), slice(-5000, None))
    )
    figure(f"forgetting {forgetting}: error {early:.5f} early and {late:.5f} at 100,000 frames")
    assert late < 1.1 * early


@pytest.mark.parametrize("length", [1, 1000])
def test_change_of_scene(figure, length):
    """The frames until the error, over 16 frames, is first within 1.5 times its former level."""
    delays = []
    for seed in range(3):
        (a, before), (b, after) = (random_stream(n, (50, 50), seed=n + seed) for n in (500, 400))
        model = ORLTM(3)
        level = relative_error(model(a)[0][-100:], before[-100:])
        errors = (low_rank_of(model, b, length) - after).square().sum((1, 2))
        running = errors.unfold(0, 16, 1).sum(1) / after.square().sum((1, 2)).unfold(0, 16, 1).sum(
            1
        )
        delays.append([int((running.sqrt() < k * level).nonzero()[0]) for k in (3, 1.5, 1.2)])
    figure(f"after a cut, chunks of {length}: frames to 3, 1.5 and 1.2 times the error: {delays}")


def _seconds_each(step, items):
    times = []
    for item in items:
        start = time.perf_counter()
        step(item)
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return times


@pytest.mark.usefixtures("real_data")
def test_frame_rate(figure, device):
    frames, _ = real.labelled_video("highway")
    model = ORLTM(10)
    ours = sum(_seconds_each(model, frames.to(device).split(64))) / len(frames)
    single = _seconds_each(model, frames[-320:].to(device).split(1))
    mog2 = statistics.mean(
        _seconds_each(cv2.createBackgroundSubtractorMOG2().apply, frames.numpy())
    )
    # The transcription gets float32, a learned start, and an inner loop that stops early.
    flat = (frames[:140].flatten(1) / 255).numpy()
    peer = started_transcription(flat[:40], 10, 0.1 / np.sqrt(np.log(flat.shape[1])).item(), 1e-3)
    numpy = statistics.mean(_seconds_each(peer, flat[40:]))
    figure(
        f"240×320×3, rank 10, {device}: {1 / ours:.0f} frames/s; {mog2 / ours:.2f}x MOG2 "
        f"({1 / mog2:.0f}/s); {numpy / ours:.1f}x NumPy with one mode ({1 / numpy:.1f}/s); one "
        f"frame {1e3 * statistics.median(single):.1f} ms, worst {1e3 * max(single):.0f} ms"
    )
