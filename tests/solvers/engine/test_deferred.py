"""With `tol=None`, the verdict waits until it is read."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_trpca as trpca
from tests.layers import LAYERS, PUBLISHED
from torch_trpca.solvers._engine import deferred
from torch_trpca.solvers._engine.solver import Solver

CASES = LAYERS | PUBLISHED


@pytest.fixture
def verdicts(monkeypatch):
    """Notes each one that is completed."""
    from torch_trpca.solvers._engine.loop import Run

    found, completed = [], Run.completed
    monkeypatch.setattr(Run, "completed", lambda *a: found.append(1) or completed(*a))
    return found


@pytest.mark.parametrize("name", CASES)
def test_it_is_reached_once_and_is_what_it_would_have_been_at_once(name, verdicts, monkeypatch):
    x, options, _ = CASES[name].problem(noise=0.02)
    if "mask" in options:
        options["mask"][3] = False
    x, solver = (
        torch.stack([x, 5 * x]).requires_grad_(),
        CASES[name].solver(2, tol=None, max_iter=9),
    )
    result = solver(x, batch_dims=1, **options)
    result.low_rank.to_dense().sum().backward()
    assert not verdicts
    found = result._verdict
    result.split(x)
    assert len(verdicts) == 1
    monkeypatch.setattr(Solver, "_can_defer", lambda *_: False)
    expected = solver(x.detach(), batch_dims=1, **options)._verdict
    assert_close(found[:7], expected[:7], rtol=0.05, atol=0)


def test_what_is_changed_meanwhile_does_not_reach_it():
    x, options, _ = LAYERS["ShrinkageTucker"].problem(noise=0.02)
    solver = trpca.ShrinkageTucker(tol=None, max_iter=8, learnable=True)
    expected, result = solver(x, **options).noise_scale, solver(x, **options)
    with torch.no_grad():
        for tensor in (x, options["mask"], solver.log_level, result.low_rank.core):
            tensor.fill_(1)
    solver.max_iter = 1
    assert result.noise_scale == expected


def test_the_data_is_let_go_and_never_stored(tmp_path):
    x = LAYERS["RTCUR-FF"].problem((40, 40, 40))[0]
    solver = trpca.RobustTucker(2, tol=None, max_iter=12)
    result = solver(x)
    held = weakref.ref(result._judgement.tensors[0])
    assert result.converged
    gc.collect()
    assert held() is None
    trpca.save(solver(x), tmp_path / "result")
    stored = pickle.dumps(solver(x))
    assert len(stored) < x.nbytes / 10
    for other in (trpca.load(tmp_path / "result"), pickle.loads(stored), copy.deepcopy(solver(x))):
        assert (other.converged, other.noise_scale) == (True, result.noise_scale)


def test_a_large_tensor_that_is_only_sampled_is_not_copied(verdicts, monkeypatch):
    x = LAYERS["RTCUR-FF"].problem()[0]
    monkeypatch.setattr(deferred, "_MOST_COPIED", x.numel() - 1)
    trpca.ShrinkageTucker(tol=None, max_iter=2)(x.numpy())
    assert not verdicts
    trpca.RTCUR(2, tol=None, max_iter=2)(x)
    assert verdicts


def test_a_setting_of_any_type_may_be_assigned():
    solver = trpca.RTCUR(2, tol=None)
    solver.max_iter = np.int64(30)
    assert solver(LAYERS["RTCUR-FF"].problem((30, 30, 30))[0]).converged


@pytest.mark.xdist_group("compile")
def test_a_compiled_graph_judges_only_if_asked(verdicts):
    torch.compiler.reset()
    x = torch.stack([LAYERS["RTCUR-FF"].problem((30, 30, 30))[0]] * 2)
    x[1] = torch.randn(x[1].shape, generator=torch.Generator().manual_seed(0))
    solver, options = (
        trpca.RobustTucker(2, tol=None, max_iter=12),
        {"fullgraph": True, "backend": "eager"},
    )
    result = torch.compile(solver, **options)(x, batch_dims=1)
    assert not verdicts
    assert result.converged.tolist() == [True, False]
    inside = torch.compile(lambda x: solver(x, batch_dims=1).converged, **options)
    assert inside(x).tolist() == [True, False]
    from_outside = torch.compile(lambda result: result.split(x)[1], **options)
    assert_close(from_outside(solver(x, batch_dims=1)), result.split(x)[1])
