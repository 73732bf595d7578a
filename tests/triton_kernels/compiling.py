"""Compiling kernels for GPUs that are not there."""

import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_trpca.kernels._triton.launch import options


class Compiled(NamedTuple):
    registers: int
    spilled: int  # bytes
    shared: int
    ir: str
    ptx: str


def driver_for(target):
    driver = SimpleNamespace(
        get_current_device=lambda: target.arch,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
    return mock.patch.object(triton.runtime.driver, "_active", driver)


def for_target(entry_point, parameters, target):
    """It goes the way of a real launch, as far as the driver."""
    with driver_for(target):
        return entry_point.run(*parameters, grid=(1, 1), warmup=True, **options())


def compiled(entry_point, parameters, capability):
    target = GPUTarget("cuda", capability, 32)
    kernel = for_target(entry_point, parameters, target)
    others = [p.new_empty(2)[1:] if torch.is_tensor(p) else 1 for p in parameters]
    assert for_target(entry_point, others, target) is kernel
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    spilled = int(usage["STACK"]) + int(usage["LOCAL"])
    ir, ptx = kernel.asm["ttir"], kernel.asm["ptx"]
    return Compiled(int(usage["REG"]), spilled, kernel.metadata.shared, ir, ptx)
