"""`decompose` on data with no exact rank, beside total variation and a median filter."""

import functools
import statistics
import time

import numpy as np
import pytest
import scipy.ndimage

import torch_trpca as trpca
from bench.bench_real import TENSORS
from bench.memory import in_fresh_process, peak_during
from bench.plain_tv import robust_tv
from bench.settings import PEERS
from tests import real_data as real
from tests.problems import decaying, relative_error

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.filterwarnings("ignore")]

SEED = 31  # the defaults and the peer were tuned on other damage


def _scene(name, stripes):
    clean = real.scene(name)
    x = real.with_mixed_noise(clean, stripes, SEED)
    return x, functools.partial(real.band_psnr, clean=clean)


def _with_truth(make, *arguments):
    x, *_, truth = make(*arguments, SEED)
    return x, functools.partial(relative_error, truth=truth)


CASES = {
    f"{name}{', stripes' * stripes}, dB": functools.partial(_scene, name, stripes)
    for name in ("jasper", "sandiego", "airport1", "hydice")
    for stripes in (False, True)
}
CASES |= {
    make.__name__: functools.partial(_with_truth, make) for make in (real.mri, real.indian_pines)
}
CASES |= {
    "×".join(map(str, shape)): functools.partial(_with_truth, decaying, shape)
    for shape in ((100000, 8), (100000, 4, 3), (100, 10000), (8,) * 6, (100,) * 3)
}


def _timed(solve, x):
    start = time.perf_counter()
    return solve(x), time.perf_counter() - start


def _decomposed(x):
    return np.asarray(trpca.decompose(x).low_rank)


@pytest.mark.parametrize("name", CASES)
def test_beside_peers(figure, name):
    x, score = CASES[name]()
    runs = [_timed(_decomposed, x) for _ in range(3)]
    seconds = statistics.median(seconds for _, seconds in runs)
    line = f"| {name} | {score(runs[0][0]):.3g} | {seconds:.2g} s |"
    if name.endswith("dB"):
        peer = functools.partial(robust_tv, **PEERS["robust_tv"])
        found, peer_seconds = min((_timed(peer, x) for _ in range(2)), key=lambda run: run[1])
        median = scipy.ndimage.median_filter(x, 3)
        line += f" {score(found):.3g} | {peer_seconds / seconds:.1f}× | {score(median):.3g} |"
    figure(line)


def _mirrored(shape):
    """Jasper, mirrored out to a shape."""
    clean = real.scene("jasper")
    clean = np.pad(clean, [(0, new - old) for new, old in zip(shape, clean.shape)], "symmetric")
    return real.with_mixed_noise(clean, False, SEED)


def _decaying(shape):
    return decaying(shape, SEED)[0]


def _cost(make, shape):
    _decomposed(_decaying((100,) * 3))
    x = make(shape)
    runs = [peak_during(lambda: _timed(trpca.decompose, x)[1]) for _ in range(3)]
    return statistics.median(seconds for seconds, _ in runs), runs[0][1] / x.nbytes


@pytest.mark.parametrize(
    ("make", "shapes"),
    [
        (_mirrored, [(126, 126, 198), (400, 400, 198)]),
        (_decaying, [(140,) * 3, (302,) * 3]),
        (_decaying, [(100000, 20), (1000000, 20)]),
    ],
)
def test_ten_times_the_entries(figure, make, shapes):
    (small, _), (large, memory) = (in_fresh_process(_cost, make, shape) for shape in shapes)
    figure(f"{shapes[1]}: {large / small:.1f}× the time of a tenth, {memory:.1f}× its own memory")


@pytest.mark.parametrize("name", TENSORS)
def test_two_seeds(figure, name):
    x, mask, clean = getattr(real, name)(SEED)
    for title, data, seen in ((name, clean, ~np.isnan(clean)), (f"{name}, damaged", x, mask)):
        distance, shared = real.agreement(
            data, *(trpca.decompose(data, mask=seen, seed=s) for s in (0, 1))
        )
        figure(f"{title}: two seeds lie {distance:.2f} uncertainties apart, and share {shared:.0%}")
