"""Dates and times that are spelled in several columns of numbers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .labels import is_label_name, is_whole

# A letter for each column. y is a year of two digits, J the day of the year, E a date as 20240131,
# and T a time as 1330.
_DATES = ("YJMD", "YMD", "YJ", "DMY", "MDY", "E", "YM", "yMD", "DMy", "MDy", "MD", "J", "Y")
_TIMES = ("hms", "Ts")  # or their first parts
_RANGES = {
    **{"Y": (1700, 2200), "y": (0, 99), "M": (1, 12), "D": (1, 31), "J": (1, 366)},
    **{"E": (17000101, 22001231), "h": (0, 24), "m": (0, 59), "s": (0, 60), "T": (0, 2400)},
}
_NAMES = {  # in the order of their length of time
    "Y": "y|yy|yr|yyyy|year|jahr|ann[ée]e|a[ñn]o",
    "M": "mo|mon|month|monat|mois|mes",
    "D": "dy|day|tag|jour|d[ií]a|doy|jday|julian.*|day.?of.?year",
    "h": "h|hh|hr|hour|hhmm|stunde|heure|hora|time|.*_time",
    "m": "mm|mn|mi|min|minute",
    "s": "ss|sec|second",
}
_LEAST_ROWS, _IN_ORDER = 8, 0.9  # the share of the steps that go one way
_EPOCH = np.datetime64("1970-01", "M")
_SECONDS = {"h": 3600, "m": 60, "s": 1}


class Clock(NamedTuple):
    columns: list[int]
    stamps: np.ndarray  # one for each row, to the microsecond


def find_clock(
    numbers: Mapping[int, np.ndarray], names: Sequence[str], dates: Clock | None = None
) -> Clock | None:
    """The first columns that spell valid times in order. They may go on from `dates` in text.

    Of several readings, that which tells the most rows apart counts, and then the steadiest.
    """
    if not numbers or len(next(iter(numbers.values()))) < _LEAST_ROWS:
        return dates
    if dates and (dates.stamps != dates.stamps.astype("M8[D]")).any():
        return dates
    found = [
        (score, Clock([*(dates.columns if dates else ()), *columns], stamps))
        for run in _runs(numbers, names, dates)
        for columns, stamps in _readings(run, numbers, names, dates)
        if (score := _score(stamps, len(columns)))
    ]
    return max(found, key=lambda pair: pair[0], default=(None, dates))[1]


def times_of_day(numbers: Mapping[int, np.ndarray], stamps: np.ndarray) -> set[int]:
    """The columns that only repeat the time of day, as decimal hours or local time do.

    Such a column is the same every day, and rises all day but for one fall at its own midnight.
    """
    clock_times = stamps - stamps.astype("M8[D]")
    _, firsts, places = np.unique(clock_times, return_index=True, return_inverse=True)
    if not _LEAST_ROWS <= len(firsts) < len(np.unique(stamps)):
        return set()
    return {
        k
        for k, values in numbers.items()
        if (np.diff(day := values[firsts]) <= 0).sum() <= 1 and (day[places] == values).all()
    }


def _part(name: str) -> str | None:
    plain = name.lower().lstrip("# ")
    return next((part for part, words in _NAMES.items() if re.fullmatch(words, plain)), None)


def _runs(
    numbers: Mapping[int, np.ndarray], names: Sequence[str], dates: Clock | None
) -> Iterator[list[int]]:
    """Columns in the order in which they may be read. A station's number may come before them."""
    order = [k for k in numbers if not dates or k > dates.columns[-1]]
    for place, k in enumerate(order):
        yield order[place:]
        if not (is_label_name(names[k]) or (numbers[k] == numbers[k][0]).all()):
            break
    named = {k: part for k in numbers if is_label_name(names[k]) and (part := _part(names[k]))}
    yield sorted(named, key=lambda k: list(_NAMES).index(named[k]))


def _readings(
    run: list[int], numbers: Mapping[int, np.ndarray], names: Sequence[str], dates: Clock | None
) -> Iterator[tuple[list[int], np.ndarray]]:
    """The first columns of a run as a date, and the next as a time of day."""
    values = [numbers[k] for k in run]
    for date in [""] if dates else _DATES:
        if len(date) > len(run) or not all(map(_fits, date, values)):
            continue
        if (days := dates.stamps if dates else _days(dict(zip(date, values)))) is None:
            continue
        # One column alone is no more than a counter, unless it is called a year.
        if len(date) > 1 or date == "E" or (date == "Y" and _part(names[run[0]]) == "Y"):
            yield run[: len(date)], days
        for time in () if date in ("Y", "YM") else _TIMES:
            stamps = days
            for count, (part, k) in enumerate(zip(time, run[len(date) :]), len(date) + 1):
                # A sensor's number has a name of its own, or no more than its value after it.
                may_be_key = is_label_name(names[k]) or (names[k] and len(run) - count < 2)
                later = _with_part(stamps, part, numbers[k], names[k])
                if later is None or (may_be_key and not _part(names[k])):
                    break
                yield run[:count], (stamps := later)


def _with_part(stamps: np.ndarray, part: str, values: np.ndarray, name: str) -> np.ndarray | None:
    """A column goes on with the time if it tells more rows apart, or if it never changes."""
    if not _fits(part, values):
        return None
    later = stamps + (1e6 * _seconds(part, values)).round().astype("m8[us]")
    is_idle = (values == values[0]).all() and (_part(name) or not name)
    return later if is_idle or len(np.unique(later)) > len(np.unique(stamps)) else None


def _fits(part: str, values: np.ndarray) -> bool:
    low, high = _RANGES[part]
    if not (low <= values.min() and values.max() <= high):
        return False
    return (part in "hs" or is_whole(values)) and (part != "T" or (values % 100 < 60).all())


def _seconds(part: str, values: np.ndarray) -> np.ndarray:
    return values // 100 * 3600 + values % 100 * 60 if part == "T" else values * _SECONDS[part]


def _days(given: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """None if some day does not exist."""
    parts = {part: values.astype(int) for part, values in given.items()}
    if "E" in parts:
        parts = {"Y": parts["E"] // 10_000, "M": parts["E"] // 100 % 100, "D": parts["E"] % 100}
    elif "y" in parts:
        parts["Y"] = 1950 + (parts["y"] - 50) % 100
    elif "Y" not in parts:  # any year serves that has the same days
        leaps = (parts["J"] == 366) if "J" in parts else (parts["M"] == 2) & (parts["D"] == 29)
        parts["Y"] = np.full(len(leaps), 2000 if leaps.any() else 2001)
    month, day = parts.get("M", 1), parts.get("D", parts.get("J", 1))
    months = _EPOCH + (12 * (parts["Y"] - 1970) + month - 1)
    days = months.astype("M8[D]") + (day - 1)
    exist = (
        "D" not in parts or ((days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)).all()
    )
    return days.astype("M8[us]") if exist else None


def _score(stamps: np.ndarray, columns: int) -> tuple | None:
    steps = np.diff(stamps).astype(float)
    steps = steps[steps != 0]
    if len(steps) < _LEAST_ROWS - 1 or max((steps > 0).mean(), (steps < 0).mean()) < _IN_ORDER:
        return None
    return len(np.unique(stamps)), columns, np.median(np.abs(steps)) / np.abs(steps).mean()
