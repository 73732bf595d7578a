"""Every solver in one table: its fastest peer at equal accuracy, memory and growth.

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
from bench.settings import config
from bench.summary_problems import ENTRANTS
from tests.problems import relative_error

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
ROUNDS, PATIENCE = 9, 5.5  # at most so many rounds, and none begun after so many seconds
SCALES = 1, 10
PAUSE = 0.15  # seconds: NumPy's idle threads spin for a while, which can halve torch's speed


@functools.lru_cache(maxsize=2)
def problem_of(family, scale):
    return family.make(scale)


def times_of(solve):
    """The solve alone, and with L made dense."""
    time.sleep(PAUSE)
    found, alone = timed(solve)
    return alone, alone + (timed(found.to_dense)[1] if hasattr(found, "to_dense") else 0)


def race(timers, patience):
    """Each timer's two median times. They take turns, so that a busy spell slows all alike."""
    rounds, start = [], time.perf_counter()
    while not rounds or (len(rounds) < ROUNDS and time.perf_counter() - start < patience):
        rounds.append([timer() for timer in timers])
    return [tuple(map(statistics.median, zip(*times))) for times in zip(*rounds)]


@functools.cache
def finalists(family, seed):
    """The names and functions of the peers at their recorded settings, checked to be accurate."""
    problem, found = problem_of(family, 1), []
    peers = family.peers(problem, family.accuracy, seed)
    for settings in config("best_peers")[family.name]:
        name, its_seed = settings.pop("peer"), settings.pop("seed")
        if its_seed == seed:
            found.append((name, functools.partial(peers[name][0], **settings)))
            error = relative_error(found[-1][1](), problem.truth)
            assert error <= family.accuracy, "run python -m bench.tune_peers again"
    return found


def measure(name, seed):
    """Our error, the fastest peer's name, and the times of ours and of that peer."""
    family, solve = ENTRANTS[name]
    problem, peers = problem_of(family, 1), finalists(family, seed)
    runs = [functools.partial(solve, problem, seed), *(run for _, run in peers)]
    error = relative_error(runs[0](), problem.truth)
    timers = [functools.partial(times_of, run) for run in runs]
    ours, *theirs = race(timers, PATIENCE / family.seeds)
    _, peer = min(zip(theirs, (peer for peer, _ in peers)), default=(None, None))
    return error, peer, *ours, *map(min, zip(*theirs, [math.inf] * 2))


def growth(name, seed):
    """The solve's time at ten times the entries, over that at the usual size."""
    family, solve = ENTRANTS[name]
    solves = [functools.partial(solve, problem_of(family, scale), seed) for scale in SCALES]
    timers = [lambda run=run: [timed(run)[1]] for run in solves]
    small, large = race(timers, PATIENCE / family.seeds)
    return large[0] / small[0]


def memory(name):
    """At each scale, the solve's extra memory and the input's size, in MB. L stays factorised."""
    family, solve = ENTRANTS[name]
    solve(family.make(0.02), 0)  # loads the libraries' code
    sizes = []
    for problem in map(family.make, SCALES):
        extra = peak_during(functools.partial(solve, problem, 0))[1]
        sizes += extra / 1e6, problem.x.nbytes / 1e6
    return sizes


@pytest.mark.parametrize("name", ENTRANTS)
def test_summary(figure, name):
    family, solve = ENTRANTS[name]
    errors, peers, *times = zip(*(measure(name, seed) for seed in range(family.seeds)))
    alone, dense, their_alone, their_dense = map(statistics.median, times)
    assert max(errors) <= family.accuracy
    assert their_alone < math.inf
    large = problem_of(family, SCALES[1])
    assert relative_error(solve(large, 0), large.truth) <= family.accuracy
    slowdown = statistics.median(growth(name, seed) for seed in range(family.seeds))
    extra, size, more, _ = in_fresh_process(memory, name)
    figure(
        f"| {name} | {dense:.2g} s | {max(errors):.0e} | {statistics.mode(filter(None, peers))} | "
        f"{their_dense / dense:.1f}× | {alone:.2g} s | {their_alone / alone:.1f}× | "
        f"{extra:.0f} MB, {size:.0f} MB | {slowdown:.1f}× | {more:.0f} MB |"
    )
