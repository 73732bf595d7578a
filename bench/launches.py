"""Launches and waits on the simulated device: `python -m bench.launches [FIRST_SEED [COUNT]]`."""

import statistics
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import torch

import torch_trpca as trpca
from tests.real_data import DATA, indian_pines
from tests.simulated.device import DEVICE, counting
from tests.simulated.kernels import triton_on_device
from tests.simulated.test_commands import COMMANDS
from torch_trpca.datasets import planted_ring, planted_tucker

SOLVES = {
    "decompose": (trpca.RobustTucker(3), planted_tucker),
    "RTCUR": (trpca.RTCUR(3), planted_tucker),
    "SAWRTRD": (trpca.SAWRTRD(3), planted_ring),
}


def counted(backend, function, *args, **options):
    with backend():
        function(*args, **options)  # which makes the constants
        with counting() as counts:
            function(*args, **options)
    return counts.launches.total(), counts.waits.total()


def _spread(counts):
    return f"{statistics.median(counts):.0f} ({min(counts)} to {max(counts)})"


def _run(command):
    with tempfile.TemporaryDirectory() as folder:
        assert command(Path(folder), "--device", DEVICE).exit_code == 0


def main(first=0, count=1):
    print("| Solve | Launches | Waits | Waits, data on the host | Launches without Triton |")
    for name, (solver, planted) in SOLVES.items():
        rows = []
        for seed in range(first, first + count):
            x = planted((300,) * 3, 3, seed=seed).x
            on_host = counted(triton_on_device, solver, x, device=DEVICE)
            rows.append((*counted(triton_on_device, solver, x.to(DEVICE)), on_host[1]))
        without = counted(nullcontext, solver, x.to(DEVICE))[0]
        print(f"| {name} | {' | '.join(map(_spread, zip(*rows)))} | {without} |", flush=True)
        print(f"  launches by seed: {[row[0] for row in rows]}", flush=True)
    if DATA.is_dir():
        x = torch.from_numpy(indian_pines()[0]).to(DEVICE)
        launches, waits = counted(triton_on_device, trpca.decompose, x)
        without = counted(nullcontext, trpca.decompose, x)[0]
        print(f"| decompose, Indian Pines | {launches} | {waits} | | {without} |", flush=True)
    for command in COMMANDS:
        launches, waits = counted(triton_on_device, _run, command)
        without = counted(nullcontext, _run, command)[0]
        print(f"| command: {command.__name__} | {launches} | {waits} | | {without} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
