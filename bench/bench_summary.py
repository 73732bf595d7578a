"""Every solver in one table: its fastest peer at equal accuracy, its memory and its growth.

It runs on the CPU, where the peers do. Where the start matters, times are medians over seeds.
"""

import functools
import math
import statistics
import sys

import pytest

from bench.experiments import timed
from bench.memory import in_fresh_process, peak_during
from bench.summary_problems import ENTRANTS
from tests.problems import relative_error

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
ROUNDS, PATIENCE = 7, 6.0  # at most so many rounds, and none begun after so many seconds


def median_time(function):
    times = []
    while len(times) < ROUNDS and sum(times) < PATIENCE:
        times.append(timed(function)[1])
    return statistics.median(times)


@functools.lru_cache(maxsize=1)
def problem_of(family):
    return family.make(1)


def best_time(candidates, family):
    """The time of the fastest settings that are accurate enough, or infinity."""
    accurate = []
    for solve in candidates:
        found, seconds = timed(solve)
        if relative_error(found, problem_of(family).truth) <= family.accuracy:
            accurate.append((seconds, solve))
    seconds, solve = min(accurate, key=lambda pair: pair[0], default=(math.inf, None))
    return median_time(solve) if seconds < PATIENCE else seconds


@functools.cache
def peer_times(family):
    entrants = family.peers(problem_of(family), family.accuracy)
    return {
        name: statistics.median(best_time(candidates, family) for candidates in seeds)
        for name, seeds in entrants
    }


def cost(name, scale):
    """The solve's time and extra memory, and the input's size. L stays factorised."""
    family, solve = ENTRANTS[name]
    solve(family.make(0.02), 0)  # loads the libraries' code
    problem = family.make(scale)
    found, extra = peak_during(lambda: solve(problem, 0))
    assert relative_error(found, problem.truth) <= family.accuracy
    calls = (functools.partial(solve, problem, seed) for seed in range(family.seeds))
    return statistics.median(map(median_time, calls)), extra, problem.x.nbytes


@pytest.mark.parametrize("name", ENTRANTS)
def test_summary(figure, name):
    family, solve = ENTRANTS[name]
    problem, peers = problem_of(family), peer_times(family)
    runs = [lambda seed=seed: solve(problem, seed).to_dense() for seed in range(family.seeds)]
    error = max(relative_error(run(), problem.truth) for run in runs)
    assert error <= family.accuracy
    seconds, fastest = statistics.median(map(median_time, runs)), min(peers, key=peers.get)
    assert peers[fastest] < math.inf
    (before, memory, size), (after, more_memory, _) = (
        in_fresh_process(cost, name, scale) for scale in (1, 10)
    )
    figure(
        f"| {name} | {seconds:.2g} s | {error:.0e} | {fastest} | {peers[fastest] / seconds:.2g}× | "
        f"{memory / 1e6:.0f} MB of {size / 1e6:.0f} | {after / before:.1f}× | "
        f"{more_memory / 1e6:.0f} MB |"
    )
    figure("    peers: " + ", ".join(f"{peer} {t:.3g} s" for peer, t in peers.items()))
