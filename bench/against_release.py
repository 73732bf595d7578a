"""Compare the default solvers' answers and times with those of another checkout.

    git worktree add ../release adb73cd
    python -m bench.against_release ../release

Each tree runs in a process of its own, and the two take turns.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

_PAUSE = 0.05  # lets the other process's threads stop spinning


@cache
def _cases(seed):
    """Functions that solve and return the dense L. They use public names only."""
    import torch_trpca as trpca
    from torch_trpca import datasets

    def solving(solver, x, missing=0.0, **options):
        if missing:
            rng = torch.Generator().manual_seed(seed)
            options["mask"] = torch.rand(x.shape, generator=rng) >= missing
        return lambda: solver(x, **options).low_rank.to_dense()

    def gradient(solver, x):
        x = x.clone().requires_grad_()
        loss = solver(x, batch_dims=1).low_rank.to_dense().square().sum()
        return torch.autograd.grad(loss, x)[0]

    tucker, ring, tubal = (
        lambda *given, planted=planted, **options: planted(*given, seed=seed, **options).x
        for planted in (datasets.planted_tucker, datasets.planted_ring, datasets.planted_tubal)
    )
    cube, small_ring = tucker((150, 140, 130), 3), ring((45, 38, 52), (2, 3, 2))
    batch = torch.stack([tucker((30, 30, 30), 2, noise=0.01 * k) for k in range(1, 9)])
    stream, frames = datasets.planted_stream(500, seed=seed).x, datasets.demo_clip(seed=seed).frames
    picture = frames[0].clone()
    picture[::5, ::7] = 255
    return {
        "RTCUR-FF": solving(trpca.RTCUR(3), cube),
        "RTCUR-RF": solving(trpca.RTCUR(3, resample=True), cube),
        "RTCUR-FC": solving(trpca.RTCUR(3, sampling="chidori"), cube),
        "RTCUR-RC": solving(trpca.RTCUR(3, sampling="chidori", resample=True), cube),
        "RTCUR, 20³": solving(trpca.RTCUR(2), tucker((20, 20, 20), 2)),
        "RobustTucker": solving(trpca.RobustTucker(3), cube),
        "RobustTucker, no rank, gaps": solving(trpca.RobustTucker(), cube, 0.3),
        "RobustTucker, rank 12": solving(trpca.RobustTucker(12), tucker((70, 60, 50), 12)),
        "AWRTRD": solving(trpca.AWRTRD((2, 3, 2)), small_ring, 0.3),
        "AWRTRD, rank 6": solving(trpca.AWRTRD(6, max_iter=30), ring((60, 60, 60), 6)),
        "SAWRTRD": solving(trpca.SAWRTRD(2), ring((30, 32, 28, 34), 2)),
        "ISTHT": solving(trpca.ISTHT(3), tubal((100, 100, 10), 3, outlier_rate=0), 0.5),
        "TNN": solving(trpca.TNN(), tubal((80, 80, 16), 3, outlier_rate=0.1)),
        "ORLTM": lambda: trpca.ORLTM(3)(stream)[0],
        "gradient of a batch": partial(gradient, trpca.RTCUR(2, tol=None, max_iter=8), batch),
        "fit_background": lambda: trpca.fit_background(frames).background(frames),
        "restore": lambda: trpca.restore(picture).float(),
    }


def _names():
    return list(_cases(0))


def _use_tree(tree):
    sys.path.insert(0, str(tree))
    warnings.simplefilter("ignore")
    import torch_trpca

    assert Path(torch_trpca.__file__).parents[1] == tree, f"{tree} is not a checkout"


def _run(name, seed, keep):
    case = _cases(seed)[name]
    time.sleep(_PAUSE)
    start = time.perf_counter()
    found = case()
    return time.perf_counter() - start, found.numpy() if keep else None


def main():
    parser = argparse.ArgumentParser("python -m bench.against_release", description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    spawning = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _use_tree)
    trees = Path(__file__).resolve().parents[1], options.release.resolve()
    with spawning((trees[0],)) as ours, spawning((trees[1],)) as theirs:
        print("| Case | Difference | Time, s | Time over the release's |\n|---|---|---|---|")
        for name in ours.submit(_names).result():

            def turn(keep=False, order=(ours, theirs), name=name):
                runs = {
                    pool: pool.submit(_run, name, options.seed, keep).result() for pool in order
                }
                return zip(runs[ours], runs[theirs])

            _, (found, expected) = turn(keep=True)
            orders = [(ours, theirs), (theirs, ours)]
            times = [next(turn(order=orders[k % 2])) for k in range(options.rounds)]
            difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            seconds = statistics.median(new for new, _ in times)
            ratio = statistics.median(new / old for new, old in times)
            print(f"| {name} | {difference:.0e} | {seconds:.3f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
