"""Find the peers' fastest settings that reach each summary problem's error, seed by seed.

python -m bench.tune_peers > configs/bench/best_peers.toml
"""

import json
from functools import partial

import numpy as np

from bench.experiments import timed
from bench.settings import combinations
from bench.summary_problems import ENTRANTS
from tests.problems import relative_error

FINALISTS = 2  # the summary races them all, since timing is noisy


def accurate_settings(family, problem, seed):
    for name, (solve, grid) in family.peers(problem, family.accuracy, seed).items():
        for settings in combinations(grid):
            try:
                found, seconds = timed(run := partial(solve, **settings))
            except np.linalg.LinAlgError:
                continue
            if relative_error(found, problem.truth) <= family.accuracy:
                again = [timed(run)[1] for _ in range(2 * (seconds < 0.5))]
                yield min([seconds, *again]), name, settings


def main():
    print("# Written by `python -m bench.tune_peers`. A seed is absent if no setting was accurate.")
    for family in dict.fromkeys(family for family, _ in ENTRANTS.values()):
        problem = family.make(1)
        print(f"\n{family.name} = [")
        for seed in range(family.seeds):
            ranked = sorted(accurate_settings(family, problem, seed), key=lambda entry: entry[0])
            for _, name, settings in ranked[:FINALISTS]:
                fields = {"seed": seed, "peer": name, **settings}
                print("  {", ", ".join(f"{k} = {json.dumps(v)}" for k, v in fields.items()), "},")
        print("]", flush=True)


if __name__ == "__main__":
    main()
