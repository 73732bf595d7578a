"""Compare the default solvers' answers and times with the last release's.

    python -m bench.against_release [--rounds N] [--seed N] [PART_OF_A_NAME ...]

Each runs in a process of its own, and the two take turns. Times leave L factorised.
"""

import argparse
import statistics
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

from bench.release import ours_and_released

_PATIENCE = 6.0  # seconds of a case, after which no round is begun
_PAUSE = 0.05  # lets the other process's threads stop spinning


def _cases(seed):
    """For each case, what sets it up and returns the function to time, by public names alone."""
    import torch_trpca as trpca
    from tests import real_data as real
    from tests.problems import central_hole, random_mask, salt_and_pepper
    from torch_trpca import datasets

    def solving(solver, planted, shape, rank, missing=0.0, **options):
        def set_up():
            x = planted(shape, rank, seed=seed, **options).x
            return partial(solver, x, mask=random_mask(shape, missing) if missing else None)

        return set_up

    def batch(kind, planted, backward):
        x = torch.stack([planted((32,) * 3, 2, seed=32 * seed + k).x for k in range(32)])
        solve = partial(kind(2, tol=None, max_iter=10), batch_dims=1)

        def gradient():
            leaf = x.clone().requires_grad_()
            return torch.autograd.grad(solve(leaf).low_rank.to_dense().square().sum(), leaf)[0]

        return gradient if backward else partial(solve, x)

    def restoring(name, damage):
        x, mask = real.picture(name), None
        if damage in ("hole", "gaps"):
            mask = (
                central_hole(x.shape) if damage == "hole" else random_mask((*x.shape[:2], 1), 0.7)
            )
        x = salt_and_pepper(x, whole_pixels=damage == "pixels") if mask is None else x * mask
        return partial(trpca.restore, x, mask=mask)

    def stream():
        x = datasets.planted_stream(500, seed=seed).x
        return lambda: trpca.ORLTM(3)(x)[0]

    def video():
        frames = datasets.demo_clip(seed=seed).frames
        return lambda: trpca.fit_background(frames).background(frames)

    tucker, ring, tubal = datasets.planted_tucker, datasets.planted_ring, datasets.planted_tubal
    cases = {}
    for size, sides in ((300, (150, 130, 170)), (20, (20, 20, 20))):
        cases |= {
            f"decompose, rank 3, {size}³": solving(
                partial(trpca.decompose, rank=3), tucker, (size,) * 3, 3
            ),
            f"decompose, no rank, {size}³": solving(trpca.decompose, tucker, (size,) * 3, 3),
            f"RTCUR, {size}³": solving(trpca.RTCUR(3), tucker, (size,) * 3, 3),
            f"SAWRTRD, {'×'.join(map(str, sides))}": solving(
                trpca.SAWRTRD((2, 3, 2)), ring, sides, (2, 3, 2)
            ),
        }
    for kind, planted in (
        (trpca.RobustTucker, tucker),
        (trpca.RTCUR, tucker),
        (trpca.SAWRTRD, ring),
    ):
        cases[f"{kind.__name__}, batch"] = partial(batch, kind, planted, False)
        cases[f"{kind.__name__}, batch and gradient"] = partial(batch, kind, planted, True)
    cases |= {
        "decompose, no rank, gaps and noise": solving(
            trpca.decompose, tucker, (150, 140, 130), 3, 0.3, noise=0.05
        ),
        "decompose, rank 12": solving(trpca.RobustTucker(12), tucker, (70, 60, 50), 12),
        "AWRTRD, rank 6": solving(trpca.AWRTRD(6, max_iter=30), ring, (60, 60, 60), 6),
        "ISTHT": solving(trpca.ISTHT(3), tubal, (100, 100, 10), 3, 0.5, outlier_rate=0),
        "TNN": solving(trpca.TNN(), tubal, (80, 80, 16), 3, outlier_rate=0.1),
        "ORLTM": stream,
        "fit_background": video,
    }
    if Path(real.DATA).is_dir():
        cases["Indian Pines"] = lambda: partial(trpca.decompose, real.indian_pines()[0])
        for name in real.KODAK:
            for damage in ("entries", "pixels", "hole", "gaps"):
                cases[f"restore, {name}, {damage}"] = partial(restoring, name, damage)
    return cases


def _names():
    return list(_cases(0))


@cache
def _function(name, seed):
    return _cases(seed)[name]()


def _answer(name, seed):
    found = _function(name, seed)()
    return (found if torch.is_tensor(found) else found.low_rank.to_dense()).float().numpy()


def _seconds(name, seed):
    function = _function(name, seed)
    time.sleep(_PAUSE)
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser("python -m bench.against_release", description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=21)
    options = parser.parse_args()
    with ours_and_released() as pools:
        print("| Case | Difference | Time, s | The release's time over ours |\n|---|---|---|---|")
        for name in pools[0].submit(_names).result():
            if not any(part in name for part in options.names):
                continue
            found, expected = (pool.submit(_answer, name, options.seed).result() for pool in pools)
            times = []
            while len(times) < options.rounds and sum(map(sum, times)) < _PATIENCE:
                times.append([pool.submit(_seconds, name, options.seed).result() for pool in pools])
            difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            seconds = statistics.median(new for new, _ in times)
            ratio = statistics.median(old / new for new, old in times)
            print(f"| {name} | {difference:.0e} | {seconds:.2g} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main()
