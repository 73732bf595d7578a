"""Choosing a back end, and threads."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_trpca as trpca
from tests.kernels.backends import needs_native
from torch_trpca.kernels import _backends
from torch_trpca.kernels._backends import backend_in_use
from torch_trpca.kernels._native import builds


@pytest.fixture
def choose(monkeypatch):
    def set_variable(value):
        monkeypatch.setenv("TRPCA_KERNELS", value)
        _backends._choice.cache_clear()

    yield set_variable
    _backends._choice.cache_clear()


@needs_native
@pytest.mark.parametrize(
    ("value", "expected"), [("", "native"), ("native", "native"), (" Torch", "torch")]
)
def test_the_variable_chooses(choose, value, expected):
    choose(value)
    assert backend_in_use().startswith(expected)


def test_without_a_build_torch_solves_unless_native_is_demanded(choose, monkeypatch):
    monkeypatch.setattr(_backends, "builds", dict)
    x, truth = trpca.datasets.planted_tucker((20, 20, 20), 2)
    choose("")
    assert "not built" in backend_in_use()
    assert torch.allclose(trpca.decompose(x, 2).low_rank.to_dense(), truth.to_dense(), atol=1e-2)
    for value, remedy in (
        ("native", "install a C\\+\\+ compiler"),
        ("fast", "triton, native or torch"),
    ):
        choose(value)
        with pytest.raises(ValueError, match=remedy):
            trpca.decompose(x, 2)


def test_triton_is_refused_with_a_remedy_where_it_cannot_run(choose, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    choose("triton")
    if _backends._has_triton():
        with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
            backend_in_use()
    monkeypatch.setattr(_backends, "_has_triton", lambda: False)
    with pytest.raises(ValueError, match="pip install triton"):
        backend_in_use()


def test_a_solve_on_the_cpu_does_not_import_the_triton_kernels():
    code = """
import sys, torch_trpca as trpca
trpca.decompose(trpca.datasets.planted_tucker((20, 20, 20), 2).x, 2)
print([name for name in sys.modules if name == "triton" or "kernels._triton" in name])
"""
    assert subprocess.check_output([sys.executable, "-c", code], timeout=300).strip() == b"[]"


@needs_native
def test_the_portable_build_is_there_and_comes_last():
    assert list(builds())[-1] == "portable"


def kernels_on_large_input():
    from bench.bench_kernels import KERNELS

    torch.manual_seed(0)
    return [make()[0] for make in KERNELS.values()]


@needs_native
def test_results_are_the_same_bits_on_any_number_of_threads():
    kernels, usual, results = kernels_on_large_input(), torch.get_num_threads(), []
    try:
        with _backends.using("native"):
            for threads in (1, 2, 5):
                torch.set_num_threads(threads)
                results.append([kernel() for kernel in kernels])
            with ThreadPoolExecutor(3) as pool:
                results.append(list(pool.map(lambda kernel: kernel(), kernels)))
    finally:
        torch.set_num_threads(usual)
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], rtol=0, atol=0)


@needs_native
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the kernels have one thread")
def test_the_kernels_use_as_many_threads_as_torch_is_given():
    code = """
import os, torch
from torch_trpca.kernels._statistics import quantile
x = torch.empty(4000, 100)
for threads in (1, 3):
    torch.set_num_threads(threads)
    before = len(os.listdir("/proc/self/task"))
    quantile(x, 0.5)
    print(len(os.listdir("/proc/self/task")) - before)
"""
    env = os.environ | {"TRPCA_KERNELS": "native"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, timeout=300).split() == [
        b"0",
        b"2",
    ]
