"""Peak memory of a solve, in a fresh process so that no freed memory is reused. Linux only."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from torch_trpca.datasets import planted_tucker


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_during(function):
    """Return the function's result, and the most memory that it added to this process."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # or the heap's free pages would be reused, and not counted
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    return function(), resident("VmHWM") - before


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _measure(solver, shape):
    solver(planted_tucker((30,) * len(shape), solver.rank).x)  # loads the libraries' code
    x, _ = planted_tucker(shape, solver.rank)
    return peak_during(lambda: solver(x))[1], x.nbytes


def extra_memory(solver, shape):
    """Describe the memory that solving a planted problem takes beyond its input."""
    extra, size = in_fresh_process(_measure, solver, shape)
    return f"{extra / 1e6:.0f} MB, {extra / size:.1%} of the input's {size / 1e6:.0f} MB"
