"""Long tables, which have one row for each time and sensor."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._errors import RefusedError
from .labels import is_whole, named_columns, title

_LEAST_REPEATS = 1.5  # rows of the file for each row of the matrix
_LEAST_DENSITY = 0.1  # of the matrix, which the rows have to fill
_MOST_REPEATED = 0.2  # of the rows; with more of them, some other column tells them apart
_MOST_KEYS, _MOST_FLAGS = 8, 6
_KEYS_NAMED = 3


class Key(NamedTuple):
    """Some columns, and for each row the number of its combination of them."""

    columns: tuple[int, ...]
    places: np.ndarray
    firsts: np.ndarray  # the first row of each combination

    def fixes(self, other: "Key") -> bool:
        """Whether rows with one combination of this key have one of the other."""
        return bool((other.places[self.firsts][self.places] == other.places).all())


def key_of(columns: Sequence[int], values: np.ndarray, *, sort: bool = False) -> Key:
    """Combinations are numbered as they first appear, or in their own order."""
    _, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    order = np.arange(len(firsts)) if sort else firsts.argsort()
    return Key(tuple(columns), order.argsort()[places], firsts[order])


class Pivot(NamedTuple):
    """In the matrix, the values of one sensor lie side by side."""

    rows: Key
    columns: Key
    values: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.firsts), len(self.columns.firsts)

    def matrix(self, numbers: Mapping[int, np.ndarray]) -> np.ndarray:
        stacked = np.stack([numbers[k] for k in self.values], 1)
        pairs = np.full((*self.shape, len(self.values)), np.nan)
        pairs[self.rows.places, self.columns.places] = stacked
        return pairs.reshape(len(pairs), -1)

    def cells(self, matrix: np.ndarray, pairs: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """A row of values for each pair of keys, by default for those of the file's rows."""
        return matrix.reshape(*self.shape, -1)[pairs or (self.rows.places, self.columns.places)]

    def absent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs that have no row, in the file's order, and the row that each follows."""
        own, (height, width) = (self.rows.places, self.columns.places), self.shape
        is_lacking = np.ones(self.shape, bool)
        is_lacking[own] = False
        lacking = is_lacking.nonzero()
        for down, across in ((width, 1), (1, height), (-width, 1), (-1, height)):
            ranks, wanted = (down * i + across * j for i, j in (own, lacking))
            if (np.diff(ranks) > 0).all():
                order = wanted.argsort()
                return (
                    lacking[0][order],
                    lacking[1][order],
                    np.searchsorted(ranks, wanted[order]) - 1,
                )
        return lacking[0], lacking[1], np.full(len(lacking[0]), len(own[0]) - 1)


class Keys:
    """Finds the keys of a table. `cells` gives any column, as numbers or as text."""

    def __init__(
        self,
        cells: Callable[[int], np.ndarray],
        names: Sequence[str],
        source: str,
        time: Key | None,
    ) -> None:
        self._cells, self._names, self._source, self._time = cells, names, source, time
        self.of = cache(self._key)

    def _key(self, *columns: int) -> Key:
        if len(columns) == 1:
            return key_of(columns, self._cells(columns[0]))
        first, rest = self.of(columns[0]), self.of(*columns[1:])
        return key_of(columns, first.places * len(rest.firsts) + rest.places)

    def spelled(self, key: Key, rows: np.ndarray) -> list[str]:
        parts = [self._cells(k)[rows].tolist() for k in key.columns]
        return [
            " ".join(f"{c:.15g}" if isinstance(c, float) else c for c in row) for row in zip(*parts)
        ]

    def option(self, pivot: Pivot) -> str:
        keys = pivot.rows.columns, pivot.columns.columns, pivot.values
        return "--pivot " + ",".join(
            "+".join(self._names[k] or str(k + 1) for k in key) for key in keys
        )

    def named(self, words: Sequence[str], numbers: Collection[int]) -> Pivot:
        """That of --pivot, in which + joins the columns of a key, or those of values."""
        parts = [[word] if word in self._names else word.split("+") for word in words]
        found = [
            tuple(sorted(named_columns(own, self._names, self._source, "--pivot"))) for own in parts
        ]
        every = [k for own in found for k in own]
        if len(found) != 3 or not all(found) or len(set(every)) < len(every):
            raise RefusedError(
                "--pivot takes three different columns, as in time,sensor,value; join the columns "
                "of a key, or those of several values, with +"
            )
        if texts := [k for k in found[2] if k not in numbers]:
            raise RefusedError(
                f"{title(self._names, texts[0])} of {self._source} is not a column of numbers; "
                "name the values last in --pivot"
            )
        # One part of a date stands for all of it, unless another is used otherwise.
        rows, time = self.of(*found[0]), self._time
        if time and set(every) & set(time.columns) == set(found[0]):
            rows = time
        return self._unrepeated(Pivot(rows, self.of(*found[1]), found[2]))

    def guessed(
        self, labels: Collection[int], numbers: Mapping[int, np.ndarray]
    ) -> tuple[Pivot | None, list[str]]:
        """The pivot, if the table is long and one column holds its values; or else a warning."""
        if self._time is None and len(numbers) > 2:
            return None, []
        whole = [k for k, values in numbers.items() if is_whole(values)]
        usable = [*sorted(set(labels) - set(self._time.columns if self._time else ())), *whole]
        pairs = list(self._pairs(usable[:_MOST_KEYS]))
        if not pairs:
            return None, []
        rows, columns = min(pairs, key=lambda pair: _doubt(*pair))
        # A sensor's height, say, is fixed by its key.
        free = [k for k in numbers if not (rows.fixes(self.of(k)) or columns.fixes(self.of(k)))]
        flags = [k for k in free if k in whole and len(self.of(k).firsts) <= _MOST_FLAGS]
        pivot = Pivot(rows, columns, tuple([k for k in free if k not in flags] or flags))
        if len(pivot.values) == 1:
            return self._unrepeated(pivot), []
        if not pivot.values or _repeats(rows, columns):
            return None, []
        return None, [
            f"{self._source} is long, but has several columns of values, so its rows are fitted as "
            f"they are. To fit across sensors, pass {self.option(pivot)}; --pivot none keeps it so"
        ]

    def _pairs(self, usable: Sequence[int]) -> Iterator[tuple[Key, Key]]:
        """Keys that both recur, and that together tell nearly all the rows apart."""
        for rows in filter(_recurs, [self._time] if self._time else map(self.of, usable)):
            rest, count = [k for k in usable if k not in rows.columns], len(rows.places)
            for own in (*zip(rest), *itertools.combinations(rest, 2)):
                columns = self.of(*own)
                is_dense = count >= _LEAST_DENSITY * len(rows.firsts) * len(columns.firsts)
                if (
                    is_dense
                    and _recurs(columns)
                    and _repeats(rows, columns) <= _MOST_REPEATED * count
                ):
                    yield rows, columns

    def _unrepeated(self, pivot: Pivot) -> Pivot:
        entries = key_of((), pivot.rows.places * pivot.shape[1] + pivot.columns.places)
        if not len(repeated := entries.firsts[np.bincount(entries.places) > 1]):
            return pivot
        named = zip(*(self.spelled(key, repeated[:_KEYS_NAMED]) for key in pivot[:2]))
        more = f" and {len(repeated) - _KEYS_NAMED} more" * (len(repeated) > _KEYS_NAMED)
        raise RefusedError(
            f"{self._source} is long, and has several rows for {'; '.join(map(', '.join, named))}"
            f"{more}; keep one of each, or add the column that tells them apart to "
            f"{self.option(pivot)}, with +"
        )


def _recurs(key: Key) -> bool:
    return 1 < len(key.firsts) <= len(key.places) / _LEAST_REPEATS


def _repeats(rows: Key, columns: Key) -> int:
    return len(rows.places) - len(np.unique(rows.places * len(columns.firsts) + columns.places))


def _doubt(rows: Key, columns: Key) -> tuple[int, ...]:
    """The simplest keys are the likeliest, and a matrix is rather tall than wide."""
    return len(columns.columns), _repeats(rows, columns), -len(rows.firsts), len(columns.firsts)
