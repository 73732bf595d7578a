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

from torch_trpca.kernels._triton.launch import OPTIONS


class Compiled(NamedTuple):
    registers: int
    spilled: int  # bytes
    shared: int
    ir: str
    ptx: str


def compiled(entry_point, parameters, capability):
    """It goes the way of a real launch, as far as the driver."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    with mock.patch.object(triton.runtime.driver, "_active", driver):
        kernel = entry_point.run(*parameters, grid=(1, 1), warmup=True, **OPTIONS)
        others = [p.new_empty(2)[1:] if torch.is_tensor(p) else 1 for p in parameters]
        assert entry_point.run(*others, grid=(1, 1), warmup=True, **OPTIONS) is kernel
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    spilled = int(usage["STACK"]) + int(usage["LOCAL"])
    ir, ptx = kernel.asm["ttir"], kernel.asm["ptx"]
    return Compiled(int(usage["REG"]), spilled, kernel.metadata.shared, ir, ptx)
