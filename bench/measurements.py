"""Count wrong, silent and doubted fits of problems that are shaped like measurements.

python -m bench.measurements [FIRST_SEED [COUNT [SOLVER ...]]]
"""

import sys

import torch_trpca as trpca
from tests.measurements import narrow_table, problem, score

# For a rank, the solver; and the problems that suit its model, or None for narrow tables.
SOLVERS = {
    "RobustTucker": (trpca.RobustTucker, {}),
    "rank=None": (lambda _: trpca.RobustTucker(), {}),
    "tables": (trpca.RobustTucker, None),
    "tables, None": (lambda _: trpca.RobustTucker(), None),
    "RTCUR": (trpca.RTCUR, {"gaps": False}),
    "AWRTRD": (trpca.AWRTRD, {"model": "ring"}),
    "SAWRTRD": (trpca.SAWRTRD, {"model": "ring"}),
    "ISTHT": (trpca.ISTHT, {"model": "tubal", "outliers": False}),
    "TNN": (lambda _: trpca.TNN(), {"model": "tubal"}),
}


def main(first="0", count="200", *names):
    for name in names or SOLVERS:
        solver, options = SOLVERS[name]
        seeds = range(int(first), int(first) + int(count))
        problems = (narrow_table(s) if options is None else problem(s, **options) for s in seeds)
        runs = [(p.noise, score(solver(p.rank), p)) for p in problems]
        wrong, doubted = (sum(getattr(s, key) for _, s in runs) for key in ("wrong", "doubted"))
        silent = [seed for seed, (_, s) in zip(seeds, runs) if s.silent]
        ratios = [s.uncertainty / s.error for noise, s in runs if noise and not s.wrong]
        close = sum(1 / 3 < ratio < 3 for ratio in ratios)
        print(
            f"{name:13} wrong {wrong}, silent {len(silent)} {silent}, doubted {doubted}",
            f"of {count}; uncertainty within a factor of 3 in {close} of {len(ratios)}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
