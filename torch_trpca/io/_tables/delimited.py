"""CSV, TSV and columns of text. The parts go back in the same encoding, separator and marks."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .._array_files.contents import Contents, Entry, Parts, Request
from .._errors import RefusedError
from .cells import COMMENTS, Row, is_number, is_value
from .grid import Grid, require_cells
from .table import Table

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc")

_SAMPLE_BYTES, _SAMPLE_LINES = 1 << 18, 200
_WIDEST_SAMPLE = 1 << 23  # for a header that is longer than the usual sample
_MARKED = {  # UTF-32's mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]\s*\S|[\t\r]")
_FILL = re.compile(r"(?im)^\W*(?:no_?data|_?fill|missing)[ _]?value[\s=:,;]+(-?\d[\d.e+]*)[\s,;]*$")
_DIGITS = 12


class _Dialect(NamedTuple):
    encoding: str
    separator: str  # a space stands for any run of spaces and tabs
    line_end: str
    cells_per_byte: float
    fills: list[str]  # as a grid's heading declares them

    def open(self, path: Path, mode: str) -> Any:
        # Bytes that the encoding lacks come back as they were, so any code page keeps its text.
        errors = "strict" if self.encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        return path.open(mode, encoding=self.encoding, errors=errors, newline="")


def _sample(path: Path) -> tuple[str, str, int]:
    """Return the encoding, the start of the text, and its bytes."""
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
        while (
            len(start) < _WIDEST_SAMPLE
            and len(start.splitlines()) < 4
            and (more := file.read(len(start)))
        ):
            start += more
    encoding = next((name for mark, name in _MARKED.items() if start.startswith(mark)), "utf-8")
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if encoding == "utf-8" and 4 * zeros.count(0) > len(start):
            encoding = name
    text = codecs.getincrementaldecoder(encoding)("replace").decode(start)
    if encoding == "utf-8" and "\ufffd" in text:
        encoding, text = "cp1252", start.decode("cp1252", "replace")
    return encoding, text, len(start)


def is_text(path: Path) -> bool:
    text = _sample(path)[1]
    return 100 * len(re.findall("[\0-\x08\x0e-\x19]", text)) < len(text)  # loggers leave a few


def looks_like_a_table(path: Path) -> bool:
    lines = _lines(_sample(path)[1]) if is_text(path) else []
    return 2 * len(_numbers(lines, _separator(lines))) > len(lines) > 0


def _lines(sample: str) -> list[str]:
    """Lines from all over the sample, since a heading may be long."""
    lines = [line for line in re.split("[\r\n]+", sample) if line.strip()]
    return lines[:: len(lines) // _SAMPLE_LINES + 1]


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator != " ":
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return map(_words, lines)


def _words(line: str) -> list[str]:
    if line.lstrip().startswith(COMMENTS):
        return [line.strip()]
    return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t\r\n]+', line)]


def _numbers(lines: list[str], separator: str) -> list[int]:
    """For each line that the separator splits, and that has numbers, their length."""
    rows = (next(_split([line[: 1 << 12]], separator)) for line in lines)
    found = (sum(len(cell.strip()) for cell in row if is_value(cell)) for row in rows if row[1:])
    return [length for length in found if length]


def _separator(lines: list[str]) -> str:
    """The one that leaves the most text in numbers. Commas and spaces also occur within cells."""
    scores = {separator: sum(_numbers(lines, separator)) for separator in "\t;|, "}
    scores[" "] //= 3
    return max(scores, key=scores.__getitem__)


def _dialect(path: Path) -> _Dialect:
    encoding, text, size = _sample(path)
    stated, end = re.match(r'"?sep=(.)"?[\r\n]', text), re.search("\r\n|\r|\n", text)
    separator = stated[1] if stated else _separator(_lines(text))
    cells = len(text.split()) if separator == " " else text.count(separator) + text.count("\n")
    return _Dialect(encoding, separator, end[0] if end else "\n", cells / size, _FILL.findall(text))


@contextmanager
def open_delimited(path: Path, request: Request) -> Iterator[Contents]:
    if not is_text(path):
        raise ValueError("it is not text")
    dialect = _dialect(path)
    require_cells(path, dialect.cells_per_byte * path.stat().st_size)

    request = request._replace(missing=[*request.missing, *dialect.fills])

    def rows() -> Iterator[Row]:
        with dialect.open(path, "r") as file:
            count = 0
            try:
                for row in _split(file, dialect.separator, strict=True):
                    count += 1
                    yield row
            except csv.Error as error:
                raise RefusedError(
                    f"row {count + 1} of {path} has a stray quotation mark ({error}); correct it"
                ) from None

    table = Table(Grid(rows, str(path), request, dialect.separator), request)
    usual = {"\t": ".tsv", " ": ".txt"}.get(dialect.separator, ".csv")
    suffix = path.suffix.lower() if path.suffix.lower() in SUFFIXES else usual
    content = table.content(suffix, partial(_write, table, dialect, suffix))
    yield {"": Entry(content.array.shape, lambda: content)}


def inert(cell: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{cell}" if _FORMULA.match(cell) and not is_number(cell) else cell


def _write(table: Table, dialect: _Dialect, suffix: str, folder: Path, parts: Parts) -> None:
    gap, mark = "nan" * (dialect.separator == " "), table.mark

    def spell(value: float) -> str:
        return f"{value:.{_DIGITS}g}".replace(".", mark) if value == value else gap

    with ExitStack() as stack:
        files = [stack.enter_context(dialect.open(folder / (name + suffix), "w")) for name in parts]
        writers = [
            csv.writer(file, delimiter=dialect.separator, lineterminator=dialect.line_end)
            for file in files
        ]
        for versions in table.rewritten(parts, spell, lambda cell: inert(cell or "")):
            for file, writer, row in zip(files, writers, versions):
                if row is None:
                    continue
                if _is_directive(row, dialect.separator):
                    file.write(dialect.separator.join(row) + dialect.line_end)
                else:
                    writer.writerow(row)


def _is_directive(row: Row, separator: str) -> bool:
    """Quotes would hide a comment from the programs that skip them."""
    return separator == " " and len(row) == 1 and row[0].startswith(COMMENTS)
