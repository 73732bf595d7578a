import csv

import pytest
from PIL import Image

from bench.experiments import orltm, runner
from tests import real_data

TINY = """
title = "A sweep"
function = "orltm.sweep"
settings = { methods = ["ORLTM"], vary = "outlier_rate", length = 30, rank = 3, trials = 1 }
quick = { values = [0.1, 0.3] }
plot = [{ kind = "lines", x = "outlier_rate", y = "error", lines = "method", log = ["y"] }]
"""


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    return [str(tmp_path / "tiny.toml"), "--output", str(tmp_path / "out")]


@pytest.mark.parametrize("name", runner.known_names())
def test_every_config_suits_its_function_at_both_sizes(name):
    for size in runner.SIZES:
        config, settings = runner.read(name, size)
        try:
            assert callable(runner.experiment(config, settings))
        except ModuleNotFoundError as error:
            if error.name not in ("cv2", "rpca", "tensorly"):
                raise
            pytest.skip("needs the bench extra")


def test_a_run_writes_a_table_and_a_plot_and_a_failed_one_keeps_them(tiny, tmp_path, monkeypatch):
    assert runner.main(tiny) == 0
    folder = tmp_path / "out" / "quick"
    rows = list(csv.DictReader((folder / "tiny.csv").read_text().splitlines()))
    assert [row["outlier_rate"] for row in rows] == ["0.1", "0.3"]
    assert all(0 < float(row["error"]) < 0.03 for row in rows)
    assert "| 0.3 | ORLTM | 0.01" in (folder / "tiny.md").read_text()
    with Image.open(folder / "tiny.png") as plot:
        assert plot.convert("L").getextrema() == (0, 255)

    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(orltm, "relative_error", lambda *_: 0.5)
    monkeypatch.setattr(runner, "draw", lambda *_: 1 / 0)
    assert runner.main(tiny) == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_absent_data_is_skipped_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(real_data, "DATA", tmp_path)
    assert runner.main(["rtcur_networks", "--output", str(tmp_path)]) == 0
    assert "rtcur_networks: skipped; set TRPCA_DATA" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("trials", "tries", "tri"), ("quick", "full", "lacks quick"), ('"A', "A", "line 2")],
)
def test_a_faulty_config_is_explained(tiny, tmp_path, capsys, old, new, message):
    (tmp_path / "tiny.toml").write_text(TINY.replace(old, new))
    with pytest.raises(SystemExit):
        runner.main(tiny)
    assert message in capsys.readouterr().err


def test_an_unknown_name_lists_the_known_ones(capsys):
    with pytest.raises(SystemExit):
        runner.main(["phase"])
    assert "the experiments are istht_batch" in capsys.readouterr().err
