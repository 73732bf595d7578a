"""RTCUR on the paper's planted cubes. `paper` holds its settings; ζ starts at L's true peak."""

import itertools
import statistics

from bench import peers
from bench.experiments import Curve, Trace, timed
from bench.settings import PEERS, VARIANTS
from tests.problems import relative_error
from torch_trpca import RTCUR, RobustTucker
from torch_trpca.datasets import planted_tucker
from torch_trpca.kernels._statistics import max_abs


def _cube(size, rank, outlier_rate, seed=0):
    x, truth = planted_tucker((size,) * 3, rank, outlier_rate=outlier_rate, seed=seed)
    return x, truth, float(max_abs(truth.to_dense()[None]))


def phase_transition(size, ranks, outlier_rates, sampling_constants, trials, decay, success):
    """Each cell is the share of trials that succeeded."""
    for rank in ranks:
        rows = {}
        for rate, seed in itertools.product(outlier_rates, range(trials)):
            x, truth, top = _cube(size, rank, rate, seed)
            solvers = {}
            for name, variant in VARIANTS.items():
                options = {"seed": seed, **variant}
                for constant in sampling_constants:
                    paper = {"sampling_constant": constant, "threshold": top, "decay": decay}
                    solvers[name, constant] = RTCUR.as_published(rank, **options, **paper)
                solvers[name, "default"] = RTCUR(rank, **options)
            solvers["RobustTucker", "default"] = RobustTucker(rank, seed=seed)
            for key, solver in solvers.items():
                solved = relative_error(solver(x).low_rank, truth) <= success
                rows.setdefault(key, {}).setdefault(f"{rate:.0%}", []).append(solved)
        for (name, constant), cells in rows.items():
            shares = {rate: statistics.fmean(solved) for rate, solved in cells.items()}
            yield {"rank": rank, "solver": name, "sampling constant": constant, **shares}


def _entrants(x, truth, top, rank, paper):
    """Each solver, its input, and its error. IRCUR is RTCUR on the first unfolding."""

    def error(low_rank):
        same = low_rank.shape == truth.shape
        return relative_error(low_rank if same else low_rank.to_dense().view(x.shape), truth)

    for name, variant in VARIANTS.items():
        yield name, RTCUR.as_published(rank, threshold=top, **variant, **paper), x, error
    yield "RTCUR-FF, default", RTCUR(rank), x, error
    yield "RobustTucker", RobustTucker(rank), x, error
    ircur = RTCUR.as_published(rank, sampling="chidori", threshold=top, **paper)
    yield "IRCUR", ircur, x.flatten(1), error


def _aap(x, truth, rank):
    found, seconds = timed(peers.rpca, x.numpy(), rank, **PEERS["planted"]["rpca"])
    return seconds, relative_error(found, truth)


def runtime(sizes, rank, outlier_rate, trials, paper, largest_for_aap):
    """Medians over the trials. The matrix method AAP gets a single one."""
    for size in sizes:
        runs = {}
        for seed in range(trials):
            x, truth, top = _cube(size, rank, outlier_rate, seed)
            for name, solver, given, error in _entrants(x, truth, top, rank, paper):
                result, seconds = timed(solver, given)
                runs.setdefault(name, []).append((seconds, error(result.low_rank)))
        if size <= largest_for_aap:
            runs["AAP"] = [_aap(x, truth, rank)]
        for name, outcomes in runs.items():
            seconds, error = map(statistics.median, zip(*outcomes))
            yield {"dimension": size, "solver": name, "seconds": seconds, "error": error}


def convergence(size, rank, outlier_rate, paper):
    """AAP has no callback, so only its end is drawn."""
    x, truth, top = _cube(size, rank, outlier_rate)
    curves = {}
    for name, solver, given, error in _entrants(x, truth, top, rank, paper):
        solver(given)  # the first call loads code
        solver(given, callback=(trace := Trace(error)))
        curves[name] = Curve(trace.seconds, trace.errors)
    curves["AAP"] = Curve(*([value] for value in _aap(x, truth, rank)))
    for name, curve in curves.items():
        steps = None if name == "AAP" else len(curve.x)
        last = {"seconds": curve.x[-1], "error": curve.y[-1]}
        yield {"solver": name, "steps": steps, **last, "curve": curve}
