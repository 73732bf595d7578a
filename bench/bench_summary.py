"""Every solver in one table: its fastest peer at equal accuracy, its memory and its growth.

It runs on the CPU, where the peers do. Where the start matters, times are medians over seeds.
"""

import functools
import math
import statistics
import sys
import time

import pytest

from bench.experiments import timed
from bench.memory import in_fresh_process, peak_during
from bench.summary_problems import ENTRANTS
from tests.problems import relative_error

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
ROUNDS, PATIENCE = 7, 40.0  # at most so many rounds, and none begun after so many seconds
FINALISTS, SCALES = 3, (1, 10)
PAUSE = 0.25  # seconds: NumPy's idle threads spin for a while, which can halve torch's speed


def after_a_pause(function):
    time.sleep(PAUSE)
    return timed(function)[1]


def race(functions, patience):
    """Each function's median time. They take turns, so that a busy spell slows all alike."""
    rounds = []
    while len(rounds) < ROUNDS and sum(map(sum, rounds)) < patience:
        rounds.append([after_a_pause(function) for function in functions])
    return [statistics.median(times) for times in zip(*rounds)]


@functools.lru_cache(maxsize=2)
def problem_of(family, scale):
    return family.make(scale)


@functools.cache
def finalists(family, seed):
    """The names and functions of the peers' fastest settings that are accurate enough."""
    problem, accurate = problem_of(family, 1), []
    for name, solve in family.peers(problem, family.accuracy, seed):
        found, seconds = timed(solve)
        if relative_error(found, problem.truth) <= family.accuracy:
            accurate.append((seconds, name, solve))
    accurate.sort(key=lambda entry: entry[0])
    return [entry[1:] for entry in accurate[:FINALISTS]]


def measure(name, seed):
    """Our time and error, the fastest peer's time and name, and our growth with L factorised."""
    family, solve = ENTRANTS[name]
    problems, patience = [problem_of(family, scale) for scale in SCALES], PATIENCE / family.seeds
    small, large = (functools.partial(solve, problem, seed) for problem in problems)
    error, peers = relative_error(small(), problems[0].truth), finalists(family, seed)
    ours, *theirs = race([lambda: small().to_dense(), *(run for _, run in peers)], patience)
    fastest = min(zip(theirs, (peer for peer, _ in peers)), default=(math.inf, None))
    return ours, error, *fastest, *race([small, large], patience)


def memory(name, scale):
    """The solve's extra memory and the input's size, in MB. L stays factorised."""
    family, solve = ENTRANTS[name]
    solve(family.make(0.02), 0)  # loads the libraries' code
    problem = family.make(scale)
    found, extra = peak_during(lambda: solve(problem, 0))
    assert relative_error(found, problem.truth) <= family.accuracy
    return extra / 1e6, problem.x.nbytes / 1e6


@pytest.mark.parametrize("name", ENTRANTS)
def test_summary(figure, name):
    family, _ = ENTRANTS[name]
    ours, errors, theirs, peers, small, large = zip(
        *(measure(name, seed) for seed in range(family.seeds))
    )
    ours, theirs, small, large = map(statistics.median, (ours, theirs, small, large))
    assert max(errors) <= family.accuracy
    assert theirs < math.inf
    (extra, size), (more, _) = (in_fresh_process(memory, name, scale) for scale in SCALES)
    figure(
        f"| {name} | {ours:.2g} s | {max(errors):.0e} | {statistics.mode(filter(None, peers))} | "
        f"{theirs / ours:.2g}× | {extra:.0f} MB of {size:.0f} | {large / small:.1f}× | "
        f"{more:.0f} MB |"
    )
