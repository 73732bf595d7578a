"""However a table is saved, it gives the same numbers or a message that names the cause."""

import csv
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
import xlwt
from numpy.testing import assert_allclose

from tests.io.reading import opened, values

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(40, 6)) * [1, 1, 10, 3000, 1, 100]).round(2)
X[RNG.random(X.shape) < 0.1] = np.nan
X[0, 0] = np.nan
NAMES = ["Temp °C", "Zürich", "b", "flow", "e", "f"]
DATES = [datetime.datetime(2024, 1, 1) + datetime.timedelta(days=k) for k in range(len(X))]


def table(number="{}".format, date="{:%Y-%m-%d}".format, gap="", names=("date", *NAMES)):
    body = [[gap if x != x else number(x) for x in row] for row in X.tolist()]
    return [list(names), *([date(day), *row] for day, row in zip(DATES, body))]


def text(rows, separator=",", end="\n", **options):
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=end, **options).writerows(
        rows
    )
    return out.getvalue()


def marks(decimal, thousands):
    return lambda x: f"{x:,}".translate({ord("."): decimal, ord(","): thousands})


def inserted(place, *rows):
    clean = table()
    return [*clean[:place], *rows, *clean[place:]]


TOTALS = [f"{total:.2f}" for total in np.nansum(X, 0)]
LAYOUTS = {
    "clean": table(),
    "title": inserted(0, ["Plant 7, report 2024"], []),
    "details": inserted(0, ["# Exported: 2024-03-01"], ["Interval", "10"], ["Site", "Oslo", "3"]),
    "two header rows": inserted(0, ["", "Air", "", "Water", "", "", ""]),
    "units": inserted(1, ["", "°C", "°C", "m", "l/s", "-", "%"]),
    "dashes for units": inserted(1, ["", *"------"]),
    "empty rows": inserted(9, [], [""] * 7, ["  "]),
    "a note among the rows": inserted(9, ["sensor replaced"]),
    "the header again": inserted(20, table()[0]),
    "a footer": inserted(99, [], ["Source: the city"], ["Page", "one"]),
    "offset": [[], *(["", *row] for row in table())],
    "trailing separators": [[*row, ""] for row in table()],
    "remarks": [[*row, "ok" * (k % 7 == 3) if k else "Remarks"] for k, row in enumerate(table())],
    "dates last": [[*row[1:], row[0]] for row in table()],
    "no header": table()[1:],
    "no dates": [row[1:] for row in table()],
    "only numbers": [row[1:] for row in table()[1:]],
    "index": [[str(k - 1) if k else "", *row] for k, row in enumerate(table())],
    "names": table(date=lambda day: f"site {day:%j}", names=["", *NAMES]),
    "numbers as names": table(names=["date", 773869, 767541, 767542, 717447, 717446, 9]),
    "wavelengths": table(date="s{:%j}".format, names=["sample", 400.5, 410, 425, 431, 460, 900]),
    "default names": [
        [str(k - 1) if k else "", *row[1:]] for k, row in enumerate(table(names=["", *"012345"]))
    ],
    "serial dates": table(date=lambda day: str(day.toordinal() - 693594)),
    "years and days": [["2024", f"{day:%j}", *row[1:]] for day, row in zip(DATES, table()[1:])],
    "exponents": table("{:E}".format),
    "thousands commas": table(marks(".", ",")),
    "decimal commas": table(marks(",", "")),
    "thousands points": table(marks(",", ".")),
    "thousands spaces": table(marks(",", "\u202f")),
    "apostrophes": table(marks(".", "'")),
    "minus signs": table(lambda x: str(x).replace("-", "−")),
    "brackets": table(lambda x: f"({-x})" if x < 0 else str(x)),
    "trailing minus": table(lambda x: f"{-x}-" if x < 0 else str(x)),
    **{f"gaps as {gap}": table(gap=gap) for gap in ("NA", "NaN", "#DIV/0!", "-", "null")},
    **{
        f"dates as {form}": table(date=lambda day, form=form: day.strftime(form))
        for form in ("%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%b %d, %Y", "%Y%m%d", "%FT%H:%M:%SZ")
    },
}
LAYOUTS["years and days"].insert(0, ["Year", "day", *NAMES])
NUMBERS_AS_LABELS = {
    "compact dates": lambda day: f"{day:%Y%m}01",
    "epoch, unsorted": lambda day: str(1_700_000_000 + day.day * 3600),
    "serial, repeated": lambda day: str(day.toordinal() // 3 - 200_000),
    "serial, one absent": lambda day: str(day.toordinal() - 693594) * (day.day != 20),
    "hours and minutes": lambda day: f"{day:%d}.30",
    "identifiers": lambda day: str(day.toordinal() * 37 % 101),
}
WITH_A_WARNING = {
    **{
        name: (table(date=label, names=["Aika", *NAMES]), "'Aika' looks like times")
        for name, label in NUMBERS_AS_LABELS.items()
    },
    "numbers under the names": (inserted(1, ["", *"121212"]), "row 2 .* heading"),
    "totals": (inserted(99, ["Total", *TOTALS]), "row 42 .* total"),
    "unnamed totals": ([row[1:] for row in inserted(99, ["", *TOTALS])], "row 42 .* total"),
    "subtotals": (inserted(9, ["Subtotal", *TOTALS]), "row 10 .* total"),
    "heights": (inserted(1, ["height", *"223355"]), "row 2 .* heading"),
    "a table of details": (
        inserted(0, ["lat", "lon", "z", "n"], [*"5912"], []),
        "row 2 .* heading",
    ),
    "an empty column": (
        [[*row, "" if k else "dead"] for k, row in enumerate(table())],
        "'dead' has no",
    ),
    "unnamed times": (
        table(date=lambda day: f"{day:%j}.5", names=["Aika", *NAMES]),
        "'Aika' looks like times",
    ),
}


def as_csv(folder, rows, separator=","):
    (folder / "x.csv").write_text(text(rows, separator), "utf-8")
    return folder / "x.csv"


def as_xlsx(folder, rows):
    def typed(cell):
        try:
            return float(cell) if not re.match(r"NaN|0\d", str(cell)) else cell
        except (ValueError, TypeError):
            return cell or None

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([typed(cell) for cell in row])
    book.save(folder / "x.xlsx")
    return folder / "x.xlsx"


SAVERS = {
    "commas": as_csv,
    "semicolons": lambda folder, rows: as_csv(folder, rows, ";"),
    "tabs": lambda folder, rows: as_csv(folder, rows, "\t"),
    "excel": as_xlsx,
}


def assert_clean(path, warning=None, expected=X, **request):
    with opened(path, **request) as content:
        assert content.array.shape == expected.shape
        assert_allclose(content.array, expected, rtol=1e-12)
        assert len(content.warnings) == (warning is not None), content.warnings
        assert warning is None or re.search(warning, content.warnings[0])


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("layout", [*LAYOUTS, *WITH_A_WARNING])
def test_layouts_and_spellings(tmp_path, saver, layout):
    rows, warning = WITH_A_WARNING.get(layout) or (LAYOUTS[layout], None)
    assert_clean(SAVERS[saver](tmp_path, rows), warning)


ENCODINGS = [
    "utf-8-sig",
    "utf-16",
    "utf-16-be",
    "utf-16-le",
    "utf-32",
    "cp1252",
    "mac-roman",
    "cp850",
]


@pytest.mark.parametrize("encoding", [*ENCODINGS, "cp1251", "shift_jis", "gbk"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    names = ["date", *NAMES] if encoding in ENCODINGS else ["Дата", *"абвгде"]
    (tmp_path / "x.csv").write_bytes(
        text(table(marks(",", ""), names=names), ";", end).encode(encoding)
    )
    assert_clean(tmp_path / "x.csv")


TEXTS = {
    "grid.asc": "ncols 6\nNODATA_value -9999\n"
    + text([row[1:] for row in table(gap="-9999")[1:]], " "),
    "nul.csv": text(table(names=["da\0te", *NAMES])),
    "sep.csv": "sep=|\n" + text(table(), "|"),
    "quoted.csv": text(table(), quoting=csv.QUOTE_ALL).rstrip(),
    "spaced.csv": text(table()).replace(",", ", "),
    "fenced.md": f"```csv\n{text(table())}```\n",
    "break.csv": text(table(names=["date", "two\nlines", *NAMES[1:]])),
    "r.txt": text([NAMES, *table(date="r{:%j}".format, gap="NA")[1:]], " "),
    "aligned.dat": "".join(
        "".join(f"{c:>22}" for c in row) + "\n"
        for row in table(date="{}".format, gap="nan", names=["when", *"abcdef"])
    ),
    "commas.txt": text([row[1:] for row in table(marks(",", ""), gap="nan")[1:]], " "),
    "octave.mat": "# 40 6\n" + text([row[1:] for row in table("{:e}".format, gap="NaN")[1:]], " "),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_other_programs_write_it(tmp_path, name):
    (tmp_path / name).write_text(TEXTS[name], "utf-8")
    assert_clean(tmp_path / name)


def changed(cell, row=5, column=2):
    rows = table()
    rows[row][column] = cell
    return rows


WHOLE = [["a", "b"], ["1{0}234", "5"], ["987", "2{0}000"], ["12", "7"]]
REFUSED = {
    "a word": (text(changed("about 3")), "'Zürich' holds 'about 3' in row 6"),
    "a word in the first row": (text(changed("<0.1", 1)), "'<0.1' in row 2"),
    "a row of words": (text(inserted(3, ["2024-01-02", *["ERR"] * 6])), "'ERR' in row 4"),
    "the other mark": (text(changed("1,5"), ";"), "'1,5' in row 6"),
    "units": (
        text([[*row, f"{k}.5 kg" if k else "mass"] for k, row in enumerate(table())]),
        "'mass' holds '1.5 kg'",
    ),
    "commas without quotes": (text(table()).replace(".", ","), "cells, but the header has 7"),
    "cut short": (text(table())[:-25], "row 41 .* cells, but the header has 7"),
    "an open quote": (text(table()).replace("\n2024-01-05", '\n"2024-01-05'), "quotation mark"),
    "gaps among spaces": (text(table(names=["date", *"abcdef"]), " "), "write nan for each gap"),
    "1,234": (text(WHOLE, "\t").format(","), "1,234 in row 2, column 1 .* --decimal"),
    "1.234": (text(WHOLE, ";").format("."), "1.234 in row 2, column 1 .* --decimal"),
    "long form": (
        text([["date", "sensor", "value"], *([r[0], "a", r[4]] for r in table()[1:])]),
        "one column of numbers",
    ),
    "only a header": (text(table()[:1]), "no table of numbers"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_ambiguous_names_its_cause(tmp_path, name):
    (tmp_path / "x.csv").write_text(REFUSED[name][0], "utf-8")
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        values(tmp_path / "x.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (path := tmp_path / "x.csv").write_text(text(WHOLE, ";").format("."))
    assert values(path, decimal=",").tolist() == [[1234, 5], [987, 2000], [12, 7]]
    assert values(path, decimal=".").tolist() == [[1.234, 5], [987, 2], [12, 7]]
    assert_clean(as_csv(tmp_path, table(gap="ERR")), missing=["err"])
    assert_clean(as_csv(tmp_path, table(gap="-9999.0")), missing=["-9999"])
    pandas.DataFrame(X).fillna(0).to_csv(path)  # whose header and index start with 0
    assert_clean(path, expected=np.where(X == 0, np.nan, X), missing=["0"])
    assert_clean(
        as_csv(tmp_path, changed("x")), expected=np.delete(X, [1, 3], 1), labels=["zürich", "5"]
    )
    days = np.c_[np.arange(1, 41), X]
    assert_clean(as_csv(tmp_path, table(date="{:%j}".format)), expected=days, labels=["none"])
    assert_clean(as_csv(tmp_path, inserted(1, ["2023-12-31", *"123456"])), header_rows=2)
    with pytest.raises(ValueError, match=r"no column 'z'.*one of date, Temp"):
        values(path, labels=["z"])


@pytest.mark.parametrize("seed", range(20))
def test_a_plain_matrix_loses_no_row_or_column(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(10, 60), rng.integers(3, 12)
    counts, smooth = rng.poisson(50, shape), np.outer(*(np.arange(1.0, n + 1) for n in shape))
    for matrix in (rng.normal(size=shape), counts, smooth, smooth + rng.random(shape) / 9):
        np.savetxt(tmp_path / "x.txt", matrix, ["%.3f", "%g"][seed % 2], ", \t"[seed % 3])
        expected = np.loadtxt(tmp_path / "x.txt", delimiter=", \t"[seed % 3])
        assert_clean(tmp_path / "x.txt", expected=expected)


def test_a_very_wide_table(tmp_path):
    wide = RNG.integers(0, 9, (4, 15_000))
    names = [f"a gene with a long name {k}" for k in range(wide.shape[1])]
    assert_clean(as_csv(tmp_path, [names, *wide.tolist()], ";"), expected=wide)


def test_workbooks_with_several_sheets(tmp_path):
    frame = pandas.DataFrame(X, pandas.Index(DATES, name="date"), NAMES)
    with pandas.ExcelWriter(path := tmp_path / "x.xlsx", engine="openpyxl") as writer:
        pandas.DataFrame({"notes": ["made in", 2024]}).to_excel(
            writer, sheet_name="notes", index=False
        )
        frame.to_excel(writer, sheet_name="data")
        (2 * frame).to_excel(writer, sheet_name="old")
        writer.book["old"].sheet_state = "hidden"
    assert_clean(path)
    assert_clean(path, expected=2 * X, key="old")
    book = openpyxl.load_workbook(path)
    book["old"].sheet_state, book["data"]["C5"] = "visible", "=B5*2"
    book.save(path)
    with pytest.raises(ValueError, match=r"several arrays: data .* old"):
        values(path)
    with pytest.raises(ValueError, match="formula in row 5, column 3"):
        values(path, key="data")


def test_a_sheet_that_misstates_its_size(tmp_path):
    for size in (b"A1:B2", b"A1:XFD1048576"):
        with (
            zipfile.ZipFile(as_xlsx(tmp_path, table())) as old,
            zipfile.ZipFile(tmp_path / "y.xlsx", "w") as new,
        ):
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"A1:G41", size))
        assert_clean(tmp_path / "y.xlsx")


def test_an_old_workbook(tmp_path):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    sheet = book.add_sheet("data")
    for r, row in enumerate(table(float, lambda day: day, names=["when", *NAMES])):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell, *[style] * (c == 0))
    book.save(tmp_path / "x.xls")
    assert_clean(tmp_path / "x.xls")


def test_parquet(tmp_path):
    frame = pandas.DataFrame(X, pandas.Index(RNG.permutation(40)), NAMES)
    frame = frame.assign(when=DATES, site="a", ok=True, station_id=RNG.integers(9, size=40))
    frame.to_parquet(path := tmp_path / "x.parquet")
    assert_clean(path)
    frame.assign(b=frame["b"].map(str)).to_parquet(path)
    with pytest.raises(ValueError, match=r"'b' .* numbers as text"):
        values(path)
