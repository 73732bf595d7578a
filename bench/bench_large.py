"""Data on disk, long videos, and several processes. Linux only; needs 14 GB of disk."""

import os
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import zarr
from torch import distributed

from bench.memory import command_cost, in_fresh_process, resident
from tests.problems import relative_error
from tests.slabs import in_processes
from torch_trpca import RTCUR, RobustTucker, TuckerTensor, decompose
from torch_trpca.datasets import demo_clip
from torch_trpca.io._writers import video_writer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
SOLVERS = {
    "decompose, rank 3": RobustTucker(3),
    "decompose, no rank": RobustTucker(),
    "RTCUR": RTCUR(3),
}


def truth_of(side):
    rng = torch.Generator().manual_seed(0)
    core = torch.randn(3, 3, 3, generator=rng)
    return TuckerTensor(core, [torch.randn(side, 3, generator=rng) for _ in range(3)])


def corrupted(truth, first, end):
    """Slices of the RTCUR paper's problem, with 20% outliers."""
    x, amplitude = truth[first:end], float(truth[::10, ::10, ::10].abs().mean())
    for index, part in enumerate(x, first):
        draw = torch.from_numpy(np.random.default_rng(index).random(part.shape, np.float32))
        part += torch.where(draw < 0.2, (10 * draw - 1) * amplitude, 0)
    return x


def opened(path, shape=None):
    """Open an array, or with a shape create it."""
    chunks = None if "contiguous" in path.name else (50, 50, 50)
    if path.suffix == ".npy":
        return np.lib.format.open_memmap(path, "w+" if shape else "r", "f4", shape)
    if path.suffix == ".h5":
        file = h5py.File(path, "w" if shape else "r")
        return file.create_dataset("x", shape, "f4", chunks=chunks) if shape else file["x"]
    return (
        zarr.create_array(path, shape=shape, dtype="f4", chunks=chunks)
        if shape
        else zarr.open(path, mode="r")
    )


def _write(path, side):
    array, truth = opened(path, (side,) * 3), truth_of(side)
    length = 4 if path.suffix == ".npy" else 50
    for first in range(0, side, length):
        array[first : first + length] = corrupted(truth, first, first + length).numpy()


def _evict(path):
    for file in filter(Path.is_file, (path, *path.rglob("*"))):
        with file.open("rb") as handle:
            os.fsync(handle)
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _bytes_read():
    return int(Path("/proc/self/io").read_text().split("read_bytes:")[1].split()[0])


def _solve_cold(path, side, name):
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.005):
            peak[0] = max(peak[0], resident("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    _evict(path)
    before, start = _bytes_read(), time.perf_counter()
    result = SOLVERS[name](opened(path))
    seconds, read = time.perf_counter() - start, _bytes_read() - before
    done.set()
    return (
        f"{seconds:.1f} s, {read / 1e6:.0f} MB read ({read / (4 * side**3):.1%}), own memory "
        f"{peak[0] / 1e6:.0f} MB, error {relative_error(result.low_rank, truth_of(side)):.0e}, "
        f"converged {result.converged}"
    )


@pytest.mark.parametrize(
    ("name", "side"),
    [("x.npy", 1500), ("contiguous.h5", 700), ("chunked.h5", 700), ("x.zarr", 700)],
)
def test_from_a_cold_cache(figure, tmp_path, name, side):
    try:
        in_fresh_process(_write, tmp_path / name, side)
        for solver in SOLVERS:
            found = in_fresh_process(_solve_cold, tmp_path / name, side, solver)
            figure(f"{name}, {side}³, {solver}: {found}")
    finally:
        subprocess.run(["rm", "-rf", tmp_path / name], check=True)


@pytest.mark.parametrize("mode", [(), ("--online",)], ids=["two passes", "online"])
def test_a_longer_video(figure, tmp_path, mode):
    frames, costs = demo_clip(200, 240, 320).frames.numpy(), []
    for repeats in (1, 10):
        with video_writer(tmp_path / "in.mp4", 240, 320, Fraction(25)) as write:
            for _ in range(repeats):
                write(frames)
        job = "separate", tmp_path / "in.mp4", "-o", tmp_path / str(repeats), *mode
        seconds, peak = command_cost(*job)
        costs.append((peak / 1e6, seconds))
    (memory, seconds), longer = costs
    figure(
        f"separate {' '.join(mode)}, 200 frames: {memory:.0f} MB, {seconds:.1f} s; 2000 frames: "
        f"{longer[0] / memory:.2f}x and {longer[1] / seconds:.1f}x"
    )


def _loopback_bytes():
    return int(Path("/proc/net/dev").read_text().split("lo:")[1].split()[0])


def _solve_slab(index, size):
    truth, cuts = truth_of(500), {2: (0, 350, 500), 3: (0, 60, 230, 500)}[size]
    rows, found = slice(*cuts[index : index + 2]), {}
    x = corrupted(truth, rows.start, rows.stop)
    for name in ("rank 3", "no rank", "1% noise"):
        x += torch.randn(x.shape) * (0.01 * float(x[0].std())) if name == "1% noise" else 0
        distributed.barrier()
        before, start = _loopback_bytes(), time.perf_counter()
        result = decompose(x, None if name == "no rank" else 3, group=distributed.group.WORLD)
        distributed.barrier()
        sent, seconds = _loopback_bytes() - before, time.perf_counter() - start
        own = TuckerTensor(truth.core, [truth.factors[0][rows], *truth.factors[1:]])
        found[name] = relative_error(result.low_rank, own), result.iterations, sent, seconds
    return found


@pytest.mark.parametrize("size", [2, 3])
def test_several_processes(figure, size):
    answers, truth = in_processes(_solve_slab, size), truth_of(500)
    alone = decompose(corrupted(truth, 0, 500), 3)
    figure(
        f"one process: error {relative_error(alone.low_rank, truth):.0e}, {alone.iterations} steps"
    )
    for name in answers[0]:
        errors, steps, sent, seconds = zip(*(answer[name] for answer in answers))
        figure(
            f"{size} processes, {name}: worst error {max(errors):.0e}, steps {steps}, "
            f"{max(seconds):.2f} s, {max(sent) / 1e6:.2f} MB on the wire ({max(sent) / 5e8:.2%})"
        )
