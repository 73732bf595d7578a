"""Each back end on this machine against the CPU's best, in one run.

`python -m bench.devices [WORD...]` runs the jobs whose names hold one of the words, or all of them.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import torch_trpca as trpca
from bench.timing import seconds
from tests.problems import decaying, random_mask, relative_error, salt_and_pepper, sensor_table
from torch_trpca.datasets import demo_clip, planted_ring, planted_tubal, planted_tucker
from torch_trpca.kernels._backends import _has_triton, backend_in_use, using
from torch_trpca.kernels._native import builds

ROUNDS, PATIENCE = 5, 1.0  # no round begins after so many seconds


class Job(NamedTuple):
    x: torch.Tensor  # which is on the device before the clock starts
    run: Callable
    error: Callable  # of what `run` returns


def _solved(solver, x, truth):
    def error(result):
        return relative_error(result.low_rank[:10].cpu(), truth[:10])

    return Job(x, solver, error)


def planted(solver, make, shape, missing=0.0, **options):
    x, truth = make(shape, 3, **options)
    x = x.where(random_mask(shape, missing), torch.nan) if missing else x
    return _solved(lambda x: solver(x, mask=~x.isnan() if missing else None), x, truth)


def inexact(solver, shape):
    return _solved(solver, *map(torch.from_numpy, decaying(shape)))


def _batch(size, shape):
    pairs = [decaying(shape, seed) for seed in range(size)]
    return [torch.stack([torch.from_numpy(pair[k]) for pair in pairs]) for k in range(2)]


def planted_batch(size, shape):
    x, truth = planted_tucker(shape, 3)
    x, truth = (t.expand(size, *shape).contiguous() for t in (x, truth.to_dense()))
    return _solved(partial(trpca.RobustTucker(3), batch_dims=1), x, truth)


def training_step(size, shape):
    x, truth = _batch(size, shape)
    layer = trpca.ShrinkageTucker(tol=None, max_iter=10, learnable=True, gradient="exact")

    def run(x):
        found = layer.to(x.device)(x.detach().requires_grad_(), batch_dims=1).low_rank.to_dense()
        found.square().sum().backward()
        return found.detach()

    return Job(x, run, lambda found: relative_error(found.cpu(), truth))


def _filled(x, truth):
    gaps = x.isnan()
    return Job(x, trpca.fill, lambda found: relative_error(found.values.cpu()[gaps], truth[gaps]))


def table_with_gaps(rows, columns):
    frames = sensor_table(rows, columns, noise=0.1)
    return _filled(*(torch.tensor(frame.to_numpy("f4")) for frame in frames))


def cube_with_gaps(shape):
    x, truth = map(torch.from_numpy, decaying(shape))
    return _filled(x.where(random_mask(shape, 0.3), torch.nan), truth)


def damaged_picture(height, width):
    clean = demo_clip(1, height, width).frames[0] / 255
    return Job(
        salt_and_pepper(clean), trpca.restore, lambda found: relative_error(found.cpu(), clean)
    )


def full_hd(with_fit):
    """200 frames. The error is the share of pixels that are put on the wrong side."""
    clip, rng = demo_clip(200, 270, 480), torch.Generator().manual_seed(0)
    frames, truth = (
        x.repeat_interleave(4, 1).repeat_interleave(4, 2) for x in (clip.frames, clip.mask[:10])
    )
    frames.clamp_(max=251).add_(torch.randint(5, frames.shape[1:], generator=rng).byte())
    model = None if with_fit else trpca.fit_background(frames)
    return Job(
        frames,
        lambda x: (model or trpca.fit_background(x)).mask(x),
        lambda masks: (masks[:10].cpu() != truth).float().mean().item(),
    )


CUBE = (300,) * 3
JOBS = {
    "ShrinkageTucker, 64³": partial(inexact, trpca.ShrinkageTucker(), (64,) * 3),
    "ShrinkageTucker, 145×145×200": partial(inexact, trpca.ShrinkageTucker(), (145, 145, 200)),
    "ShrinkageTucker, 512×512×200": partial(inexact, trpca.ShrinkageTucker(), (512, 512, 200)),
    "decompose without a rank, 145×145×200": partial(inexact, trpca.decompose, (145, 145, 200)),
    "fill, table of 10,000×24": partial(table_with_gaps, 10_000, 24),
    "fill, table of 10,000×100": partial(table_with_gaps, 10_000, 100),
    "fill, 100³": partial(cube_with_gaps, (100,) * 3),
    "restore, 1080p": partial(damaged_picture, 1080, 1920),
    "TNN, 200×200×50": partial(
        planted, trpca.TNN(), planted_tubal, (200, 200, 50), outlier_rate=0.1
    ),
    "ISTHT, 200×200×50, half missing": partial(
        planted, trpca.ISTHT(3), planted_tubal, (200, 200, 50), 0.5, outlier_rate=0
    ),
    "AWRTRD, 100³": partial(planted, trpca.AWRTRD(3), planted_ring, (100,) * 3),
    "Layer, forward and backward, 64 of 32×32×31": partial(training_step, 64, (32, 32, 31)),
    "Masks, 200 frames of 1080p": partial(full_hd, False),
    "Fit and masks, 200 frames of 1080p": partial(full_hd, True),
    "RobustTucker, 64 of 32³": partial(planted_batch, 64, (32,) * 3),
    "RobustTucker, 300³": partial(planted, trpca.RobustTucker(3), planted_tucker, CUBE),
    "RobustTucker, 300³, noisy, 30% missing": partial(
        planted, trpca.RobustTucker(3), planted_tucker, CUBE, 0.3, noise=0.01
    ),
    "RTCUR, 300³": partial(planted, trpca.RTCUR(3), planted_tucker, CUBE),
    "SAWRTRD, 300³": partial(planted, trpca.SAWRTRD(3), planted_ring, CUBE),
}


def entrants():
    found = [("cpu", "native" if builds() else "torch")]
    if torch.cuda.is_available():
        found += [("cuda", "torch")] + [("cuda", "triton")] * _has_triton()
    return found


def measured(job, device, backend):
    """The median time, the first call's, and the error."""
    x, results, times = job.x.to(device), [], []
    with using(backend):
        first, start = seconds(lambda: results.append(job.run(x))), time.perf_counter()
        while len(times) < ROUNDS and time.perf_counter() - start < PATIENCE:
            times.append(seconds(lambda: job.run(x)))
    return statistics.median(times), first, job.error(results[0])


def main(words):
    # A kernel that fails its check must not be timed as if it were Triton's.
    warnings.filterwarnings("error", ".*Triton")
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    print(
        f"torch {torch.__version__}, {torch.get_num_threads()} threads, {gpu}, {backend_in_use()}"
    )
    print("| Job | Device | Back end | ms | Speed against the first | First call, s | Error |")
    print("|---|---|---|---|---|---|---|")
    for name, make in JOBS.items():
        if words and not any(word in name for word in words):
            continue
        job, times = make(), []
        for device, backend in entrants():
            median, first, error = measured(job, device, backend)
            times.append(median)
            figures = f"{1e3 * median:.1f} | {times[0] / median:.2f}× | {first:.2f} | {error:.1e}"
            print(f"| {name} | {device} | {backend} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
