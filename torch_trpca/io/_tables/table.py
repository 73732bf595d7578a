"""A sheet's matrix of numbers, and the sheet again with the parts in its place."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._array_files.contents import Content, Parts, Request, Writer
from .._errors import RefusedError
from .cells import Kind, Row
from .clock import Clock
from .dates import as_dates
from .grid import Grid
from .header import column_names
from .labels import is_label_name, named_columns, title
from .layout import Columns, Layout, require_matrix
from .rows import find_rows

_ROWS_LOOKED_AT = 100

Versions = Sequence[Row | None]  # of one row, in each of the parts that has it


class Table:
    def __init__(self, grid: Grid, request: Request) -> None:
        self._grid, self._rows, self.mark = grid, find_rows(grid, request.header_rows), grid.mark
        body = self._rows.body
        if len(body) < 2:
            require_matrix(grid.source, len(body), 0)
        kinds = grid.kinds[body]
        self._names, doubts = column_names(grid, self._rows, kinds)
        given = named_columns(request.labels or (), self._names, grid.source)
        texts = np.flatnonzero((kinds >= Kind.TEXT).any(0)).tolist()
        for k in (k for k in texts if k not in given):
            self._require_label(k, kinds[:, k], leading=not kinds[:, :k].any())
        numeric = np.flatnonzero((kinds == Kind.NUMBER).any(0)).tolist()
        numbers = {k: grid.values[body, k] for k in numeric if k not in texts}
        first = grid.texts(body[:_ROWS_LOOKED_AT])
        padded = {k for row in first for k, cell in enumerate(row) if re.match(r"0\d", cell)}
        dates = self._dates(texts, first)
        columns = Columns(grid.source, self._names, numbers, texts, self._text_of, dates, padded)
        self._layout = layout = Layout(columns, request)
        layout.warnings[:0] = [*self._rows.warnings, *doubts]
        unused = sorted({*range(kinds.shape[1])} - {*layout.labels, *layout.fitted})
        inside = range(layout.fitted[0], layout.fitted[-1])
        layout.warn_of_empty(
            [k for k in unused if self._names[k] or kinds[:, k].any() or k in inside]
        )
        self._empty_rows = None
        if len(empty := np.flatnonzero(np.isnan(layout.values).all(1))):
            row = body[layout.pivot.rows.firsts[empty[0]] if layout.pivot else empty[0]]
            self._empty_rows = grid.place(row) + f" and {len(empty) - 1} more" * (len(empty) > 1)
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

    def _text_of(self, column: int) -> list[str]:
        return ["".join(row[column:]) for row in self._grid.texts(self._rows.body, column + 1)]

    def _dates(self, texts: list[int], first: list[list[str]]) -> Clock | None:
        """Those of the first text that holds dates, joined to the next if that has their times."""
        choices = [own for k in texts for own in ([k, k + 1], [k]) if set(own) <= set(texts)]

        def read(columns: list[int], rows: list[list[str]]) -> np.ndarray | None:
            return as_dates([" ".join(row[columns[0] : columns[-1] + 1]) for row in rows])

        for columns in (own for own in choices if read(own, first) is not None):
            dates = read(columns, self._grid.texts(self._rows.body, columns[-1] + 1))
            if dates is not None:
                return Clock(columns, dates)
        return None

    def content(self, suffix: str, write: Callable[[Path, Parts], None]) -> Content:
        first, last = (self._grid.lines[self._rows.body[[0, -1]]] + 1).tolist()
        content = self._layout.content(Writer([suffix], write), first_row=first, last_row=last)
        return content._replace(empty_rows=self._empty_rows)

    def rewritten(
        self, parts: Parts, spell: Callable[[float], Any], keep: Callable[[Any], Any]
    ) -> Iterator[Versions]:
        """Yield each row of the sheet as it is in each of the parts.

        `spell` makes a cell of a number, or of NaN, and `keep` makes one of the sheet's own.
        """
        columns, cells_of = self._layout.fitted, self._layout.cells
        others = sorted({*range(len(self._names))} - {*columns})
        body = enumerate(self._grid.lines[self._rows.body].tolist())
        summaries = set(self._grid.lines[self._rows.summaries].tolist())
        added = self._added(parts, spell, keep)
        by_row = [
            (cells_of(values), None if kept is None else cells_of(kept))
            for values, kept, _ in parts.values()
        ]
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
            for version, (values, kept) in zip(versions, by_row):
                flags = itertools.repeat(False) if kept is None else kept[k].tolist()
                for c, value, is_kept in zip(columns, (values[k] + 0).tolist(), flags):
                    if not is_kept:
                        version[c] = spell(value)
            yield from added.pop(-1, ())
            yield versions
            yield from added.pop(k, ())
            k, coming = next(body, (k, -1))

    def _added(
        self, parts: Parts, spell: Callable[[float], Any], keep: Callable[[Any], Any]
    ) -> dict[int, list[Versions]]:
        """The rows that a long table lacks, by the row that they follow."""
        added: dict[int, list[Versions]] = defaultdict(list)
        if (pivot := self._layout.pivot) is None:
            return added
        down, across, follows = pivot.absent()
        if not len(follows):  # so the sheet need not be read again
            return added
        lines = self._grid.lines[self._rows.body]
        sources = {k: lines[rows].tolist() for k, rows in self._layout.sources(down, across)}
        wanted = set().union(*sources.values())
        known = {line: row for line, row in enumerate(self._grid.rows()) if line in wanted}
        lacking = [pivot.cells(part.values, (down, across)) + 0 for part in parts.values()]
        for n, row in enumerate(follows.tolist()):
            cells = [spell(np.nan)] * len(self._names)
            for k, origins in sources.items():
                cells[k] = keep(next(iter(known[origins[n]][k:]), None))
            versions = []
            for part, values in zip(parts.values(), lacking):
                for k, value in zip(pivot.values, values[n].tolist()):
                    cells[k] = spell(value)
                versions.append(cells.copy() if part.is_complete else None)
            added[row].append(versions)
        return added
