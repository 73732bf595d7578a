"""Peak memory of a solve, in a fresh process so that no freed memory is reused. Linux only."""

import ctypes
import multiprocessing
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from torch_trpca.datasets import planted_tucker

# The command reports its own peak, since the one that a parent is told includes the parent's.
_REPORTING = """
import atexit, pathlib, torch_trpca.cli
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
torch_trpca.cli.main()
"""


def command_cost(*arguments):
    """Run the command, and return its seconds and peak bytes."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", _REPORTING, *arguments], text=True)
    return time.perf_counter() - start, 1024 * int(printed.split("VmHWM:")[1].split()[0])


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
