"""Solvers that users derive from ours."""

import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.problems import relative_error
from torch_trpca import ORLTM, RTCUR, ConvergenceWarning, TuckerTensor, hosvd
from torch_trpca.datasets import planted_tucker
from torch_trpca.solvers._engine.loop import Fit
from torch_trpca.solvers._engine.solver import Solver
from torch_trpca.solvers._verdict.audit import audit

pytestmark = pytest.mark.xdist_group("compile")
X, TRUTH = planted_tucker((20, 18, 16), 2, outlier_rate=0)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Hosvd(Solver):
    def __init__(self, rank, tol=1e-5):
        super().__init__(tol, max_iter=1, seed=0, learnable=False)
        self.rank = rank

    def _fit(self, source, run):
        low_rank = hosvd(source.whole()[0][0], self.rank)
        return Fit(low_rank, audit(source, low_rank, 100, self.seed, run.tol))


class Scaled(RTCUR):
    def __init__(self, scale):
        super().__init__(2, tol=None, max_iter=3)
        self.scale = scale

    def _fit(self, source, run):
        low_rank, verdict = super()._fit(source, run)
        return Fit(TuckerTensor(low_rank.core * self.scale, low_rank.factors), verdict)


class Wrapped(RTCUR):
    def forward(self, x):
        return super().forward(x).low_rank.to_dense()


def compiled(solver, **options):
    return torch.compile(solver, **{"fullgraph": True, "backend": "eager", **options})


def test_a_solver_of_ones_own_solves_warns_and_pickles():
    solver = pickle.loads(pickle.dumps(Hosvd(2)))
    result = solver(X)
    assert relative_error(result.low_rank, TRUTH) < 1e-5
    assert (result.converged, result.iterations, result.history.shape) == (True, 0, (0,))
    assert repr(solver).startswith("Hosvd(tol=1e-05")
    with pytest.warns(ConvergenceWarning, match="Hosvd did not converge"):
        Hosvd(1)(X)


def test_a_solver_of_ones_own_compiles_and_follows_its_own_settings():
    solver = Hosvd(1, tol=None)
    run = compiled(solver)
    assert run(X).low_rank.rank == (1, 1, 1)
    solver.rank = 2
    assert relative_error(run(X).low_rank, TRUTH) < 1e-5


def test_the_compiler_runs_an_overridden_fit_forward_and_backward():
    x, solver = X.clone().requires_grad_(), Scaled(2.0)
    (expected,) = torch.autograd.grad(solver(x).low_rank.to_dense().square().sum(), x)
    found = compiled(solver)(x).low_rank.to_dense()
    solver.scale = 5.0  # too late for this pass
    assert relative_error(found, 2 * X) < 1e-4
    assert relative_error(torch.autograd.grad(found.square().sum(), x)[0], expected) < 1e-3
    assert relative_error(compiled(solver)(X).low_rank, 5 * X) < 1e-4
    assert relative_error(compiled(Scaled(torch.tensor(3.0)))(X).low_rank, 3 * X) < 1e-4


@pytest.mark.parametrize("compiles", [False, True])
@pytest.mark.parametrize("x", [X, X.clone().requires_grad_()], ids=["constant", "variable"])
def test_a_subclass_own_parameter_gets_its_gradient(x, compiles):
    solver = Scaled(nn.Parameter(torch.tensor(2.0)))
    run = compiled(solver, fullgraph=False) if compiles else solver
    (run(x).low_rank.to_dense() * X).sum().backward()
    assert_close(solver.scale.grad, X.square().sum(), rtol=1e-3, atol=0)


def test_a_subclass_that_only_wraps_the_call_can_be_made_inside_one_graph():
    run = compiled(lambda x: Wrapped(2, tol=None, max_iter=3)(x))
    assert relative_error(run(X), TRUTH) < 1e-4


def test_a_stream_with_a_constructor_of_its_own_has_a_repr():
    class Small(ORLTM):
        def __init__(self, **options):
            super().__init__(2, **options)

    assert repr(Small(seed=4)).startswith("Small(rank=2,")
