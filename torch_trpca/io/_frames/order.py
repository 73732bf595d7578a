"""The order of frames, from the numbers, dates and times in their names."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

_WHOLE = r"\d+"
# Three numbers joined by marks, as in 12.30.05, are not decimals.
_DECIMAL = r"(?<!\d[.,])\d+(?:[.,]\d+)?(?:e[-+]\d\d)?(?![.,]?\d)|\d+"
_SIGN = r"(?:(?<![^\s=_(])-)?"
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)([-._])(\d\d?)\2((?:19|20)\d\d)(?!\d)")
_HALF_DAY = re.compile(r"(?<!\d)(\d\d?)((?:[-._:]\d\d){1,2})[\s_-]?([ap])m(?![a-z])")

Key = tuple[Decimal | str, ...]


def in_order(files: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Return the files as people would order them, and any doubts about that."""
    files = sorted(files)
    names = [_HALF_DAY.sub(_whole_day, file.stem.lower()) for file in files]
    dates = [date for name in names for date in _YEAR_LAST.finditer(name)]
    # Which of the two places can be the month, and the name with the year first if it is
    spellings = [
        [_YEAR_LAST.sub(rf"\4-\{month}-\{4 - month}", name) for name in names]
        for month in (3, 1)
        if all(int(date[month]) <= 12 for date in dates)
    ] or [names]
    keys = [_keys(spelling) for spelling in spellings[: 1 + bool(dates)]]
    orders = [sorted(range(len(files)), key=own.__getitem__) for own in keys]
    warnings = [
        f"the names in {files[0].parent}, such as {files[-1].name}, may have the day or the month "
        "first, and the day is taken; if that is wrong, put the year first"
    ] * (orders[0] != orders[-1])
    patterns = [key[::2] for key in keys[0]]
    usual, count = Counter(patterns).most_common(1)[0]
    if len(files) > count > 0.75 * len(files):
        stray = next(file for file, pattern in zip(files, patterns) if pattern != usual)
        warnings.append(
            f"{stray} is named unlike the other frames, and is read as one; move it if it is not"
        )
    return [files[k] for k in orders[0]], warnings


def _whole_day(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[3] == 'p')}{time[2]}"


def _keys(names: list[str]) -> list[Key]:
    def split(number: str) -> list[Key]:
        parts = (re.split(f"({number})", name) for name in names)
        return [
            tuple(Decimal(part.replace(",", ".")) if k % 2 else part for k, part in enumerate(own))
            for own in parts
        ]

    # A dash that every name has only joins its words.
    signed = [bool(re.search(r"(?<![^\s=_(])-\d", name)) for name in names]
    sign = _SIGN if not all(signed) or "=-" in names[0] else ""
    whole, decimal = split(_WHOLE), split(f"{sign}(?:{_DECIMAL})")
    # 1.1 beside 1.10 is a pair of counters.
    return decimal if len(set(decimal)) >= len(set(whole)) else whole
