"""A sheet's cells as arrays, read a block at a time so that its text is never held whole."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from ..._runtime.memory import require_memory
from .._array_files.contents import Request
from .cells import Kind, Row, decimal_mark, quick_number, read_cell

_BLOCK_CELLS = 1 << 16
_BYTES_PER_CELL = 128  # the least that a fit takes; reading takes a quarter of it


def require_cells(path: Path | str, count: float, bytes_each: int = _BYTES_PER_CELL) -> None:
    remedy = "split it, or save its numbers as .npy or HDF5, which are read in place"
    what = f"{path}, a table of about {float(f'{count:.2g}'):,.0f} cells,"
    require_memory(int(count * bytes_each), "cpu", what, remedy)


class Grid:
    """The rows that are not empty. `rows` gives all of them again, as they are in the file."""

    def __init__(
        self, rows: Callable[[], Iterator[Row]], source: str, request: Request, separator: str = ""
    ) -> None:
        self.rows, self.source, self.separator = rows, source, separator
        self.mark = request.decimal or decimal_mark(rows(), separator, source)
        self._words = {word.strip().lower(): math.nan for word in request.missing}
        self._words |= {"true": 1.0, "false": 0.0} if request.as_mask else {}
        blocks, height, width = [], 0, 1
        for block in _blocks(rows()):
            blocks.append(self._read(block))
            height, width = height + len(blocks[-1][0]), max(width, blocks[-1][0].shape[1])
            require_cells(source, height * width)
        self.values = np.full((height, width), np.nan)
        self.kinds = np.zeros((height, width), np.uint8)
        # Each row's place in the file, from 0, and its number of cells.
        self.lines, self.lengths = np.zeros((2, height), int)
        while blocks:
            values, kinds, lines, lengths = blocks.pop()
            run = slice(height - len(values), height)
            self.values[run, : values.shape[1]], self.kinds[run, : values.shape[1]] = values, kinds
            self.lines[run], self.lengths[run], height = lines, lengths, run.start

    def _read(self, block: list[tuple[int, Row]]) -> tuple[np.ndarray, ...]:
        lines, lengths = np.array([(line, len(row)) for line, row in block]).T
        cells = [cell for _, row in block for cell in row]
        found = np.fromiter(
            map(quick_number, cells, itertools.repeat(self.mark)), float, len(cells)
        )
        sorts = np.full(len(cells), Kind.NUMBER, np.uint8)
        for k in np.flatnonzero(np.isnan(found)).tolist():
            sorts[k], found[k] = read_cell(cells[k], self.mark, self._words)
        require_cells(self.source, len(block) * int(lengths.max()))
        present = np.arange(lengths.max()) < lengths[:, None]
        values, kinds = np.full(present.shape, np.nan), np.zeros(present.shape, np.uint8)
        values[present], kinds[present] = found, sorts
        used = kinds.any(1)
        return values[used], kinds[used], lines[used], lengths[used]

    def texts(self, wanted: Iterable[int], width: int | None = None) -> list[list[str]]:
        """Some rows' cells, or their first so many, in rising order, as text."""
        lines = {int(self.lines[k]) for k in wanted}
        rows = itertools.islice(enumerate(self.rows()), max(lines, default=-1) + 1)
        return [
            ["" if cell is None else str(cell).strip() for cell in row[:width]]
            for line, row in rows
            if line in lines
        ]

    def place(self, row: int) -> str:
        return f"row {self.lines[row] + 1} of {self.source}"


def _blocks(rows: Iterable[Row]) -> Iterator[list[tuple[int, Row]]]:
    block, count = [], 0
    for line, row in enumerate(rows):
        if row:
            block.append((line, row))
            count += len(row)
        if count >= _BLOCK_CELLS:
            yield block
            block, count = [], 0
    if block:
        yield block
