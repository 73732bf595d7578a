"""How often the solvers are right, and whether they know: the sweeps in `configs/bench/`."""

import itertools

import numpy as np
import pytest

from bench.settings import VARIANTS, config
from tests import problems
from tests.problems import random_mask, relative_error
from torch_trpca import RTCUR, decompose
from torch_trpca.datasets import planted_tucker

pytestmark = pytest.mark.filterwarnings("ignore::torch_trpca.ConvergenceWarning")
HARD = config("hard_problems")


def tally(figure, title, outcomes):
    """Describe the runs, and insist that no wrong result said converged."""
    right = [said for error, said, _ in outcomes if error < 1e-4]
    wrong = [run for run in outcomes if run[0] > 1e-2]
    silent = [f"{error:.1e} (uncertainty {own:.1e})" for error, said, own in wrong if said]
    figure(
        f"{title}: {len(outcomes)} runs; {len(right)} under 1e-4, of which {sum(right)} converged; "
        f"{len(wrong)} over 1e-2, of which converged: {silent}; worst {max(outcomes)[0]:.1e}"
    )
    assert not silent


def outcome(result, truth):
    return relative_error(result.low_rank, truth), result.converged, result.uncertainty


def test_phase_boundary(figure):
    sweep, outcomes = config("phase_boundary"), []
    for seed, (rank, rate) in enumerate(itertools.product(sweep["ranks"], sweep["outlier_rates"])):
        x, truth = planted_tucker(sweep["shape"], rank, outlier_rate=rate, seed=seed)
        for constant, sampling, resample in itertools.product(
            [None, *sweep["sampling_constants"]], ("fiber", "chidori"), (False, True)
        ):
            options = {"sampling": sampling, "resample": resample, "sampling_constant": constant}
            result = RTCUR(rank, seed=seed, **options)(x)
            outcomes.append(outcome(result, truth))
    tally(figure, "RTCUR across its phase boundary", outcomes)


@pytest.mark.parametrize("name", HARD["cases"])
def test_hard_problems(figure, name):
    options = dict(HARD["cases"][name])
    make = getattr(problems, options.pop("generator", "planted_tucker"))
    missing, outcomes = options.pop("missing", 0), []
    for rank, seed in itertools.product(HARD["ranks"], range(options.pop("seeds", HARD["seeds"]))):
        x, truth = make(HARD["shape"], rank, seed=seed, **options)
        result = decompose(x, rank, mask=random_mask(x.shape, missing, seed) if missing else None)
        outcomes.append(outcome(result, truth))
    tally(figure, f"decompose, {name}", outcomes)


@pytest.mark.parametrize("name", ["decompose", "decompose, no rank", "RTCUR"])
def test_past_the_point_of_recovery(figure, name):
    outcomes = []
    for seed in range(100, 200):
        rank, rate = 2 + seed % 4, np.random.default_rng(seed).uniform(0.85, 0.95)
        x, truth = planted_tucker(
            ((60, 100, 140)[seed % 3],) * 3, rank, outlier_rate=rate, seed=seed
        )
        result = RTCUR(rank)(x) if name == "RTCUR" else decompose(x, None if "no" in name else rank)
        outcomes.append(outcome(result, truth))
    tally(figure, f"{name}, 85 to 95% outliers", outcomes)


def test_dense_noise(figure):
    rows = []
    for rank, seed in itertools.product(HARD["ranks"], range(HARD["seeds"])):
        x, truth = planted_tucker(HARD["shape"], rank, seed=seed)
        dense = truth.to_dense()
        clean, deviation = x == dense, HARD["noise"] * float(dense.std())
        x.numpy()[:] += deviation * np.random.default_rng(seed).standard_normal(x.shape, np.float32)
        result = decompose(x, rank)
        assert result.converged
        misplaced = (result.split(x)[1].ne(0) & clean).count_nonzero() / clean.count_nonzero()
        miss = abs(result.noise_scale / deviation - 1)
        rows.append((relative_error(result.low_rank, truth), miss, float(misplaced)))
    error, miss, misplaced = np.max(rows, 0)
    figure(
        f"decompose, noise, worst: error {error:.1e}, scale off {miss:.1%}, "
        f"clean entries in S {misplaced:.2%}"
    )


@pytest.mark.parametrize("noise", [0, HARD["noise"]])
def test_rank_estimation(figure, noise):
    found = [
        decompose(planted_tucker(HARD["shape"], rank, noise=noise, seed=seed).x).low_rank.rank
        == tuple(rank)
        for rank, seed in itertools.product(HARD["estimated_ranks"], range(HARD["seeds"]))
    ]
    figure(f"rank=None at noise {noise}: right in {sum(found)} of {len(found)}")


@pytest.mark.parametrize("constant", [3, 6])
@pytest.mark.parametrize("variant", VARIANTS)
def test_published_rtcur(figure, variant, constant):
    solver = RTCUR.as_published(3, sampling_constant=constant, **VARIANTS[variant])
    problems = (planted_tucker((120, 100, 80), 3, seed=seed) for seed in range(10))
    outcomes = [outcome(solver(x), truth) for x, truth in problems]
    tally(figure, f"published {variant}, constant {constant}", outcomes)
