"""Excel workbooks, in which each sheet is an array. The parts go back as .xlsx."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from .._array_files.contents import Content, Contents, Entry, Parts, Request
from .._errors import RefusedError, library
from .cells import Kind, Row
from .delimited import inert
from .grid import Grid, require_cells
from .table import Table

_XML_PER_CELL, _BYTES_PER_CELL = 32, 192
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*(/>|>[^<]*</f>)(<v ?/>|<v></v>)?</c>')

Sheets = Iterator[tuple[str, bool, Callable[[], list[Row]]]]  # a name, whether shown, and its rows


@contextmanager
def open_xlsx(path: Path, request: Request) -> Iterator[Contents]:
    openpyxl = library("openpyxl", path)
    with zipfile.ZipFile(path) as archive:
        parts = [member for member in archive.infolist() if member.filename.endswith(".xml")]
        require_cells(path, sum(part.file_size for part in parts) / _XML_PER_CELL, _BYTES_PER_CELL)
        uncalculated = any(_UNCALCULATED.search(archive.read(part)) for part in parts)

    def cells(name: str, book: Any) -> Iterator[Row]:
        book[name].reset_dimensions()  # what a sheet says of its size is often wrong
        return book[name].iter_rows(values_only=True)

    def rows(name: str) -> list[Row]:
        found, count = list[Row](), 0
        for row in cells(name, values):
            found.append(_trimmed(row))
            count += len(found[-1])
            if len(found) % 1024 == 0:
                require_cells(path, count, _BYTES_PER_CELL)
        if uncalculated:
            with path.open("rb") as again, closing(openpyxl.load_workbook(again, True)) as book:
                _require_calculated(path, found, cells(name, book))
        return found

    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as values,
    ):
        sheets = (
            (sheet.title, sheet.sheet_state == "visible", partial(rows, sheet.title))
            for sheet in values.worksheets
        )
        contents = _contents(path, request, sheets)
    yield contents


def _trimmed(row: Row) -> Row:
    """Cells that have only a style may reach to the sheet's edge."""
    return row[: next((k for k in range(len(row), 0, -1) if row[k - 1] is not None), 0)]


def _require_calculated(path: Path, values: list[Row], formulas: Iterator[Row]) -> None:
    for line, (own, written) in enumerate(zip(values, formulas), 1):
        for column, formula in enumerate(written):
            if formula is not None and (column >= len(own) or own[column] is None):
                raise RefusedError(
                    f"the formula in row {line}, column {column + 1} of {path} has never been "
                    "calculated; open the workbook in a spreadsheet, and save it"
                )


@contextmanager
def open_xls(path: Path, request: Request) -> Iterator[Contents]:
    xlrd = library("xlrd", path)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> list[Row]:
        return [[value(cell) for cell in row] for row in sheet.get_rows()]

    with xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True) as book:
        sheets = ((s.name, not s.visibility, partial(rows, s)) for s in book.sheets())
        contents = _contents(path, request, sheets)
    yield contents


def _contents(path: Path, request: Request, sheets: Sheets) -> Contents:
    openpyxl, listed, contents = library("openpyxl", path), list(sheets), {}
    for name, shown, rows in [sheet for sheet in listed if sheet[0] == request.key] or listed:
        shape = None
        try:
            grid = Grid(partial(iter, rows()), f"sheet {name!r} of {path}", request)
            numbers = grid.kinds == Kind.NUMBER
            shape = int(numbers.any(1).sum()), int(numbers.any(0).sum())
            table = Table(grid, request)
        except RefusedError as error:  # it matters only if this sheet is chosen
            contents[name] = Entry(shape, partial(_refuse, error), not shown)
            continue
        content = table.content(".xlsx", partial(_write, openpyxl, table, name))
        contents[name] = Entry(content.array.shape, partial(Content._make, content), not shown)
    return contents


def _refuse(error: RefusedError) -> Content:
    raise error


def _write(openpyxl: Any, table: Table, title: str, folder: Path, parts: Parts) -> None:
    books = [openpyxl.Workbook(write_only=True) for _ in parts]
    sheets = [book.create_sheet(title) for book in books]
    for sheet in sheets:
        sheet.sheet_format.defaultColWidth = 20  # or dates show as ####

    def as_text(sheet: Any, text: str) -> Any:
        """Left to itself, the library writes text that starts with = as a formula."""
        cell = openpyxl.cell.WriteOnlyCell(
            sheet, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", text)
        )
        cell.data_type, cell.quotePrefix = "s", inert(text) != text
        return cell

    for versions in table.rewritten(parts, lambda x: x if x == x else None, lambda cell: cell):
        for sheet, row in zip(sheets, versions):
            if row is not None:
                sheet.append([as_text(sheet, c) if c and isinstance(c, str) else c for c in row])
    for book, name in zip(books, parts):
        book.save(folder / f"{name}.xlsx")
