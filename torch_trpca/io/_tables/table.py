"""A sheet's matrix of numbers, and the sheet again with the parts in its place."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._array_files.contents import Content, Parts, Request, Writer
from .._errors import RefusedError
from .cells import Kind, Row
from .dates import as_dates
from .grid import Grid
from .labels import is_label_name, named_columns, numeric_labels, title
from .rows import Rows, find_rows

_ROWS_LOOKED_AT = 100


def table_content(
    values: np.ndarray,
    names: Sequence[str],
    labels: Sequence[int],
    writer: Writer,
    warnings: Sequence[str],
    **details: Any,
) -> Content:
    """`names` are those of all columns, of which `labels` were kept out."""
    kept_out = [names[k] or f"column {k + 1}" for k in labels]
    return Content(
        values,
        axes=("row", "column"),
        writer=writer,
        warnings=warnings,
        table={"labels": kept_out, **details},
    )


def require_matrix(source: str, rows: int, columns: int) -> None:
    if columns == 1 and rows > 1:
        raise RefusedError(
            f"{source} has only one column of numbers; give each sensor or variable a column of "
            "its own"
        )
    if min(rows, columns) < 2:
        raise RefusedError(
            f"{source} holds no table of numbers; it needs at least two rows and two columns of "
            "them, without units, and separated by commas, semicolons, tabs, bars or spaces"
        )


class Table:
    def __init__(self, grid: Grid, request: Request) -> None:
        self._grid, self._rows = grid, find_rows(grid, request.header_rows)
        body, self._warnings = self._rows.body, list(self._rows.warnings)
        self.mark = grid.mark
        if len(body) < 2:
            require_matrix(grid.source, len(body), 0)
        kinds = grid.kinds[body]
        self._names = _names(grid, self._rows, kinds)
        given = named_columns(request.labels or (), self._names, grid.source)
        numbers, words = (kinds == Kind.NUMBER).sum(0), (kinds >= Kind.TEXT).sum(0)
        texts = set(np.flatnonzero(words).tolist())
        for k in sorted(texts - given):
            self._require_label(k, kinds[:, k], leading=not kinds[:, :k].any())
        columns = {
            k: grid.values[body, k]
            for k in np.flatnonzero(numbers).tolist()
            if k not in texts and k not in given
        }
        if request.labels is None and columns:
            cells = (cell for row in grid.texts(body[:_ROWS_LOOKED_AT]) for cell in enumerate(row))
            padded = {k for k, cell in cells if re.match(r"0\d", cell)}
            given, doubts = numeric_labels(columns, self._names, bool(texts), padded)
            self._warnings += doubts
        self._labels = sorted(texts | given)
        for column in columns.values():  # only now, since a header or a time may be 0 too
            column[np.isin(column, request.fills)] = np.nan
        self._columns = [k for k in columns if k not in given and not np.isnan(columns[k]).all()]
        require_matrix(grid.source, len(body), len(self._columns))
        unused = sorted({*range(len(numbers))} - {*self._labels, *self._columns})
        self._warnings += [
            f"{title(self._names, k)} has no number, and stays empty"
            for k in unused
            if self._names[k] or kinds[:, k].any() or self._columns[0] < k < self._columns[-1]
        ]
        self.values = np.stack([columns[k] for k in self._columns], 1)
        self._empty_rows = None
        if len(empty := body[np.isnan(self.values).all(1)]):
            self._empty_rows = grid.place(empty[0]) + f" and {len(empty) - 1} more" * (
                len(empty) > 1
            )
        del grid.values, grid.kinds  # only the rows are needed again

    def _require_label(self, column: int, kinds: np.ndarray, *, leading: bool) -> None:
        """A column with text in it is kept out, unless it seems meant to be numbers."""
        numbers, words = (kinds == Kind.NUMBER).sum(), kinds >= Kind.TEXT
        if is_label_name(self._names[column]) or (leading and numbers < words.sum()):
            return
        if not numbers and 2 * (kinds == Kind.QUANTITY).sum() <= words.sum():
            return
        row = self._rows.body[words.argmax()]
        cell = self._grid.texts([row])[0][column][:40]
        raise RefusedError(
            f"{title(self._names, column)} holds {cell!r} in {self._grid.place(row)}, which is not "
            f"a plain number with the decimal mark {self.mark!r}; correct it, call it a gap "
            f"with --missing, or keep the column out with --labels {column + 1}"
        )

    def content(self, suffix: str, write: Callable[[Path, Parts], None]) -> Content:
        lines = self._grid.lines[self._rows.body[[0, -1]]] + 1
        return table_content(
            self.values,
            self._names,
            self._labels,
            Writer([suffix], write),
            self._warnings,
            columns=[self._names[k] for k in self._columns],
            first_row=int(lines[0]),
            last_row=int(lines[1]),
        )._replace(
            coordinates=cache(self._dates), row_names=self._row_names, empty_rows=self._empty_rows
        )

    def _row_names(self) -> list[str]:
        if not self._labels:
            return []
        rows = self._grid.texts(self._rows.body, max(self._labels) + 1)
        return [" ".join(row[k] for k in self._labels) for row in rows]

    def _dates(self) -> dict[int, np.ndarray]:
        """Those of the first label that holds dates, joined to the next if that has their times."""
        body, labels = self._rows.body, self._labels
        if not labels:
            return {}
        choices = [own for k in labels for own in ([k, k + 1], [k]) if set(own) <= set(labels)]

        def read(columns: list[int], rows: list[list[str]]) -> np.ndarray | None:
            return as_dates([" ".join(row[columns[0] : columns[-1] + 1]) for row in rows])

        first = self._grid.texts(body[:_ROWS_LOOKED_AT])
        for columns in (own for own in choices if read(own, first) is not None):
            if (dates := read(columns, self._grid.texts(body, columns[-1] + 1))) is not None:
                return {0: dates}
        return {}

    def rewritten(
        self, parts: Parts, spell: Callable[[float], Any], keep: Callable[[Any], Any]
    ) -> Iterator[Sequence[Row]]:
        """Yield each row of the sheet as it is in each of the parts.

        `spell` makes a cell of a number, or of NaN, and `keep` makes one of the sheet's own.
        """
        columns = self._columns
        others = sorted({*range(len(self._names))} - {*columns})
        body = enumerate(self._grid.lines[self._rows.body].tolist())
        summaries = set(self._grid.lines[self._rows.summaries].tolist())
        k, coming = next(body)
        for line, row in enumerate(self._grid.rows()):
            if line != coming:
                stale = set(columns) if line in summaries else ()  # they sum other numbers
                cells = [spell(np.nan) if c in stale else keep(cell) for c, cell in enumerate(row)]
                yield [cells] * len(parts)
                continue
            own = [*row, *[None] * (columns[-1] + 1 - len(row))]
            for c in others:
                if c < len(own):
                    own[c] = keep(own[c])
            versions = [own.copy() for _ in parts]
            for version, (values, kept) in zip(versions, parts.values()):
                flags = itertools.repeat(False) if kept is None else kept[k].tolist()
                for c, value, is_kept in zip(columns, (values[k] + 0).tolist(), flags):
                    if not is_kept:
                        version[c] = spell(value)
            yield versions
            k, coming = next(body, (k, -1))


def _names(grid: Grid, rows: Rows, kinds: np.ndarray) -> list[str]:
    """Each column's name, or "". In a text file, raise if the rows' cells may be out of line."""
    names = [] if rows.header is None else grid.texts([rows.header])[0]
    if grid.separator:
        used = kinds.shape[1] - (kinds[:, ::-1] != Kind.EMPTY).argmax(1)
        lengths = grid.lengths[rows.body]
        width = int(np.bincount(lengths).argmax())
        # R writes no name above its rows' names, and a date and its time may share one.
        unnamed, leading = width - len(names), int((kinds[0] == Kind.NUMBER).argmax())
        if names and 0 < unnamed <= leading and used.max() > len(names):
            names = [""] * unnamed + names
        elif grid.separator == " " and unnamed:
            names = []
        width = len(names) or width
        short = (lengths < min(width, used.max())) & (kinds == Kind.NUMBER).any(1)
        if len(wrong := np.flatnonzero((used > width) | short)):
            row = rows.body[wrong[0]]
            remedy = (
                "write nan for each gap, or if it is part of the heading, give --header-rows"
                if grid.separator == " "
                else "check that the file is whole, and that numbers with commas are in quotes"
            )
            raise RefusedError(
                f"{grid.place(row)} has {grid.lengths[row]} cells, but "
                f"{'the header has' if names else 'most rows have'} {width}; {remedy}"
            )
    return [*names, *[""] * kinds.shape[1]][: kinds.shape[1]]
