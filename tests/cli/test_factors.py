import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli.running import assert_fails, listed, run, succeeds
from tests.components import match, peaks
from torch_trpca import load

RNG = np.random.default_rng(0)
FACTORS = [RNG.random((12, 2)), peaks(RNG, 30, 2), peaks(RNG, 20, 2)]
CUBE = np.einsum("ir,jr,kr->ijk", *FACTORS) + 3 * (RNG.random((12, 30, 20)) < 0.05)


def tables(folder, order):
    return [pd.read_csv(folder / f"factors.{mode}.csv", index_col=0) for mode in range(order)]


def test_the_factors_are_written_with_their_coordinates(tmp_path):
    coordinates = {"sample": np.arange(101, 113), "em": np.arange(300.5, 330), "ex": np.arange(20)}
    xr.DataArray(CUBE, coordinates, name="maps").to_netcdf(source := tmp_path / "maps.nc")
    succeeds("separate", source, "--solver", "cp", "--nonnegative", "-o", out := tmp_path / "out")
    found, weights = tables(out, 3), pd.read_csv(out / "weights.csv", index_col=0)["weight"]
    assert match(found, FACTORS) > 0.9999
    for table, (name, labels) in zip(found, coordinates.items()):
        assert (table.index.name, table.index.tolist()) == (name, labels.tolist())
        assert table.columns.tolist() == weights.index.tolist()
        assert table.min(axis=None) >= 0
    rebuilt = np.einsum("r,ir,jr,kr->ijk", weights, *found)
    np.testing.assert_allclose(rebuilt, load(out / "result.safetensors").low_rank, atol=1e-6)
    succeeds("separate", source, "-o", out, "--force")
    assert not [name for name in listed(out) if name.endswith(".csv")]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("dated", [False, True])
def test_a_tables_rows_and_columns_keep_their_names(tmp_path, suffix, dated):
    rows = pd.date_range("2024-01-01", periods=30) if dated else [f"é, {k}" for k in range(30)]
    table = pd.DataFrame(FACTORS[1] @ FACTORS[0].T, pd.Index(rows, name="id"), list("abcdefghijkl"))
    getattr(table.reset_index(), f"to_{suffix}")(source := tmp_path / f"t.{suffix}", index=False)
    succeeds("separate", source, "--solver", "cp", "--rank", 2, "-o", tmp_path / "out")
    found = tables(tmp_path / "out", 2)
    assert [own.index.tolist() for own in found] == [list(table.index.astype(str)), list(table)]


def test_plain_axes_are_numbered_and_other_solvers_refuse_the_flag(tmp_path):
    np.save(source := tmp_path / "cube.npy", CUBE)
    (config := tmp_path / "cp.toml").write_text('solver = "cp"\nrank = 2\nnonnegative = [1, 2]')
    succeeds("separate", source, "--config", config, "-o", tmp_path / "out")
    assert tables(tmp_path / "out", 3)[2].index.tolist() == list(range(20))
    assert_fails(run("separate", source, "--nonnegative", "-o", tmp_path / "b"), "change --solver")
