"""Speed and memory on the RTCUR paper's planted problem. Every entrant must reach 1e-4."""

import functools
import math
import sys
import time

import pytest

from bench import paper_rtcur, peers
from bench.memory import extra_memory
from bench.settings import PEERS, VARIANTS, combinations
from tests.problems import relative_error
from torch_trpca import RTCUR, RobustTucker
from torch_trpca.datasets import planted_tucker

ACCURACY = 1e-4
SOLVERS = {"RTCUR-FF": RTCUR(3), "RobustTucker": RobustTucker(3), "no rank": RobustTucker()}


@functools.lru_cache(maxsize=1)
def cube(size, rank=3, outlier_rate=0.2):
    return planted_tucker((size,) * 3, rank, outlier_rate=outlier_rate)


@pytest.fixture
def enter(race):
    def enter(title, entrant, problem, function, **options):
        error = functools.partial(relative_error, truth=problem.low_rank)
        assert race(title, entrant, function, error, **options) <= ACCURACY

    return enter


@pytest.mark.parametrize("size", [100, 300])
@pytest.mark.parametrize("name", SOLVERS)
def test_dense_low_rank(enter, name, size, device):
    x, solver = cube(size).x.to(device), SOLVERS[name]
    title, entrant = f"{size}³, dense L", name
    enter(title, entrant, cube(size), lambda: solver(x).low_rank.to_dense(), rounds=31)


@pytest.mark.parametrize("name", ["tensorly", "tensorly-tuned"])
def test_tensorly(enter, name):
    solve = functools.partial(peers.tensorly, cube(100).x.numpy(), **PEERS["planted"][name])
    enter("100³, dense L", name, cube(100), solve, peer=True)


def test_rpca(enter):
    solve = functools.partial(peers.rpca, cube(300).x.numpy(), 3, **PEERS["planted"]["rpca"])
    enter("300³, dense L", "rpca", cube(300), solve, peer=True)


def tuned_transcription(problem, sampling, resample):
    """The fastest settings of the grid that are accurate enough, given L's true peak."""
    peak = float(problem.low_rank.to_dense().abs().max())
    timed = []
    for settings in combinations(PEERS["planted"]["numpy"]):
        if any(s < math.inf and f.keywords["upsilon"] < settings["upsilon"] for s, f in timed):
            break  # a larger sample is only slower
        solve = functools.partial(
            paper_rtcur.rtcur,
            problem.x.numpy(),
            problem.low_rank.rank,
            chidori=sampling == "chidori",
            resample=resample,
            zeta=peak,
            **settings,
        )
        start = time.perf_counter()
        found = solve().to_dense()
        seconds = time.perf_counter() - start
        accurate = relative_error(found, problem.low_rank) <= ACCURACY
        timed.append((seconds if accurate else math.inf, solve))
    return min(timed, key=lambda pair: pair[0])[1]


@pytest.mark.parametrize("who", ["numpy", "ours"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_against_the_transcription(enter, figure, variant, who, device):
    problem, solver = cube(300), RTCUR(3, **VARIANTS[variant])
    if who == "numpy":
        tuned = tuned_transcription(problem, **VARIANTS[variant])
        figure(f"NumPy {variant} ran with {tuned.keywords}")
        solve = lambda: tuned().to_dense()  # noqa: E731
    else:
        x = problem.x.to(device)
        solve = lambda: solver(x).low_rank.to_dense()  # noqa: E731
    enter(f"300³, dense L, {variant}", who, problem, solve, rounds=7, peer=who == "numpy")


@pytest.mark.parametrize(
    "solver", [RTCUR(5, sampling="chidori"), RobustTucker(5)], ids=["fc", "tucker"]
)
def test_many_outliers(enter, solver, device):
    problem, peer = cube(300, 5, 0.6), isinstance(solver, RTCUR)
    name = "RTCUR-FC" if peer else "RobustTucker"
    title = "300³, rank 5, 60% outliers"
    x = problem.x.to(device)
    enter(title, name, problem, lambda: solver(x).low_rank, rounds=9, peer=peer)


@pytest.mark.parametrize("size", [300, 1000])
def test_growth(enter, size):
    problem, solver = cube(size), RTCUR(3)
    solve = lambda: solver(problem.x).low_rank  # noqa: E731
    enter("RTCUR-FF, solve only", f"{size}³", problem, solve, rounds=15, peer=size == 1000)


@pytest.mark.parametrize("who", ["two clones", "solve and split"])
def test_split(race, who):
    (x, truth), peer = cube(500), who == "two clones"
    work = (lambda: (x.clone(), x.clone())) if peer else (lambda: RTCUR(3)(x).split(x))
    error = lambda parts: relative_error(parts[0][:20], truth[:20])  # noqa: E731
    assert race("500³", who, work, error, rounds=5, peer=peer) <= ACCURACY or peer


@pytest.mark.filterwarnings("ignore::torch_trpca.ConvergenceWarning")
@pytest.mark.parametrize("rank", [3, None])
@pytest.mark.parametrize("shape", [(100_000, 4, 3), (400, 50, 1200)], ids=str)
def test_lopsided_shapes(race, shape, rank):
    x, truth = planted_tucker(shape, 3)
    error = lambda result: relative_error(result.low_rank, truth)  # noqa: E731
    race(f"RobustTucker, {shape}", f"rank={rank}", lambda: RobustTucker(rank)(x), error, rounds=3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("RTCUR-FF", (1000,) * 3),
        ("RobustTucker", (1000,) * 3),
        ("RobustTucker", (400, 50, 1200)),
        ("RobustTucker", (100_000, 4, 3)),
    ],
    ids=str,
)
def test_memory(figure, name, shape):
    cube.cache_clear()
    figure(f"extra memory, {name} on {shape}: {extra_memory(SOLVERS[name], shape)}")
