"""The TOML files under `configs/`."""

import itertools
import tomllib
from pathlib import Path

CONFIGS = Path(__file__).parents[1] / "configs"
VARIANTS = {
    "RTCUR-FF": {"sampling": "fiber", "resample": False},
    "RTCUR-RF": {"sampling": "fiber", "resample": True},
    "RTCUR-FC": {"sampling": "chidori", "resample": False},
    "RTCUR-RC": {"sampling": "chidori", "resample": True},
}


def config(name):
    """A benchmark's settings."""
    return tomllib.loads((CONFIGS / "bench" / f"{name}.toml").read_text("utf-8"))


PEERS = config("peers")


def combinations(grid):
    """Every choice of one value per key, with the first key changing slowest."""
    return [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
