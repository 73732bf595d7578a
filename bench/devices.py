"""Each back end on this machine against the CPU's best, in one run: `python -m bench.devices`."""

import statistics
import time
import warnings

import torch

import torch_trpca as trpca
from tests.problems import random_mask, relative_error
from torch_trpca.datasets import planted_ring, planted_tubal, planted_tucker
from torch_trpca.kernels._backends import _has_triton, backend_in_use, using
from torch_trpca.kernels._native import builds

ROUNDS = 3


def _planted(solver, planted, shape, missing=0.0, members=(), **options):
    def make(device):
        x, truth = planted(shape, 3, **options)
        x = x.expand(*members, *shape).contiguous().to(device)
        mask = random_mask(shape, missing).to(device) if missing else None

        def error(result):
            return relative_error(
                result.low_rank[(0,) * len(members) + (slice(10),)].cpu(), truth[:10]
            )

        return lambda: solver(x, mask=mask, batch_dims=len(members)), error

    return make


PROBLEMS = {
    "decompose, 300³": _planted(trpca.RobustTucker(3), planted_tucker, (300,) * 3),
    "decompose, 300³, noisy, 30% missing": _planted(
        trpca.RobustTucker(3), planted_tucker, (300,) * 3, 0.3, noise=0.01
    ),
    "decompose, 64 of 32³": _planted(trpca.RobustTucker(3), planted_tucker, (32,) * 3, 0, (64,)),
    "RTCUR, 300³": _planted(trpca.RTCUR(3), planted_tucker, (300,) * 3),
    "SAWRTRD, 300³": _planted(trpca.SAWRTRD(3), planted_ring, (300,) * 3),
    "AWRTRD, 100³": _planted(trpca.AWRTRD(3), planted_ring, (100,) * 3),
    "ISTHT, 200×200×50, half missing": _planted(
        trpca.ISTHT(3), planted_tubal, (200, 200, 50), 0.5, outlier_rate=0
    ),
    "TNN, 200×200×50": _planted(trpca.TNN(), planted_tubal, (200, 200, 50), outlier_rate=0.1),
}


def entrants():
    found = [("cpu", "native")] * bool(builds()) + [("cpu", "torch")]
    if torch.cuda.is_available():
        found += [("cuda", "torch")] + [("cuda", "triton")] * _has_triton()
    return found


def _timed(solve):
    start = time.perf_counter()
    result = solve()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def measured(make, device, backend):
    """The median time, the first call's, and the error."""
    solve, error = make(device)
    with using(backend):
        first, result = _timed(solve)
        return statistics.median(_timed(solve)[0] for _ in range(ROUNDS)), first, error(result)


def main():
    # A kernel that fails its check must not be timed as if it were Triton's.
    warnings.filterwarnings("error", "the Triton kernel")
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    print(
        f"torch {torch.__version__}, {torch.get_num_threads()} threads, {gpu}, {backend_in_use()}"
    )
    print("| Problem | Device | Back end | ms | Speed against the first | First call, s | Error |")
    print("|---|---|---|---|---|---|---|")
    for name, make in PROBLEMS.items():
        times = []
        for device, backend in entrants():
            seconds, first, error = measured(make, device, backend)
            times.append(seconds)
            figures = f"{1e3 * seconds:.1f} | {times[0] / seconds:.2f}× | {first:.2f} | {error:.0e}"
            print(f"| {name} | {device} | {backend} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
