"""`RobustCP` beside TensorLy's CP solvers."""

import statistics
import time
from functools import partial

import numpy as np
import pytest
import torch
from tensorly import cp_to_tensor
from tensorly.decomposition import non_negative_parafac_hals, parafac

from bench.peers import tensorly
from bench.timing import medians
from tests.components import amino, least_correlation, match, mixture
from tests.problems import relative_error
from tests.real_data import DATA
from torch_trpca import CPTensor, RobustCP

pytestmark = pytest.mark.filterwarnings("ignore")

SEEDS = range(5000, 5200)  # the defaults were developed on others
QUICK = {"mu_init": 1e-3, "learning_rate": 1.3, "n_iter_max": 34, "normalise": True}


def _ours(problem, rank):
    result = RobustCP(rank, nonnegative=problem.nonnegative)(problem.x, mask=problem.mask)
    return result.low_rank.factors, result.converged


def _tensorly(problem, clean_first=False):
    x = problem.x.double().numpy()
    mask = None if problem.mask is None else problem.mask.double().numpy()
    x = x if mask is None else x * mask
    if clean_first:  # the factor is the best of 0.5 to 12 on other seeds
        weight = 4 * x.ndim / (x.size / min(x.shape)) ** 0.5
        x, mask = tensorly(x, mask, reg_E=weight, **QUICK), None
    return parafac(x, problem.truth.rank, mask=mask, random_state=0, linesearch=True)[1], True


ENTRANTS = {
    "RobustCP": lambda problem: _ours(problem, problem.truth.rank),
    "RobustCP, no rank": lambda problem: _ours(problem, None),
    "parafac": _tensorly,
    "robust_pca, then parafac": partial(_tensorly, clean_first=True),
}


@pytest.mark.parametrize("name", ENTRANTS)
def test_mixtures(figure, name):
    runs = []
    for problem in map(mixture, SEEDS):
        start = time.perf_counter()
        factors, converged = ENTRANTS[name](problem)
        taken = time.perf_counter() - start
        runs.append((match(factors, problem.truth.factors), converged, taken))
    matches, converged, times = map(np.array, zip(*runs))
    right = matches >= 0.99
    figure(
        f"{name}: {right.sum()} of {len(runs)} right, {(~right & converged).sum()} wrong in "
        f"silence, {(right & ~converged).sum()} doubted; median match {np.median(matches):.4f} "
        f"in {statistics.median(times):.2f} s"
    )


@pytest.mark.parametrize("scatter", [False, True])
def test_concentrations(figure, real_data, scatter):
    x, truth = amino(scatter, SEEDS[0])
    found = [RobustCP(rank, nonnegative=True)(x).low_rank.factors[0] for rank in (3, None)]
    found.append(non_negative_parafac_hals(x, 3, random_state=0)[1][0])
    ours, estimated, theirs = (least_correlation(own, truth) for own in found)
    figure(
        f"amino{' with scatter' * scatter}: {ours:.4f}; {estimated:.4f} at an estimated rank of "
        f"{found[1].shape[1]}; TensorLy {theirs:.4f}"
    )


def _sugar():
    """Without the emissions that have gaps, since TensorLy's solver takes none."""
    x = np.load(DATA / "cubes" / "sugar.npz")["x"]
    return x[:, ~np.isnan(x).any((0, 2))]


def _planted(noise):
    factors = torch.rand(3, 200, 5, generator=torch.Generator().manual_seed(SEEDS[0]))
    x = CPTensor(torch.ones(5), list(factors)).to_dense().numpy()
    return x + noise * x.std() * np.random.default_rng(0).standard_normal(x.shape, np.float32)


CUBES = {"amino": (lambda: amino(False)[0], 3), "sugar": (_sugar, 4)}
CUBES |= {f"200³, noise {noise}": (partial(_planted, noise), 5) for noise in (0, 0.01)}


@pytest.mark.parametrize("name", CUBES)
def test_speed(figure, real_data, name):
    """TensorLy gets just the sweeps to come within 1% of our misfit, or stops by its own rule."""
    make, rank = CUBES[name]
    x, solver = np.ascontiguousarray(make()), RobustCP(rank, nonnegative=True)
    misfit = relative_error((result := solver(x)).low_rank, x)
    hals = partial(non_negative_parafac_hals, x, rank, init="random", random_state=0)
    for sweeps in (2, 3, 4, 5, 7, 10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 300):
        equal = partial(hals, n_iter_max=sweeps, tol=0)
        if relative_error(cp_to_tensor(equal()), x) <= 1.01 * misfit:
            break
    ours, *peers = medians(lambda: solver(x), equal, hals, rounds=3)
    reached = [relative_error(cp_to_tensor(peer()), x) for peer in (equal, hals)]
    figure(
        f"{name}: misfit {misfit:.3g} in {ours:.2f} s, converged {result.converged}; TensorLy "
        f"{reached[0]:.3g} after {sweeps} sweeps, {peers[0] / ours:.2g}x; by its own rule "
        f"{reached[1]:.3g}, {peers[1] / ours:.2g}x"
    )
