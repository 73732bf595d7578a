"""`project` against a refit, `slice_scores` on real samples, and the cost of an import."""

import statistics
import subprocess
import sys

import numpy as np
import pytest

from bench.experiments import timed
from tests import real_data as real
from tests.problems import labelled_cube, sensor_table
from torch_trpca import decompose

pytestmark = pytest.mark.filterwarnings("ignore::torch_trpca.ConvergenceWarning")
SEEDS = range(200, 205)
PROBLEMS = {
    "DataFrame, 800×24": (lambda **options: sensor_table(800, **options), 4),
    "DataArray, 80×40×30": (lambda **options: labelled_cube((80, 40, 30), **options), 3),
}
IMPORTS = """
import time, torch
start = time.perf_counter()
import torch_trpca
imported = time.perf_counter()
torch_trpca.decompose
print(imported - start, time.perf_counter() - start)
"""


def _compared(x, truth, rank):
    """The errors on the last quarter of a projection and of a refit, and their times."""
    first = 3 * len(x) // 4
    fit, new, truth = decompose(x[:first], rank), x[first:], np.asarray(truth)[first:]
    rounds = [(timed(fit.project, new), timed(decompose, x, rank)) for _ in range(3)]
    (projected, _), (refitted, _) = rounds[0]
    found = np.asarray(projected.split(new)[0]), np.asarray(refitted.low_rank)[first:]
    errors = [np.sqrt(np.mean((part - truth) ** 2)) / truth.std() for part in found]
    return *errors, *(statistics.median(seconds for _, seconds in side) for side in zip(*rounds))


@pytest.mark.parametrize("given", [False, True], ids=["no rank", "rank given"])
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("name", PROBLEMS)
def test_project(figure, name, noise, given):
    make, rank = PROBLEMS[name]
    runs = [_compared(*make(noise=noise, seed=seed), rank if given else None) for seed in SEEDS]
    ours, refit, seconds, refit_seconds = np.array(runs).T
    figure(
        f"{name}, noise {noise}, {'rank given' if given else 'no rank'}: worst error "
        f"{ours.max():.1e} against {refit.max():.1e}, worst ratio {max(ours / refit):.2f}; "
        f"{1e3 * np.median(seconds):.1f} ms, {np.median(refit_seconds / seconds):.1f}x a refit "
        f"(least {min(refit_seconds / seconds):.1f}x)"
    )


@pytest.mark.parametrize("fault", real.FAULTS)
def test_slice_scores(real_data, figure, fault):
    places = []
    for seed in SEEDS:
        x, spoilt = real.kinetic(fault, seed)
        x = np.ma.masked_invalid(x)
        places += (-decompose(x).slice_scores(x)).argsort().argsort()[spoilt].add(1).tolist()
    found = sum(place <= len(x) / 5 for place in places)
    figure(f"{fault}: {found} of {len(places)} in the top fifth; the worst place is {max(places)}")


def test_import(figure):
    runs = [subprocess.check_output([sys.executable, "-c", IMPORTS]).split() for _ in range(5)]
    bare, used = np.median(np.array(runs, float), 0)
    figure(f"after torch: import {bare:.3f} s; with decompose's modules {used:.3f} s")
