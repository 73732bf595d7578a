"""A number that stands for a gap draws a warning, and true values do not."""

import re
import warnings

import numpy as np
import pytest
import torch

import torch_trpca as trpca
from tests.cli.running import run
from tests.io.test_metadata import netcdf
from tests.problems import salt_and_pepper, sensor_table
from torch_trpca.datasets import demo_clip, planted_tucker
from torch_trpca.tensors._gap_codes import GapCodeWarning, gap_code_warning
from torch_trpca.tensors._source import Source

pytestmark = pytest.mark.filterwarnings("ignore::torch_trpca.ConvergenceWarning")
RNG = np.random.default_rng(0)
TABLE = sensor_table(300, 8, noise=0.1, spikes=0.02, gaps=0)[0] * [1, 1, 1, 1, 1, 40, 5000, 0.01]


def codes(x, mask=None):
    warning = gap_code_warning(Source(x, mask), 0)
    return sorted(warning.codes) if warning else []


def with_code(code, column, share=0.05):
    x = TABLE.to_numpy().copy()
    x[RNG.random(len(x)) < share, column] = code
    return x


@pytest.mark.parametrize("share", [0.03, 0.8])
@pytest.mark.parametrize(
    ("code", "column"),
    [(-9999, 0), (-99.99, 1), (99, 2), (999.9, 3), (-999, 5), (-32768, 4), (1e20, 6), (-1, 7)],
)
def test_a_code_is_found_in_its_own_column(code, column, share):
    x = with_code(code, column, share)
    if code == -1:
        x[:, column] = np.where(x[:, column] == code, code, x[:, column] / 10)
    assert codes(x) == [code]
    assert codes(x, x != code) == []


def test_a_dead_sensor_and_a_large_array():
    assert codes(with_code(-9999, 0, 1)[:, :5]) == [-9999]
    x = planted_tucker((120, 110, 100), 2).x
    x[:, :30, :20] = -999.9
    assert "-999.9 recurs" in str(gap_code_warning(Source(x), 0))


def test_true_values_are_no_codes():
    picture = demo_clip(1, 60, 80).frames[0] // 16
    switch, setting = RNG.integers(2, size=300) * 500.0, np.full(300, 1e7)
    clipped = TABLE.to_numpy().clip(None, TABLE.quantile(0.7).to_numpy())
    for x in (
        with_code(0, 6),
        clipped,
        np.column_stack([TABLE, switch, setting]),
        (salt_and_pepper(picture / 255) * 255).round().byte(),
        salt_and_pepper(picture / 255.0 / 8),
        torch.where(picture > 10, 65535, picture.int()),
        TABLE,
    ):
        assert codes(x) == []


@pytest.mark.parametrize(
    "call", [trpca.decompose, trpca.fill, trpca.RobustCP(2), trpca.anomaly_scores]
)
def test_python_warns_once_at_the_callers_line(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(with_code(-9999, 0)[:, :5])
    (warning,) = (w for w in caught if w.category is GapCodeWarning)
    assert re.search("x != -9999.*--missing -9999", str(warning.message))
    assert warning.filename == __file__


@pytest.mark.parametrize("command", ["separate", "fill"])
def test_the_command_names_the_option_and_the_stored_value(command, tmp_path):
    np.savetxt(table := tmp_path / "t.csv", with_code(-9999, 0)[:, :5], "%.1f", ",")
    packed = netcdf(
        tmp_path / "x.nc", (with_code(-999.9, 0)[:, :5] * 10).round().astype("i2"), scale_factor=0.1
    )
    for path in (table, packed):
        job = command, path, "-o", tmp_path / "out", "--force"
        assert run(*job).stderr.count("pass --missing -9999\n") == 1
        assert "recurs" not in run(*job, "--missing", "-9999").stderr
