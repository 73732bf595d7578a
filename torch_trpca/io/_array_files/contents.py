"""What every format is asked, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .packing import Packing, numbers

PARTS = ("low_rank", "sparse")


class Request(NamedTuple):
    """What the user said about a file."""

    key: str | None = None
    missing: Sequence[str] = ()
    labels: Sequence[str] | None = None
    header_rows: int | None = None
    decimal: str | None = None
    as_mask: bool = False

    @property
    def fills(self) -> list[float]:
        """The numbers among `missing`, with either decimal mark. A table may have words too."""
        return [fill for text in self.missing for fill in numbers(text.replace(",", "."))]


class Parts(NamedTuple):
    low_rank: np.ndarray
    sparse: np.ndarray
    observed: np.ndarray  # of the same shape


class Writer(NamedTuple):
    """Writes the parts into a folder, as files with these names."""

    names: Sequence[str]
    write: Callable[[Path, Parts], None]


def each_part(suffixes: Sequence[str], write: Callable[[Path, np.ndarray], None]) -> Writer:
    """Write each part on its own. `write` is given the path with the first suffix."""

    def write_all(folder: Path, parts: Parts) -> None:
        for name, values in zip(PARTS, parts):
            write(folder / f"{name}{suffixes[0]}", values)

    return Writer([name + suffix for name in PARTS for suffix in suffixes], write_all)


class Content(NamedTuple):
    """An array as it is stored, and what its file says about it."""

    array: Any
    packing: Packing = Packing()
    axes: Sequence[str] = ()
    writer: Writer | None = None  # of the file's own format
    warnings: Sequence[str] = ()
    page: Any = None  # a TIFF's, whose tags say how the array looks
    table: Mapping[str, Any] | None = None  # how a table was read


class Entry(NamedTuple):
    shape: tuple[int, ...] | None  # None for an array that cannot be reached
    open: Callable[[], Content]
    auxiliary: bool = False  # coordinates, thumbnails and second names are read only by their key


Contents = dict[str, Entry]
Opener = Callable[[Path, Request], AbstractContextManager[Contents]]
