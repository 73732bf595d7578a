"""What a cell holds, however its number is spelled."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

from .._errors import RefusedError

Row = Sequence[Any]

COMMENTS = ("#", "%", "!")


class Kind(IntEnum):
    EMPTY = 0
    NUMBER = 1
    MISSING = 2
    TEXT = 3  # and all below
    DATE = 4
    TOTAL = 5
    QUANTITY = 6  # a number with a unit or a bound, or with the other decimal mark


_MISSING = {
    *("na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "-", "--", "---", "–", "—"),
    *("?", ".", "..", "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
}
_DATE = re.compile(
    r"([^\W\d]{2,9}\.?,? )?"  # a weekday
    r"(\d{1,4}([-/.]) ?\d\d?\3 ?\d{1,4}(?!\d)|\d\d?:\d\d|\d{4}[-/ ]?[QW]\d|\d{4}[-/]\d\d?$"
    r"|\d\d?/\d{4}$|\d\d?[-. ]*[^\W\d]{3,9}\.?[-, ]*\d\d|[^\W\d]{3,9}\.? \d\d?,? \d{4}|\d{4}[年년]"
    r"|\d{8}[T_ ]\d)"
)
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt|average|avg|mean"
    r"|median|итого|合計|合计):?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"[<>~≤≥]?[-+]?[$€£¥]? ?[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)? ?(\D{1,5}\d?)?")
_OTHER = {".": ",", ",": "."}
# Thousands come in threes, after groups of three or, in India, of two.
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}(?P<group>[{other} '’])(\d{{2,3}}(?P=group))*\d{{3}}|\d*)"
        rf"([{mark}]\d*)?([ed][-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}
_ENOUGH_EVIDENCE = 200  # cells


def _plain(text: str) -> str:
    """Undo typesetting: wide digits, thin spaces, and the minus signs of printers and accounts."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
        text = re.sub(r"^–(?=[\d.,])", "-", text)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def number(text: str, mark: str) -> float | None:
    """The number that the text spells with this decimal mark, if any."""
    spelling = _SPELLINGS[mark].fullmatch(text := _plain(text.strip()))
    if spelling is None:
        return None
    digits = text.replace(spelling["group"] or " ", "").replace(mark, ".").lower()
    try:
        return float(digits.replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return None


def is_number(text: str) -> bool:
    return any(number(text, mark) is not None for mark in _OTHER)


def is_value(text: str) -> bool:
    """Whether this could be an entry of a matrix or of a mask."""
    return is_number(text) or text.strip().lower() in ("nan", "na", "true", "false")


def quick_number(cell: Any, mark: str) -> float:
    """The value of a plainly written number, and NaN for any other cell."""
    if cell.__class__ is not str:
        return cell if cell.__class__ in (float, int) else math.nan
    if not cell or "_" in cell or _OTHER[mark] in cell:
        return math.nan
    try:
        return float(cell if mark == "." else cell.replace(",", "."))
    except ValueError:
        return math.nan


def read_cell(cell: Any, mark: str, words: dict[str, float]) -> tuple[Kind, float]:
    """`words` gives the value of some text in lower case, or NaN if it stands for a gap."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return Kind.DATE, math.nan
    if cell is None or not (text := str(cell).strip()):
        return Kind.EMPTY, math.nan
    if (value := words.get(text.lower())) is not None or text.lower() in _MISSING:
        return (Kind.MISSING, math.nan) if value is None or value != value else (Kind.NUMBER, value)
    if (value := number(text, mark)) is not None:
        return Kind.NUMBER, value
    if _DATE.match(text):
        return Kind.DATE, math.nan
    if _TOTAL.fullmatch(text):
        return Kind.TOTAL, math.nan
    return Kind.QUANTITY if _QUANTITY.fullmatch(_plain(text)) else Kind.TEXT, math.nan


def decimal_mark(rows: Iterable[Row], separator: str, source: str) -> str:
    """Most numbers can be read in only one way. 1,234 and 1.234 cannot."""
    votes = dict.fromkeys(_OTHER, 0)
    doubtful: dict[int, tuple[int, str]] = {}
    whole: set[int] = set()
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row):
            if not isinstance(cell, str) or not ("." in cell or "," in cell):
                if column not in whole and not math.isnan(quick_number(cell, ".")):
                    whole.add(column)
                continue
            readings = [mark for mark in _OTHER if number(cell, mark) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings:
                doubtful.setdefault(column, (line, cell.strip()))
        if max(votes.values()) >= _ENOUGH_EVIDENCE:
            break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    usual = "," if separator == ";" else "."
    for column, (line, cell) in doubtful.items():
        # Beside numbers without a mark, one with three digits after it may count thousands.
        if usual not in cell or (column in whole and separator != ","):
            raise RefusedError(
                f"{cell} in row {line}, column {column + 1} of {source} may have a decimal mark or "
                "a thousands separator, and no other number tells which; pass --decimal . or "
                "--decimal ,"
            )
    return usual if doubtful else "."
