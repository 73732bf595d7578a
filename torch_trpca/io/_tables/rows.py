"""Which rows of a sheet are its data, as opposed to titles, headers, notes and totals."""

from typing import NamedTuple

import numpy as np

from .cells import Kind
from .grid import Grid
from .labels import is_counting, is_label_name, is_monotonic, is_whole

_MOST_HEADERS = 1000  # rows of words that are looked at as text


class Rows(NamedTuple):
    header: int | None
    body: np.ndarray
    summaries: np.ndarray  # rows of numbers below the header that are not data
    warnings: list[str]


class _Survey:
    """Facts about each row, from the kinds that most of each column's cells have."""

    def __init__(self, grid: Grid) -> None:
        number, text = grid.kinds == Kind.NUMBER, grid.kinds >= Kind.TEXT
        busy = number.any(1)
        balance = number.sum(0) - text[busy].sum(0)
        self.numeric = balance > 0
        self.numbers, self.words = number[:, self.numeric].sum(1), text[:, self.numeric].sum(1)
        usual = np.median(self.numbers[busy]) if busy.any() else 1
        self.full = (2 * self.numbers >= usual) & (self.numbers > self.words)
        self.width = 1 + int(np.flatnonzero(grid.kinds[self.full].any(0)).max(initial=0))
        self.lone = (np.count_nonzero(grid.kinds, 1) == 1) & text.any(1)
        # The key is the column of dates, or else the first of names.
        labels = np.flatnonzero(2 * text[busy].sum(0) > busy.sum())
        dates = [k for k in labels if (grid.kinds[busy, k] == Kind.DATE).mean() > 0.5]
        self.key, self.dated = next(iter([*dates, *labels]), None), bool(dates)
        keys = np.zeros(len(busy), np.uint8) if self.key is None else grid.kinds[:, self.key]
        self.keyed = keys == Kind.DATE if self.dated else keys >= Kind.TEXT
        self.miskeyed = (keys >= Kind.TEXT) & ~self.keyed
        self.blank = (grid.kinds[:, self.numeric] == Kind.MISSING).all(1)
        self.blank &= self.keyed | (self.key is None)


def find_rows(grid: Grid, header_rows: int | None) -> Rows:
    survey, count = _Survey(grid), len(grid.kinds)
    wordy = np.flatnonzero((survey.words > survey.numbers) & ~(survey.dated & survey.keyed))
    texts = dict(zip(wordy.tolist(), grid.texts(wordy[:_MOST_HEADERS])))
    warnings: list[str] = []
    if header_rows is None:
        header, start, warnings = _find_header(grid, survey, texts)
    else:
        start = int(np.searchsorted(grid.lines, header_rows))
        above = [len(set(cells) - {""}) for cells in grid.texts(range(start))]
        header = start - 1 - int(np.argmax(above[::-1])) if above else None
    data = (np.arange(count) >= start) & ~(survey.lone & ~survey.keyed)
    data[[k for k, cells in texts.items() if header in texts and cells == texts[header]]] = False
    end = 1 + int(np.flatnonzero(data & (survey.numbers > 0)).max(initial=-1))
    data[end:] &= ((survey.dated & survey.keyed) | survey.blank)[end:]
    summaries = _summaries(grid, survey, data, end)
    data[summaries] = False
    if len(summaries):
        more = f", as are {len(summaries) - 1} more" * (len(summaries) > 1)
        warnings.append(
            f"{grid.place(summaries[0])} looks like a total or a note, and is kept out of the "
            f"numbers{more}"
        )
    return Rows(header, np.flatnonzero(data), summaries, warnings)


def _find_header(
    grid: Grid, survey: _Survey, texts: dict[int, list[str]]
) -> tuple[int | None, int, list[str]]:
    """Return the row of names, the first row of data, and any doubts."""
    count, before = len(grid.kinds), np.cumsum(survey.full)
    columns, header, most = np.flatnonzero(survey.numeric), None, (False, 0, False)
    for k, cells in texts.items():
        names = len({cells[c] for c in columns if c < len(cells)} - {""})
        if 5 * before[k] > before[-1] or names < max(2, len(columns) / 3):
            continue
        # Details of the export may form a small table of their own, above the real one.
        later = header is not None and before[k] > before[header] and cells != texts[header]
        # A logger's line about itself has a length of its own, and numbers among its words.
        words = names - int((grid.kinds[k, columns] == Kind.NUMBER).sum())
        is_keyed = survey.key is not None and is_label_name("".join(cells[survey.key :][:1]))
        merit = not grid.kinds[k, survey.width :].any(), words, is_keyed
        if merit > most or (later and 2 * names > len(columns)):
            header, most = k, merit
    warnings = []
    if header is None:
        plausible = survey.full | (survey.dated & survey.keyed) | (grid.kinds < Kind.TEXT).all(1)
        start = int(plausible.argmax()) if count else 0
        header = next((k for k in reversed(range(start)) if not survey.lone[k]), None)
        header = header if header in texts else None
        if (
            count
            and survey.full[start]
            and (certain := _is_header(grid, survey, start)) is not None
        ):
            header, start = start, start + 1
            warnings += [
                f"{grid.place(header)} is taken for the header, since it is unlike the rows below; "
                f"if it is data, pass --header-rows {grid.lines[header]}"
            ] * (not certain)
        elif header is None and survey.key is not None and not survey.dated:
            warnings.append(
                f"{grid.source} seems to have no header; if {grid.place(start)} is one, pass "
                f"--header-rows {grid.lines[start] + 1}"
            )
    else:
        start = header + 1
    while start < count and _is_subheading(grid, survey, start):
        start += 1
    if skipped := [k for k in np.flatnonzero(survey.full[:start]).tolist() if k != header]:
        warnings.append(
            f"{grid.place(skipped[0])} has numbers but is taken for part of the heading; if it is "
            "data, give the heading's length with --header-rows"
        )
    return header, start, warnings


def _is_subheading(grid: Grid, survey: _Survey, row: int) -> bool:
    """Units, or each column's height or position."""
    if survey.dated and survey.keyed[row]:
        return False
    if survey.numbers[row]:
        own, below = (grid.values[run, survey.numeric] for run in (row, slice(row + 1, row + 21)))
        unlike = survey.key is not None and is_whole(own) and not is_whole(below)
        return bool(survey.miskeyed[row] or (unlike and not survey.keyed[row]))
    return bool(survey.words[row] or not (survey.keyed[row] or survey.blank[row]))


def _is_header(grid: Grid, survey: _Survey, row: int) -> bool | None:
    """Whether a row of numbers, such as wavelengths, is surely a header, only likely, or None."""
    corner = survey.key if survey.key is not None else int(survey.numeric.argmax())
    cells = grid.texts([row])[0]
    if survey.miskeyed[row] or (corner < len(cells) and is_label_name(cells[corner])):
        return True
    if survey.dated and survey.keyed[row]:
        return None
    columns = np.flatnonzero(survey.numeric)
    cornered = grid.kinds[row, corner] != Kind.NUMBER and not survey.keyed[row]
    if cornered and survey.key is not None:
        return True
    # Above a column of times, the corner may hold any number.
    columns = columns[1:] if survey.key is None and (cornered or len(columns) > 4) else columns
    own = grid.values[row, columns]
    below = [line[np.isfinite(line)] for line in grid.values[row + 1 : row + 21, columns]]
    if not below or len(own) < 3 or len(np.unique(own[np.isfinite(own)])) < len(own):
        return None

    for test, least in ((is_counting, 3), (is_whole, 3), (is_monotonic, 8)):
        if len(own) >= least and test(own) and not any(map(test, below)):
            return bool(cornered or (np.diff(own) == 1).all())
    return None


def _summaries(grid: Grid, survey: _Survey, data: np.ndarray, end: int) -> np.ndarray:
    """Totals: rows that say so among dates or at the end, or a last row that sums the rest."""
    totals = (grid.kinds[:, : 1 + (survey.key or 0)] == Kind.TOTAL).any(1) & data
    odd = totals | survey.miskeyed
    last = end
    while last and (odd[last - 1] or not data[last - 1]):
        last -= 1
    found = totals & (survey.dated or survey.key is None)
    found[last:end] = data[last:end]
    rest = np.flatnonzero(data & ~found & (survey.numbers > 0))
    if len(rest) > 3:
        values = grid.values[np.ix_(rest, survey.numeric)]
        with np.errstate(invalid="ignore"):
            sums = np.isclose(np.nansum(values[:-1], 0), values[-1], rtol=1e-4, atol=0)
        found[rest[-1]] = (sums & (values[-1] != 0)).mean() > 0.7
    return np.flatnonzero(found & (survey.numbers > 0))
