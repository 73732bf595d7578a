"""Solvers in training loops: compiling, batching, backward memory and learning."""

import statistics
import time

import pytest
import torch

from bench.memory import in_fresh_process, peak_during
from tests.layers import LAYERS, Layer, errors, planted_batch, train_schedule, train_upstream
from torch_trpca import RTCUR, SAWRTRD
from torch_trpca.datasets import planted_ring

CASES = LAYERS | {
    "RTCUR-FC": Layer(lambda rank, **options: RTCUR(rank, sampling="chidori", **options)),
    "SAWRTRD": Layer(SAWRTRD, planted_ring),
}


def seconds(function):
    start = time.perf_counter()
    function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def medians(*functions, rounds=5):
    """The functions take turns, so that a busy spell slows them all."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times)]


@pytest.fixture(autouse=True)
def cold_compiler(tmp_path, monkeypatch):
    torch.compiler.reset()
    with torch._inductor.config.patch(fx_graph_cache=False):
        monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
        yield


@pytest.mark.parametrize("name", [name for name in CASES if name != "RTCUR-RC"])
def test_a_batch(figure, name, device):
    problems = [CASES[name].problem((32,) * 3, seed=seed) for seed in range(32)]
    x, options = torch.stack([p[0] for p in problems]).to(device), problems[0][1]
    solver = CASES[name].solver(2, tol=None, max_iter=10)
    compiled = torch.compile(solver, fullgraph=True)
    calls = [lambda f=f: f(x, batch_dims=1, **options).low_rank for f in (solver, compiled)]
    first = seconds(calls[1])
    eager, fused = medians(*calls, rounds=3 if name == "TNN" else 7)
    loop = seconds(lambda: [solver(member, **options) for member in x])
    leaf = x.clone().requires_grad_()
    loss = solver(leaf, batch_dims=1, **options).low_rank.to_dense().square().sum()
    figure(
        f"{name} {device}, 32 × 32³: compiles in {first:.0f} s; eager {eager:.2f} s; compiled "
        f"{eager / fused:.2f}x; eager is {loop / eager:.1f}x a loop; backward takes "
        f"{seconds(loss.backward) / eager:.1f} forwards"
    )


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
