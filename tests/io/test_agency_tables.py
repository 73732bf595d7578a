"""Tables as agencies and loggers publish them: dates in parts, odd headers, and long tables."""

import json

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torch_trpca as trpca
from tests.cli.running import assert_fails, run
from tests.io.reading import opened
from tests.problems import sensor_table

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(90, 4)) + 20).round(1)
# From 29 December, by their steps: the layouts of some networks' dates.
CLOCKS = {
    "h": ["%Y %m %d %H", "%Y %m %d %H 50", "%Y %j %H%M", "%y %m %d %H", "%d %m %Y %H 0 0"],
    "30min": ["%Y %j %m %d %H %M", "%Y%m%d %H%M", "53131 %Y%m%d %H%M", "%m %d %Y %H %M"],
    "D": ["%Y %m %d", "%Y %j", "%d %m %Y", "%Y%m%d"],
    "MS": ["%Y %m"],
}


def written(folder, lines, name="t.dat"):
    (path := folder / name).write_text("\n".join(lines) + "\n")
    return path


def rows(times, layout, x=X, separator=" "):
    return [
        separator.join([*time.strftime(layout).split(), *map(str, row)])
        for time, row in zip(times, x.tolist())
    ]


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("step", "layout"), [(step, own) for step, layouts in CLOCKS.items() for own in layouts]
)
def test_dates_in_parts_are_labels_and_the_time_axis(step, layout, backward, tmp_path):
    times = pandas.date_range("2024-12-29", periods=95, freq=step).delete(range(40, 45))
    times = times[::-1] if backward else times
    with opened(written(tmp_path, [" Meadow", *rows(times, layout)])) as content:
        assert_array_equal(content.array, X)
        assert_array_equal(np.diff(content.coordinates()[0]), np.diff(times.to_numpy()))
        assert not content.warnings


@pytest.mark.parametrize(
    ("names", "layout"),
    [
        ("Hour,Day,Month,Year", "%H %d %m %Y"),
        ("Date,Hour", "%Y-%m-%d %H"),
        ("Jahr,Monat,Tag,Stunde", "%Y %m %d %H"),
    ],
)
def test_named_parts(names, layout, tmp_path):
    times = pandas.date_range("2024-12-29", periods=90, freq="h")
    path = written(tmp_path, [f"{names},a,b,c,d", *rows(times, layout, separator=",")], "t.csv")
    with opened(path) as content:
        assert_array_equal(content.array, X)
        assert_array_equal(content.coordinates()[0], times.to_numpy())


@pytest.mark.parametrize("layout", ["%Y %m %d", ""])
def test_small_whole_measurements_are_no_parts_of_a_date(layout, tmp_path):
    counts = RNG.integers(1, 12, (90, 5))
    times = pandas.date_range("2024-12-29", periods=90)
    with opened(written(tmp_path, rows(times, layout, counts))) as content:
        assert_array_equal(content.array, counts)


@pytest.mark.parametrize("date", ["%Y %j %m %d %H %M", "%Y-%m-%dT%H:%M"])
def test_the_time_of_day_again_is_a_label(date, tmp_path):
    times = pandas.date_range("2024-12-29", periods=90, freq="40min")
    local, hours = times - pandas.Timedelta(hours=7), (times.hour + times.minute / 60).to_numpy()
    # Two measurements are nearly as regular: a daily cycle, and a meter that is reset each day.
    x = np.c_[np.sin(2 * np.pi * hours / 24 + 0.3), hours * times.day.to_numpy(), X].round(3)
    clocks = np.c_[hours.round(2), 100 * local.hour + local.minute]
    with opened(written(tmp_path, rows(times, date, np.c_[clocks, x]))) as content:
        assert_array_equal(content.array, x)
        assert not content.warnings


def test_a_header_behind_a_hash(tmp_path):
    times = pandas.date_range("2024-12-29", periods=90, freq="h")
    heading = [
        "# A buoy",
        "#YY  MM DD hh mm WSPD GST PRES ATMP",
        "#yr mo dy hr mn m/s m/s hPa degC",
    ]
    path = written(tmp_path, [*heading, *rows(times, "%Y %m %d %H 50")], "buoy.txt")
    for labels in (None, ["YY", "MM", "DD", "hh", "mm"]):
        with opened(path, labels=labels) as content:
            assert content.table["labels"] == ["YY", "MM", "DD", "hh", "mm"]
            assert content.table["columns"] == ["WSPD", "GST", "PRES", "ATMP"]
            assert_array_equal(content.array, X)
    assert run("fill", path, "-o", tmp_path / "filled.txt").exit_code == 0
    assert (tmp_path / "filled.txt").read_text().splitlines()[:3] == heading


@pytest.mark.parametrize("width", [2, 5, 6, 9])
def test_a_loggers_line_about_itself_is_not_the_header(width, tmp_path):
    names, x = [f"T{k}_Avg" for k in range(width)], np.resize(X, (40, width))
    heading = [
        '"TOA5","Meadow","CR300","4711","CR300.Std.10","CPU:meadow.CR300","1234","Hourly"',
        ",".join(["TIMESTAMP", "RECORD", *names]),
        ",".join(["TS", "RN", *["Deg C"] * width]),
        ",".join(["", "", *["Avg"] * width]),
    ]
    times = pandas.date_range("2025-01-01", periods=40, freq="h")
    body = [f'"{t}",{k},{",".join(map(str, x[k]))}' for k, t in enumerate(times)]
    with opened(written(tmp_path, heading + body)) as content:
        assert (content.table["labels"], content.table["columns"]) == (
            heading[1].split(",")[:2],
            names,
        )
        assert_array_equal(content.array, x)
        assert not content.warnings


@pytest.mark.parametrize(("first", "separator"), [("Date", ","), ("Period", ","), ("Date", " ")])
def test_a_header_with_too_few_names_is_a_message(first, separator, tmp_path):
    body = rows(pandas.date_range("2020-01", periods=90, freq="MS"), "%Y-%m", X, separator)
    path = written(tmp_path, [separator.join([first, "a", "b", "c"]), *body])
    assert "has 4 cells and the rows have 5" in run("fill", path, "-o", tmp_path / "out").stderr


WIDE, TRUTH = sensor_table(120, 12, spikes=0, gaps=0.05)
LONG = WIDE.round(3).reset_index().melt("time", var_name="sensor")
FILLED = trpca.fill(WIDE.round(3)).values
SENSOR = LONG.sensor.str[1:].astype(int)
LONG_TABLES = {
    "by sensor": LONG,
    "by time": LONG.sort_values("time", kind="stable"),
    "with a flag": LONG.assign(quality=RNG.integers(1, 3, len(LONG))),
    "with what describes a sensor": LONG.assign(height=SENSOR / 7, unit="K", id=range(len(LONG))),
    "numbered sensors": LONG.assign(sensor=SENSOR).rename(columns={"sensor": "channel"}),
    "two keys": LONG.assign(
        sensor=(SENSOR // 3).map("site{}".format), gas=(SENSOR % 3).map("g{}".format)
    ),
    "dates in parts": pandas.concat(
        [
            pandas.DataFrame(
                {p: getattr(LONG.time.dt, p) for p in ("year", "month", "day", "hour")}
            ),
            LONG.assign(sensor=SENSOR).drop(columns="time"),
        ],
        axis=1,
    ).sort_values(["day", "hour"], kind="stable"),
    "without dates": LONG.assign(time=LONG.time.rank(method="dense")).rename(
        columns={"time": "step"}
    ),
}
FORMATS = {
    ".csv": ("to_csv", "read_csv"),
    ".xlsx": ("to_excel", "read_excel"),
    ".parquet": ("to_parquet", "read_parquet"),
}


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("name", LONG_TABLES)
def test_a_long_table_is_pivoted(name, suffix, tmp_path):
    getattr(LONG_TABLES[name], FORMATS[suffix][0])(path := tmp_path / f"t{suffix}", index=False)
    with opened(path) as content:
        assert_allclose(content.array, WIDE.round(3))
        assert not content.warnings


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", ["by sensor", "by time"])
def test_a_long_table_comes_back_long_with_the_rows_that_it_lacked(name, suffix, tmp_path):
    whole, (write, read) = LONG_TABLES[name].assign(unit="K"), FORMATS[suffix]
    given = whole.drop(
        whole.index[whole.value.isna() & (whole.index > 12) & (SENSOR < 6)[whole.index]]
    )
    getattr(given, write)(path := tmp_path / f"t{suffix}", index=False)
    result = run("separate", path, "-o", tmp_path / "out")
    assert "--pivot time,sensor,value" in result.stdout
    filled, low_rank = (
        getattr(pandas, read)(tmp_path / "out" / f"{part}{suffix}")
        for part in ("filled", "low_rank")
    )
    for found, expected, wide in ((filled, whole, FILLED), (low_rank, given, TRUTH)):
        assert (
            found[["sensor", "unit"]].values.tolist()
            == expected[["sensor", "unit"]].values.tolist()
        )
        assert_array_equal(pandas.to_datetime(found.time), expected.time)
        assert_allclose(found.value, wide.to_numpy().T.ravel()[expected.index], atol=0.01)


def test_several_columns_of_values_need_the_option(tmp_path):
    LONG.assign(other=2 * LONG.value).to_csv(path := tmp_path / "t.csv", index=False)
    with opened(path) as content:
        assert content.array.shape == (len(LONG), 2)
        assert "--pivot time,sensor,value+other;" in content.warnings[0]
    with opened(path, pivot=["none"]) as content:
        assert (content.array.shape, content.warnings) == ((len(LONG), 2), [])
    assert run("fill", path, "-o", tmp_path / "out", "--pivot", "time,2,other").exit_code == 0
    assert json.loads((tmp_path / "out" / "report.json").read_text())["shape"] == [120, 12]
    found = pandas.read_csv(tmp_path / "out" / "filled.csv")
    assert_allclose(found.value, LONG.value)
    assert_allclose(found.other, 2 * FILLED.to_numpy().T.ravel(), atol=0.01)


@pytest.mark.parametrize("suffix", FORMATS)
def test_several_columns_of_values_are_filled_together(suffix, tmp_path):
    truth = TRUTH.iloc[:, :6].reset_index().melt("time", var_name="sensor", value_name="wind")
    truth = truth.assign(unit="SI", rain=TRUTH.iloc[:, 6:].to_numpy().T.ravel())
    given = truth.assign(rain=truth.rain.mask(truth.index % 19 == 3))[truth.index % 23 != 5]
    (write, read), path = FORMATS[suffix], tmp_path / f"t{suffix}"
    getattr(given, write)(path, index=False)
    assert run("fill", path, "-o", tmp_path / "out", "--pivot", "1,2,wind+rain").exit_code == 0
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["table"]["columns"][:3] == ["s0 wind", "s0 rain", "s1 wind"]
    found = getattr(pandas, read)(tmp_path / "out" / f"filled{suffix}")
    assert found[["sensor", "unit"]].values.tolist() == truth[["sensor", "unit"]].values.tolist()
    assert_array_equal(pandas.to_datetime(found.time), truth.time)
    # The readings have no noise, and deviations of 0.5 or more.
    assert_allclose(found[["wind", "rain"]], truth[["wind", "rain"]], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "several rows for 2026-03-01 05:00:00, s0; 2026-03-01 01:00:00, s1;"),
        (("--pivot", "time,sensor,value"), "several rows for 2026-03-01 05:00:00, s0"),
        (("--pivot", "time,value"), "three different columns"),
        (("--pivot", "time,value,sensor"), "not a column of numbers"),
        (("--pivot", "time,probe,value"), "no column 'probe'; give --pivot"),
    ],
)
def test_what_cannot_be_pivoted_is_named(options, message, tmp_path):
    pandas.concat([LONG, LONG.loc[[5, 121]]]).to_csv(path := tmp_path / "t.csv", index=False)
    assert_fails(run("fill", path, "-o", tmp_path / "out", *options), message)
