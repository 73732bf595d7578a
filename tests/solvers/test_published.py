"""What every paper's own form must do as the default form does. Gradients are in `engine/`."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.layers import PUBLISHED
from tests.problems import relative_error
from tests.verdicts import told
from torch_trpca import RTCUR


@pytest.fixture(params=PUBLISHED)
def layer(request):
    return PUBLISHED[request.param]


def dense(result):
    return result.low_rank.to_dense()


def test_a_batch_equals_its_members_solved_alone(layer, device):
    problems = [layer.problem(seed=seed, dtype=torch.float64) for seed in range(3)]
    members = [x * scale for (x, _, _), scale in zip(problems, (1e6, 1e-6, 1))]
    batch = torch.stack([*members, 0 * members[0]]).unflatten(0, (2, 2)).to(device)
    solver, options = layer.solver(2, tol=1e-3), problems[0][1]
    result = told(solver, batch, batch_dims=2, **options)
    for member, found, steps in zip(
        members, dense(result).flatten(0, 1), result.iterations.flatten()
    ):
        alone = told(solver, member, **options)
        assert relative_error(found, dense(alone)) < 1e-8
        assert steps == alone.iterations
    assert not dense(result)[1, 1].any()


@pytest.mark.parametrize("scale", [1e-20, 255, 1e20])
def test_the_unit_does_not_matter(layer, scale):
    x, options, _ = layer.problem()
    solver = layer.solver(2, tol=None, max_iter=3)
    assert (
        relative_error(dense(solver(x * scale, **options)) / scale, dense(solver(x, **options)))
        < 1e-3
    )


def test_constant_bytes_are_fitted(layer):
    x = torch.full((14, 13, 12), 7, dtype=torch.uint8)
    assert_close(dense(told(layer.solver(2), x)), x.float(), rtol=1e-2, atol=0)


def test_copies_keep_the_papers_form(layer):
    x, options, _ = layer.problem()
    solver = layer.solver(2, tol=None, max_iter=2)
    for form in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert ".as_published(rank=2," in repr(form)
        assert torch.equal(dense(form(x, **options)), dense(solver(x, **options)))


@pytest.mark.xdist_group("compile")
def test_one_graph_runs_the_papers_form(layer):
    torch.compiler.reset()
    x, options, _ = layer.problem()
    solver, x = layer.solver(2, tol=None, max_iter=2), x.requires_grad_()
    compiled = torch.compile(solver, fullgraph=True, backend="eager")
    found, expected = dense(compiled(x, **options)), dense(solver(x, **options))
    assert relative_error(found, expected) < 1e-5
    gradients = (torch.autograd.grad(part.square().sum(), x)[0] for part in (found, expected))
    assert relative_error(*gradients) < 1e-4


def test_options_are_the_class_own():
    solver = RTCUR.as_published(3, decay=0.8, sampling_constant=None, tol=None)
    assert type(solver) is RTCUR
    assert (solver.decay, solver.sampling_constant, solver.tol) == (0.8, 3, None)
    with pytest.raises(ValueError, match="decay"):
        RTCUR.as_published(3, decay=2)
    with pytest.raises(TypeError, match="gamma"):
        RTCUR.as_published(3, gamma=0.7)
