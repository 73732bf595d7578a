"""From a table's columns to its matrix: its labels, its times, and whether it is long."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._array_files.contents import Content, Request, Writer
from .._errors import RefusedError
from .clock import Clock, find_clock, times_of_day
from .labels import named_columns, numeric_labels, title
from .pivot import Keys, Pivot, key_of


class Columns(NamedTuple):
    """A table as its format gives it. Columns are counted from 0."""

    source: str
    names: Sequence[str]
    numbers: dict[int, np.ndarray]
    texts: Collection[int]
    text_of: Callable[[int], list[str]]  # of any column
    dates: Clock | None  # among the texts
    padded: Collection[int] = ()  # with leading zeros


class Layout:
    """`values` is the matrix of the columns that are `fitted`."""

    def __init__(self, columns: Columns, request: Request) -> None:
        self._columns, self._request, names, numbers = (
            columns,
            request,
            columns.names,
            columns.numbers,
        )
        self.warnings: list[str] = []
        labels, clock = self._labels()
        for k in numbers.keys() - labels:  # only now, since a time may be 0 too
            numbers[k] = np.where(np.isin(numbers[k], request.fills), np.nan, numbers[k])
        measured = {k: v for k, v in numbers.items() if k not in labels and not np.isnan(v).all()}
        time = clock and key_of(clock.columns, clock.stamps, sort=True)
        self._keys = Keys(cache(self._cells), names, columns.source, time)
        self.pivot, self._stamps = self._pivot(labels, measured), clock and clock.stamps
        if self.pivot is None:
            self.fitted = list(measured)
            require_matrix(columns.source, len(next(iter(numbers.values()), ())), len(measured))
            self.values = np.stack(list(measured.values()), 1)
            self.names = [names[k] for k in measured]
        else:
            rows, across, fitted = self.pivot
            self.fitted, labels = list(fitted), (labels | measured.keys()) - set(fitted)
            self.values = self.pivot.matrix(numbers)
            require_matrix(columns.source, *self.values.shape)
            endings = [f" {names[k] or k + 1}" for k in fitted] if fitted[1:] else [""]
            sensors = self._keys.spelled(across, across.firsts)
            self.names = [sensor + ending for sensor in sensors for ending in endings]
            self._stamps = clock.stamps[rows.firsts] if clock and rows is time else None
        self.labels = sorted(labels)
        for k in self.fitted:
            del numbers[k]

    def _cells(self, column: int) -> np.ndarray:
        numbers = self._columns.numbers
        return numbers[column] if column in numbers else np.array(self._columns.text_of(column))

    def _labels(self) -> tuple[set[int], Clock | None]:
        source, names, numbers, texts, _, dates, padded = self._columns
        given = named_columns(self._request.labels or (), names, source)
        guesses = self._request.labels is None
        clock = find_clock(
            {k: v for k, v in numbers.items() if guesses or k in given}, names, dates
        )
        if not guesses or not numbers:
            return {*texts, *given}, clock
        timing = numbers.keys() & (clock.columns if clock else ())
        # A constant before the time is the station's number.
        before = [k for k in numbers if k < min(timing, default=0)]
        timing |= {k for k in before if (numbers[k] == numbers[k][0]).all()}
        timing |= times_of_day(numbers, clock.stamps) if clock else set()
        rest = {k: values for k, values in numbers.items() if k not in timing}
        found, doubts = numeric_labels(rest, names, bool(texts or timing), padded)
        self.warnings += doubts
        return {*texts, *timing, *found}, clock

    def _pivot(self, labels: set[int], measured: dict[int, np.ndarray]) -> Pivot | None:
        words = self._request.pivot
        if words is not None:
            return (
                None if list(words) == ["none"] else self._keys.named(words, self._columns.numbers)
            )
        pivot, doubts = self._keys.guessed(labels, measured)
        self.warnings += doubts
        return pivot

    def warn_of_empty(self, columns: Collection[int]) -> None:
        names = self._columns.names
        self.warnings += [f"{title(names, k)} has no number, and stays empty" for k in columns]

    def row_names(self) -> list[str]:
        if self.pivot:
            return self._keys.spelled(self.pivot.rows, self.pivot.rows.firsts)
        return list(map(" ".join, zip(*map(self._columns.text_of, self.labels))))

    def cells(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse of `values`: a row for each of the file's, and a column for each fitted."""
        return self.pivot.cells(matrix) if self.pivot else matrix

    def sources(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For entries that a long table lacks: each label that is known, and the rows with it."""
        assert self.pivot is not None
        for k in self.labels:
            for key, places in zip(self.pivot[:2], (rows, columns)):
                if key.fixes(self._keys.of(k)):
                    yield k, key.firsts[places]
                    break

    def content(self, writer: Writer, **details: Any) -> Content:
        names = self._columns.names
        table = {
            "labels": [names[k] or f"column {k + 1}" for k in self.labels],
            "columns": self.names,
            **({"pivot": self._keys.option(self.pivot).partition(" ")[2]} if self.pivot else {}),
            **details,
        }
        return Content(
            self.values,
            axes=("row", "column"),
            writer=writer,
            warnings=self.warnings,
            table=table,
            coordinates=lambda: {} if self._stamps is None else {0: self._stamps},
            row_names=self.row_names,
        )


def require_matrix(source: str, rows: int, columns: int) -> None:
    if columns == 1 and rows > 1:
        raise RefusedError(
            f"{source} has only one column of numbers; give each sensor or variable a column of "
            "its own, or if it has a row for each time and sensor, pass --pivot ROW,COLUMN,VALUE"
        )
    if min(rows, columns) < 2:
        raise RefusedError(
            f"{source} holds no table of numbers; it needs at least two rows and two columns of "
            "them, without units, and separated by commas, semicolons, tabs, bars or spaces"
        )
