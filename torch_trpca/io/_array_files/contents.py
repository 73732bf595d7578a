"""What every format is asked, and what it answers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .packing import Packing, numbers


class Request(NamedTuple):
    """What the user said about a file."""

    key: str | None = None
    missing: Sequence[str] = ()
    labels: Sequence[str] | None = None
    header_rows: int | None = None
    decimal: str | None = None
    pivot: Sequence[str] | None = None
    as_mask: bool = False
    as_picture: bool = False  # which keeps its alpha

    @property
    def fills(self) -> list[float]:
        """The numbers among `missing`, with either decimal mark. A table may have words too."""
        return [fill for text in self.missing for fill in numbers(text.replace(",", "."))]


class Part(NamedTuple):
    """An array to write, with NaN where it is empty."""

    values: np.ndarray
    kept: np.ndarray | None = None  # where a table keeps its own cells, as they were spelled
    is_complete: bool = False  # whether a long table gets the rows that it lacked


Parts = Mapping[str, Part]  # by the names of their files


class Writer(NamedTuple):
    """Writes parts into a folder, each as files with these suffixes."""

    suffixes: Sequence[str]
    write: Callable[[Path, Parts], None]

    def names(self, parts: Iterable[str]) -> list[str]:
        return [name + suffix for name in parts for suffix in self.suffixes]


def each_part(suffixes: Sequence[str], write: Callable[[Path, np.ndarray], None]) -> Writer:
    """Write each part on its own. `write` is given the path with the first suffix."""

    def write_all(folder: Path, parts: Parts) -> None:
        for name, part in parts.items():
            write(folder / f"{name}{suffixes[0]}", part.values)

    return Writer(suffixes, write_all)


class Content(NamedTuple):
    """An array as it is stored, and what its file says about it."""

    array: Any
    packing: Packing = Packing()
    axes: Sequence[str] = ()
    writer: Writer | None = None  # of the file's own format
    warnings: Sequence[str] = ()
    page: Any = None  # a TIFF's, whose tags say how the array looks
    table: Mapping[str, Any] | None = None  # how a table was read
    coordinates: Callable[[], Mapping[int, np.ndarray]] = dict  # by axis, read when needed
    row_names: Callable[[], list[str]] = list  # a table's labels, joined
    time: int | None = None  # the axis that the file declares to be time
    empty_rows: str | None = None  # names a table's rows that have no number


class Entry(NamedTuple):
    shape: tuple[int, ...] | None  # None for an array that cannot be reached
    open: Callable[[], Content]
    auxiliary: bool = False  # coordinates, thumbnails and second names are read only by their key


Contents = dict[str, Entry]
Opener = Callable[[Path, Request], AbstractContextManager[Contents]]
