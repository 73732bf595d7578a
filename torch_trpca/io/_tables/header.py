"""The names of a sheet's columns."""

import numpy as np

from .._errors import RefusedError
from .cells import COMMENTS, Kind
from .grid import Grid
from .labels import is_label_name
from .rows import Rows

_MOST_COMMENTS = 4  # that are looked at, just above the data


def column_names(grid: Grid, rows: Rows, kinds: np.ndarray) -> tuple[list[str], list[str]]:
    """Each column's name or "", and any doubts. In a text file, raise if cells are out of line."""
    names, doubts = [] if rows.header is None else grid.texts([rows.header])[0], list[str]()
    if grid.separator:
        used = kinds.shape[1] - (kinds[:, ::-1] != Kind.EMPTY).argmax(1)
        lengths = grid.lengths[rows.body]
        width = int(np.bincount(lengths).argmax())
        if rows.header is not None and len(names) > (grid.separator == " "):
            names, doubts = _lined_up(grid, rows.header, names, kinds, width, int(used.max()))
        elif grid.separator == " ":
            names = _in_a_comment(grid, int(rows.body[0]), width)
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
    if names and grid.separator and len(names[0]) > 1 and names[0].startswith(COMMENTS):
        names[0] = names[0][1:].strip()
    return [*names, *[""] * kinds.shape[1]][: kinds.shape[1]], doubts


def _lined_up(
    grid: Grid, header: int, names: list[str], kinds: np.ndarray, width: int, used: int
) -> tuple[list[str], list[str]]:
    """R writes no name above its rows' names, and a date and its time may share one."""
    unnamed, leading = width - len(names), int((kinds[0] == Kind.NUMBER).argmax())
    fault = f"the header, {grid.place(header)}, has {len(names)} cells and the rows have {width}"
    if not (0 < unnamed <= leading and used > len(names)):
        if grid.separator == " " and unnamed:
            return [], [f"{fault}, so its names are not used"]
        return names, []
    shifted = [""] * unnamed + names
    if unnamed < leading:
        return shifted, []
    if kinds[0, 0] == Kind.DATE and is_label_name(names[0]):
        raise RefusedError(f"{fault}; add the name that it lacks")
    return shifted, [
        f"{fault}. Its names are taken for those of the last columns, as R writes them"
    ]


def _in_a_comment(grid: Grid, start: int, width: int) -> list[str]:
    """The first of the last comments that have a word for each column. Units follow names."""
    names: list[str] = []
    for cells in reversed(grid.texts(range(max(0, start - _MOST_COMMENTS), start))):
        is_comment = len(cells) == 1 and cells[0].startswith(COMMENTS)
        if is_comment and len(words := cells[0].lstrip("".join(COMMENTS)).split()) == width:
            names = words
        elif names:
            break
    return names
