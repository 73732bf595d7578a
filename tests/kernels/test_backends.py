"""Choosing a back end, and threads."""

import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import torch_trpca as trpca
from tests.kernels.backends import needs_native
from tests.problems import relative_error
from torch_trpca._runtime.trees import map_tensors
from torch_trpca.kernels import _backends
from torch_trpca.kernels._backends import backend_in_use
from torch_trpca.kernels._examples import EXAMPLES, Draw, matches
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


@pytest.mark.parametrize("build", builds())
def test_the_variable_names_a_build(choose, build):
    choose(build.upper())
    assert backend_in_use().startswith(f"native ({build})")


@needs_native
@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"fit_probe"}))
def test_each_build_serves_its_examples_and_passes_its_check(name):
    for module in builds().values():
        kernel = getattr(module, name)
        assert all(kernel(*a) is not NotImplemented for a in EXAMPLES[name](Draw(torch.float32)))
        assert matches(name, kernel)


@needs_native
@pytest.mark.parametrize("name", ["quantile", "formula", "cur_update"])
def test_a_wrong_avx512_build_costs_a_warning_and_not_the_answer(name, choose, monkeypatch):
    right = builds()["portable"]

    def wrong(*args):
        found = getattr(right, name)(*args)
        return found if found is NotImplemented else map_tensors(lambda x: x.roll(1), found)

    broken = SimpleNamespace(**vars(right) | {name: wrong})
    monkeypatch.setattr(_backends, "builds", lambda: {"avx512": broken, "portable": right})
    monkeypatch.setattr(_backends, "_matched", set())
    monkeypatch.setattr(_backends, "_faulty", set())
    choose("")
    x, truth = trpca.datasets.planted_tucker((20, 20, 20), 2)
    with pytest.warns(UserWarning, match=f"avx512 build of the kernel {name}") as caught:
        result = trpca.decompose(x, 2)
    assert len(caught) == 1
    assert backend_in_use().startswith("native (portable)")
    assert relative_error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize("lack", ["a C compiler", "Python's headers", None])
def test_triton_is_claimed_only_where_it_can_build(lack, choose, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(_backends, "_has_triton", lambda: True)
    monkeypatch.setattr(sysconfig, "get_path", lambda _: tmp_path)
    monkeypatch.setattr(sysconfig, "get_config_var", lambda _: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", "" if lack == "a C compiler" else "cc")
    if lack != "Python's headers":
        (tmp_path / "Python.h").touch()
    choose("")
    assert (f"torch on CUDA, for lack of {lack}" if lack else "triton on CUDA") in backend_in_use()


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
