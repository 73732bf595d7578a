"""Which columns of numbers are not measurements, but say when or where a row was measured."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from .._errors import RefusedError

_WORDS = (
    r"date|datum|fecha|time|zeit|datetime|date[ _]?time|timestamp|year|jahr|month|week|day|hour"
    r"|minute|doy|jday|record|index|id|no\.?|nr\.?|#|row|frame|step|sample|station|site"
    r"|sensor|name|wavelength|wavenumber|lat|latitude|lon|longitude|unnamed: 0"
)
_LABEL = re.compile(rf"#? ?({_WORDS})([ _]?[(\[].*[)\]]|[ _](s|ms|us|ns|sec|min|h|nm|utc))?")
_ENDS_AS_LABEL = re.compile(r".*[ _.](id|date|timestamp)")
_TELLING = 8  # values, which are hardly ever in order by chance


def is_label_name(name: str) -> bool:
    return bool(_LABEL.fullmatch(name.lower()) or _ENDS_AS_LABEL.fullmatch(name.lower()))


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def is_counting(values: np.ndarray) -> bool:
    """Whether the values rise or fall in even steps, but for rounding and a few jumps."""
    if len(values) < 3 or not np.isfinite(values).all() or not is_monotonic(values):
        return False
    steps = np.diff(values)
    return bool(np.isclose(steps, np.median(steps), rtol=0.01, atol=0).mean() >= 0.75)


def named_columns(
    wanted: Sequence[str], names: Sequence[str], source: str, option: str = "--labels"
) -> set[int]:
    """Find the columns that an option gives by name or by number."""
    found, plain = set(), [name.lower() for name in names]
    for word in wanted:
        if word.lower() in plain:
            found |= {k for k, name in enumerate(plain) if name == word.lower()}
        elif word.isdecimal() and 0 < int(word) <= len(names):
            found.add(int(word) - 1)
        elif word.lower() != "none":
            listed = ", ".join(filter(None, names[:8])) + ", …" * (len(names) > 8)
            raise RefusedError(
                f"{source} has no column {word!r}; give {option} a number up to {len(names)}"
                + f", or one of {listed}" * any(names)
            )
    return found


def title(names: Sequence[str], column: int) -> str:
    return f"column {names[column]!r}" if names[column] else f"column {column + 1}"


def is_whole(values: np.ndarray) -> bool:
    return bool((values == values.round())[np.isfinite(values)].all())


def _are_dates(values: np.ndarray) -> bool:
    """As 20240131, as seconds from 1970, or in order as years or a spreadsheet's days."""
    low, high = values.min(), values.max()
    if any(6e8 * unit < low <= high < 2.2e9 * unit for unit in (1, 1e3, 1e6, 1e9)):
        return True
    if is_whole(values) and any(
        1.9e7 * unit < low <= high < 2.1e7 * unit for unit in (1, 1e4, 1e6)
    ):
        days = values // 10 ** (len(str(int(low))) - 8)
        return bool(((days // 100 % 100 <= 12) & (days % 100 <= 31)).all())
    in_range = 3e4 < low < high < 6e4 or (1800 < low < high < 2100 and is_whole(values))
    steps = np.diff(values)
    return bool(in_range and len(values) >= _TELLING and (steps.min() >= 0 or steps.max() <= 0))


def numeric_labels(
    columns: dict[int, np.ndarray],
    names: Sequence[str],
    labelled: bool,
    padded: Collection[int] = (),
) -> tuple[set[int], list[str]]:
    """Return the labels among the columns of numbers, and a warning for each that is a guess.

    A table that is `labelled` has a column of dates or names already, and `padded` columns have
    leading zeros. No sign counts if half of the columns show it.
    """
    gaps = {k: np.isnan(values) for k, values in columns.items()}
    columns = {k: v[~gaps[k]] if gaps[k].mean() < 0.1 else v for k, v in columns.items()}
    found = {k for k in columns if is_label_name(names[k])}
    found = found if len(found) < len(columns) else set()
    found |= {k for k in columns if any(names) and not names[k] and is_counting(columns[k])}
    others = [k for k in columns if k not in found]
    ordered = [k for k in others if len(columns[k]) >= _TELLING and is_monotonic(columns[k])]
    whole = [k for k in others if is_whole(columns[k])]
    guessed = [k for k in ordered if is_counting(columns[k]) and 2 * len(ordered) < len(others)]
    for odd in ([k for k in others if k in padded], [k for k in others if _are_dates(columns[k])]):
        guessed += odd if 2 * len(odd) < len(others) else []
    if others and not (labelled or found) and len(first := columns[others[0]]) >= _TELLING:
        names_rows = whole == others[:1] and len(np.unique(first)) == len(first)
        guessed += others[:1] if ordered == others[:1] or names_rows else []
    warnings = [
        f"{title(names, k)} looks like times or row numbers, and is kept out of the numbers; if it "
        "is a measurement, name the real labels with --labels, or pass --labels none"
        for k in sorted(set(guessed))
    ]
    return found | set(guessed), warnings
