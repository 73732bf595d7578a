"""The command on a table of sensors, and on one ten times as long. Linux only."""

import json
import sys

import numpy as np
import pandas
import pytest

from bench.memory import command_cost

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
WRITERS = {
    "csv": pandas.DataFrame.to_csv,
    "xlsx": pandas.DataFrame.to_excel,
    "parquet": pandas.DataFrame.to_parquet,
}


def sensors(rows):
    """20 sensors that follow three causes, with 1% of noise and 5% of gaps; and their truth."""
    rng = np.random.default_rng(1)
    causes = rng.normal(size=(3, 20))
    truth = rng.normal(size=(rows, 3)) @ causes
    measured = (truth + 0.01 * rng.normal(size=truth.shape)).round(3)
    measured[rng.random(truth.shape) < 0.05] = np.nan
    times = pandas.date_range("2020", periods=rows, freq="min", name="time")
    return pandas.DataFrame(measured, times, [f"s{k}" for k in range(20)]), truth


@pytest.mark.parametrize(("kind", "rows"), [("csv", 20_000), ("parquet", 20_000), ("xlsx", 5_000)])
def test_a_longer_table(figure, tmp_path, kind, rows):
    costs = []
    for length in (rows, 10 * rows):
        table, truth = sensors(length)
        WRITERS[kind](table, path := tmp_path / f"x.{kind}")
        seconds, peak = command_cost("separate", path, "-o", out := tmp_path / str(length))
        assert (np.load(out / "low_rank.npy") - truth).std() < 0.01
        stages = json.loads((out / "report.json").read_text())["seconds"]
        costs.append({"all": seconds, **stages, "MB": peak / 1e6})
    short, long = costs
    lines = (f"{name} {short[name]:.3g} ({long[name] / short[name]:.1f}x)" for name in short)
    figure(f"{kind}, {rows} rows (and ten times as many): {', '.join(lines)}")
