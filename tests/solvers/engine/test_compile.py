"""Inductor is slow to compile, so `make test` gives it one solver of each family."""

import pytest
import torch
import torch._inductor.config
from torch._dynamo.testing import CompileCounter
from torch._dynamo.utils import counters

from tests.layers import LAYERS
from tests.problems import random_stream, relative_error, sensed
from torch_trpca import ISTHT, ORLTM, RTCUR, ConvergenceWarning, decompose

pytestmark = pytest.mark.xdist_group("compile")  # each process would warm the compiler up again


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    counters.clear()
    with torch._inductor.config.patch({"cpp.vec_isa_ok": True}):  # skips some trial builds
        yield


def graphs():
    return counters["stats"]["unique_graphs"]


ALWAYS_INDUCTOR = ("RTCUR-RC", "AWRTRD", "ISTHT")
OTHERS = [name for name in LAYERS if name not in ALWAYS_INDUCTOR]


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "inductor") for name in ALWAYS_INDUCTOR),
        *((name, "aot_eager") for name in OTHERS if name != "RTCUR-FF"),
        *(pytest.param(name, "inductor", marks=pytest.mark.slow) for name in OTHERS),
    ],
)
def test_one_graph_forward_and_backward_equals_eager(name, backend, device):
    solver = LAYERS[name].solver(2, tol=None, max_iter=4)
    compiled = torch.compile(solver, fullgraph=True, backend=backend)

    def run(solver, seed):
        x, options, _ = LAYERS[name].problem(seed=seed, noise=0.02)
        x = x.to(device).requires_grad_()
        result = solver(x, **options)
        low_rank = result.low_rank.to_dense()
        assert result.iterations == len(result.history) == 4
        return low_rank, *(torch.autograd.grad(low_rank.square().sum(), x) if seed < 2 else ())

    (low_rank, gradient), expected = run(compiled, 0), run(solver, 0)
    assert relative_error(low_rank, expected[0]) < 1e-4
    assert relative_error(gradient, expected[1]) < 1e-2
    first = graphs()
    assert first == 1
    assert not counters["graph_break"]
    for seed in range(1, 11):
        run(compiled, seed)
    assert graphs() == first


def test_with_a_tolerance_nothing_is_compiled_again_and_failures_still_warn():
    counter = CompileCounter()
    compiled = torch.compile(RTCUR(2), backend=counter)
    counts = set()
    for seed in range(11):
        x, _, truth = LAYERS["RTCUR-FF"].problem((30, 30, 30), seed=seed)
        assert relative_error(compiled(x).low_rank, truth) < 1e-4
        counts.add(counter.frame_count)
    assert len(counts) == 1
    assert counter.op_count == 0  # no step is traced
    with pytest.warns(ConvergenceWarning):
        compiled(torch.randn(30, 30, 30, generator=torch.Generator().manual_seed(0)))


@pytest.mark.parametrize("name", ["RTCUR-FF", "AWRTRD", "ISTHT"])
def test_split_and_parameters_are_captured_at_any_batch_size(name):
    solver = LAYERS[name].solver(2, tol=None, max_iter=3, learnable=True)
    x, options, _ = LAYERS[name].problem(noise=0.02)

    def loss(x):
        return solver(x, batch_dims=1, **options).split(x)[0].square().mean()

    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    for size in (2, 3):
        batch = torch.stack([x * k for k in range(1, size + 1)])
        found, expected = (
            torch.autograd.grad(f(batch), solver.parameters()) for f in (compiled, loss)
        )
        assert relative_error(torch.cat(found), torch.cat(expected)) < 1e-3


@pytest.mark.parametrize(
    ("name", "backend", "how"),
    [
        ("ShrinkageTucker", "inductor", "automatic"),
        ("RTCUR-FF", "aot_eager", "dynamic"),
        ("AWRTRD", "aot_eager", "marked"),
        *(
            pytest.param(n, "inductor", "automatic", marks=pytest.mark.slow)
            for n in ("RobustTucker", "RTCUR-FF", "SAWRTRD", "TNN")
        ),
    ],
)
def test_one_graph_serves_every_batch_size(name, backend, how, device):
    x, options, _ = LAYERS[name].problem(noise=0.02)
    solver = LAYERS[name].solver(2, tol=None, max_iter=3, learnable=True, gradient="detached")
    solver, options = solver.to(device), {key: mask.to(device) for key, mask in options.items()}

    def low_rank(batch):
        return solver(batch, batch_dims=1, **options).low_rank.to_dense()

    dynamic = True if how == "dynamic" else None
    compiled = torch.compile(low_rank, fullgraph=True, backend=backend, dynamic=dynamic)
    for size in range(2, 14):
        batch = torch.stack([x * (1 + k) for k in range(size)]).to(device).requires_grad_()
        if how == "marked":
            torch._dynamo.mark_dynamic(batch, 0)
        inputs = [batch, *solver.parameters()]
        found = torch.autograd.grad(compiled(batch).square().sum(), inputs)
    expected = torch.autograd.grad(low_rank(batch).square().sum(), inputs)
    assert max(map(relative_error, found, expected)) < 1e-2
    assert graphs() == (2 if how == "automatic" else 1)
    incoming = torch.ones_like(batch)
    incoming[1, 2, 3, 4] = torch.inf
    (gradient,) = torch.autograd.grad(compiled(batch), batch, incoming)
    assert gradient.flatten(1).isfinite().all(1).tolist() == [k != 1 for k in range(13)]


def test_a_solver_can_be_made_inside_a_compiled_function_without_a_warning():
    x, _, truth = LAYERS["RTCUR-FF"].problem((30, 30, 30))
    compiled = torch.compile(lambda x: decompose(x, 2).split(x)[0], backend="eager")
    assert relative_error(compiled(x), truth) < 1e-4


def test_a_changed_setting_a_bad_input_and_an_operator():
    solver = ISTHT(1, tol=None, max_iter=2)
    compiled = torch.compile(solver, backend="eager")
    y, operator, truth = sensed(1, shape=(6, 5, 3), share=0.9)
    assert compiled(y, operator=operator).iterations == 2
    solver.max_iter = 60
    assert relative_error(compiled(y, operator=operator).low_rank, truth) < 1e-4
    assert not counters["graph_break"]
    assert compiled(y * torch.nan, operator=operator).low_rank.to_dense().isnan().all()
    with pytest.raises(ValueError, match="three modes"):
        compiled(torch.ones(4, 4))


def test_a_stream_learns_outside_the_graph_and_separates_inside_it():
    x, truth = random_stream(60, (8, 8))
    model = ORLTM(3, warmup=50)
    torch.compile(model, backend="eager")(x[:50])
    counters.clear()
    chunk = x[50:].requires_grad_()
    low_rank, _ = torch.compile(model.eval(), fullgraph=True, backend="eager")(chunk)
    assert graphs() == 1
    assert relative_error(low_rank, truth[50:]) < 0.05
    found, expected = (
        torch.autograd.grad(p.square().sum(), chunk)[0] for p in (low_rank, model(chunk)[0])
    )
    assert relative_error(found, expected) < 1e-3
