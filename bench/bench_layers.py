"""Solvers in training loops: compiling, batching, backward memory and learning."""

import pytest
import torch

from bench.memory import in_fresh_process, peak_during
from bench.timing import medians, seconds
from tests.layers import LAYERS, Layer, errors, planted_batch, train_schedule, train_upstream
from torch_trpca import RTCUR, SAWRTRD
from torch_trpca.datasets import planted_ring

CASES = LAYERS | {
    "RTCUR-FC": Layer(lambda rank, **options: RTCUR(rank, sampling="chidori", **options)),
    "SAWRTRD": Layer(SAWRTRD, planted_ring),
}


@pytest.fixture(autouse=True)
def cold_compiler(tmp_path, monkeypatch):
    torch.compiler.reset()
    with torch._inductor.config.patch(fx_graph_cache=False):
        monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
        yield


def _batch(name, device):
    problems = [CASES[name].problem((32,) * 3, seed=seed) for seed in range(32)]
    return torch.stack([p[0] for p in problems]).to(device), problems[0][1]


@pytest.mark.parametrize("name", CASES)
def test_a_batch(figure, name, device):
    (x, options), solver = _batch(name, device), CASES[name].solver(2, tol=None, max_iter=10)
    compiled = torch.compile(solver, fullgraph=True)
    calls = [lambda f=f: f(x, batch_dims=1, **options).low_rank for f in (solver, compiled)]
    first = seconds(calls[1])
    eager, fused = medians(*calls, rounds=3 if name == "TNN" else 7)
    loop = seconds(lambda: [solver(member, **options) for member in x])
    figure(
        f"{name} {device}, 32 × 32³: compiles in {first:.0f} s; eager {eager:.2f} s; compiled "
        f"{eager / fused:.2f}x; eager is {loop / eager:.1f}x a loop"
    )


@pytest.mark.parametrize("name", CASES)
def test_the_backward_pass(figure, name, device):
    """In forward passes that need no gradient. Recording the steps counts toward it."""
    (x, options), costs = _batch(name, device), []
    for gradient in ("exact", "detached"):
        solver = CASES[name].solver(2, tol=None, max_iter=10, gradient=gradient)

        def loss(x, solver=solver):
            return solver(x, batch_dims=1, **options).low_rank.to_dense().square().sum()

        forward, both = medians(
            lambda: loss(x), lambda: loss(x.detach().requires_grad_()).backward()
        )
        costs.append(f"{gradient} {both / forward - 1:.2f}")
    figure(f"{name} {device}: backward, in forward passes: {', '.join(costs)}")


def _backward_memory(name, steps, device):
    def train(shape, steps):
        x, options, _ = CASES[name].problem(shape, noise=0.01)
        x, solver = x.to(device).requires_grad_(), CASES[name].solver(2, tol=None, max_iter=steps)
        return lambda: solver(x, **options).low_rank.to_dense().square().sum().backward()

    train((14, 13, 12), 3)()  # loads the libraries' code
    work = train((96, 96, 32) if name in ("ISTHT", "TNN") else (80,) * 3, steps)
    if device.type == "cpu":
        return peak_during(work)[1]
    torch.cuda.reset_peak_memory_stats()
    work()
    return torch.cuda.max_memory_allocated()


@pytest.mark.parametrize("name", LAYERS)
def test_backward_memory(figure, name, device):
    few, many = (in_fresh_process(_backward_memory, name, steps, device) for steps in (10, 100))
    figure(f"{name} {device}: {few / 1e6:.0f} MB at 10 steps, {many / few:.2f} times that at 100")


def test_learning(figure):
    solver, fresh = RTCUR(2, tol=None, max_iter=8, learnable=True), planted_batch(32, 9999)
    with torch.no_grad():
        before, default = (
            errors(s, *fresh).mean() for s in (solver, RTCUR(2, tol=None, max_iter=8))
        )
    taken = seconds(lambda: train_schedule(solver, 100))
    figure(
        f"eight steps of RTCUR: {before:.1e} untrained, {errors(solver, *fresh).mean().item():.1e} "
        f"after {taken:.0f} s; the default schedule has {default:.1e}"
    )
    for name in ("ISTHT", "SAWRTRD"):
        figure(
            "upstream of {}: loss {:.3f} to {:.3f}".format(name, *train_upstream(LAYERS[name], 30))
        )
