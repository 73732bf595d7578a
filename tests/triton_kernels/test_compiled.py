"""Each variant that solves up to rank 8 launch, compiled for Ampere and Hopper."""

import functools
import re

import pytest
import torch
import triton
from triton import JITFunction
from triton.backends.compiler import GPUTarget

import torch_trpca as trpca
from tests.kernels.workload import use_the_library
from tests.problems import random_mask
from tests.triton_kernels.compiling import compiled, driver_for, for_target
from tests.triton_kernels.stand_in import launching_with
from tests.verdicts import told
from torch_trpca.datasets import planted_ring, planted_tucker
from torch_trpca.kernels import _backends
from torch_trpca.kernels import _examples as examples
from torch_trpca.kernels._registry import KERNELS
from torch_trpca.kernels._triton import checked, launch

MOST_SHARED = 48 << 10  # what every card offers


def solves(rank, dtype):
    x = planted_tucker((140, 60, 50), rank, dtype=dtype).x
    told(trpca.RobustTucker(rank, max_iter=2), x, mask=random_mask(x.shape, 0.1), converged=False)
    told(trpca.RTCUR(rank, max_iter=2), x, converged=False)
    ring = planted_ring((140, 60, 50), rank, dtype=dtype).x
    told(trpca.SAWRTRD(rank, max_iter=1), ring, converged=False)


def first_uses(dtype):
    for name, make in examples.EXAMPLES.items():
        for args in make(examples.Draw(dtype)) if KERNELS[name].triton else ():
            assert checked.run(name, [args]) is not NotImplemented


def variants(dtype, everything):
    found, choice = {}, _backends._choice()._replace(build=None, triton="cpu")
    with (
        launching_with(
            lambda entry_point, _, parameters: found.setdefault(entry_point, parameters)
        ),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(_backends, "_choice", lambda: choice)
        first_uses(dtype)
        by_hand = {entry_point.__name__ for entry_point in found}
        if everything:
            use_the_library(dtype)
        for rank in (3, 5, 8) if everything else (8,):  # one for each size of tile
            solves(rank, dtype)
    return {key: found[key] for key in found if everything or key.__name__ in by_hand}


def loop_bodies(ir):
    return re.findall(r"^( *)[^\n]*scf\.for[^\n]*\n(.*?)^\1\}", ir, re.MULTILINE | re.DOTALL)


# Their loops sum the Gram matrix of a factor, or apply its whitener. None passes over the data.
THIN = {"run_cholesky_qr", "run_whiten", "run_rebase", "run_respan"}
THIN |= {"run_fit"}  # each round ends by solving a frame's few normal equations


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("dtype", "everything"),
    [
        pytest.param(torch.float32, True, id="float32"),
        pytest.param(torch.float64, False, id="float64, written by hand, at rank 8"),
        pytest.param(torch.float64, True, id="float64", marks=pytest.mark.slow),
    ],
)
def test_no_spills_no_tf32_no_atomics_and_no_float64_over_the_data(dtype, everything, capability):
    faults, loops = [], 0
    for entry_point, parameters in variants(dtype, everything).items():
        name, kernel = entry_point.__name__, compiled(entry_point, parameters, capability)
        doubles = any(torch.is_tensor(p) and p.dtype == torch.float64 for p in parameters)
        bodies = [body for _, body in loop_bodies(kernel.ir)]
        loops += len(bodies)
        found = {
            f"spills {kernel.spilled} bytes": kernel.spilled,
            "shared memory": kernel.shared > MOST_SHARED,
            "tensor cores or atomics": re.search(r"tf32|\b(w?g?mma|atom|red)\.", kernel.ptx),
            "32-bit offsets": re.search(r"tt\.addptr.*i32>? loc", kernel.ir),
            "float64": not (doubles or name in THIN) and any("f64" in body for body in bodies),
        }
        faults += [f"{name}: {fault}" for fault, present in found.items() if present]
    assert loops > 50
    assert not faults


def test_on_rocm_a_kernel_gets_only_options_that_exist_there(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    (args,) = examples.EXAMPLES["cholesky_qr"](examples.Draw(torch.float32))
    binaries = []

    def start(entry_point, _, parameters):
        binaries.append(for_target(entry_point, parameters, GPUTarget("hip", "gfx942", 64)).asm)

    with launching_with(start):
        checked.run("cholesky_qr", [args])
    assert "hsaco" in binaries[0]


def test_compiling_is_announced_once_and_loading_is_not(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    announcements = []
    for _ in range(2):  # as in a new process
        launch._announce.cache_clear()
        launch._entry_point.cache_clear()
        with driver_for(GPUTarget("cuda", 80, 32)), monkeypatch.context() as patch:
            patch.setattr(JITFunction, "__getitem__", compiling_instead)
            for dtype in (torch.float32, torch.float64):
                checked.run("window_sum", examples.EXAMPLES["window_sum"](examples.Draw(dtype)))
        announcements.append(caplog.text.count("is compiling GPU kernels"))
        caplog.clear()
    assert announcements == [1, 0]
    assert triton.knobs.compilation.listener is None


def compiling_instead(entry_point, grid):
    return functools.partial(entry_point.run, grid=grid, warmup=True)
