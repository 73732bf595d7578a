"""Parquet tables, whose columns say what they hold."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._array_files.contents import Contents, Entry, Part, Parts, Request, Writer
from .._errors import RefusedError, library
from .cells import is_number
from .clock import Clock
from .grid import require_cells
from .labels import is_label_name, named_columns, title
from .layout import Columns, Layout

_CELLS_LOOKED_AT = 100


@contextmanager
def open_parquet(path: Path, request: Request) -> Iterator[Contents]:
    arrow, parquet = library("pyarrow", path), library("pyarrow.parquet", path)
    with path.open("rb") as stream, parquet.ParquetFile(stream, pre_buffer=False) as file:
        require_cells(path, file.metadata.num_rows * file.metadata.num_columns)
        table = file.read(use_threads=False)
    names, kinds = table.column_names, arrow.types
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    labels = named_columns(request.labels or (), names, str(path))
    tests = [kinds.is_integer, kinds.is_floating, kinds.is_decimal]
    tests += [kinds.is_boolean] * request.as_mask
    columns = {}
    for k, column in enumerate(table.columns):
        if names[k] in index:
            continue
        if any(test(column.type) for test in tests):
            columns[k] = column.cast(arrow.float64(), safe=False).to_numpy()
        elif k and k not in labels and not is_label_name(names[k]) and _spells_numbers(column):
            raise RefusedError(
                f"{title(names, k)} of {path} holds numbers as text; convert it, or keep it out "
                f"with --labels {k + 1}"
            )
    empty = [k for k, values in columns.items() if np.isnan(values).all()]
    columns = {k: values for k, values in columns.items() if k not in empty}
    texts = [k for k in range(len(names)) if k not in columns and k not in empty]
    dated = [k for k in texts if kinds.is_timestamp(table[k].type) or kinds.is_date(table[k].type)]
    dates = Clock(dated[:1], table[dated[0]].to_numpy().astype("M8[us]")) if dated else None

    def text_of(column: int) -> list[str]:
        return list(map(str, table[column].to_pylist()))

    layout = Layout(Columns(str(path), names, columns, texts, text_of, dates), request)
    layout.warn_of_empty(sorted({*range(len(names))} - {*layout.labels, *layout.fitted}))

    def write(folder: Path, parts: Parts) -> None:
        for name, part in parts.items():
            rows, values = (
                _long(arrow, table, layout, part) if layout.pivot else (table, part.values)
            )
            with (folder / f"{name}.parquet").open("wb") as stream:
                parquet.write_table(_with_columns(arrow, rows, layout.fitted, values), stream)

    content = layout.content(Writer([".parquet"], write))
    yield {"": Entry(layout.values.shape, lambda: content)}


def _long(arrow: Any, table: Any, layout: Layout, part: Part) -> tuple[Any, np.ndarray]:
    """A long table's rows for a part, and their values."""
    assert layout.pivot is not None
    values = layout.pivot.cells(part.values)
    down, across, follows = layout.pivot.absent()
    if not (part.is_complete and len(follows)):
        return table, values
    sources, own = dict(layout.sources(down, across)), np.arange(len(table))
    rows = (np.insert(own, follows + 1, sources.get(k, -1)) for k in range(table.num_columns))
    columns = [column.take(arrow.array(k, mask=k < 0)) for column, k in zip(table.columns, rows)]
    schema = arrow.schema(
        [field.with_nullable(True) for field in table.schema], table.schema.metadata
    )
    values = np.insert(values, follows + 1, layout.pivot.cells(part.values, (down, across)), 0)
    return arrow.table(columns, schema=schema), values


def _spells_numbers(column: Any) -> bool:
    cells = column.slice(0, _CELLS_LOOKED_AT).drop_null().to_pylist()
    return 2 * sum(isinstance(cell, str) and is_number(cell) for cell in cells) > len(cells)


def _with_columns(arrow: Any, table: Any, chosen: list[int], values: np.ndarray) -> Any:
    columns, fields = table.columns, list(table.schema)
    for k, column in zip(chosen, values.T):
        columns[k] = arrow.array(
            np.ascontiguousarray(column, float), from_pandas=True
        )  # NaN is null
        fields[k] = fields[k].with_type(arrow.float64()).with_nullable(True)
    metadata, changed = dict(table.schema.metadata or {}), {fields[k].name for k in chosen}
    if described := table.schema.pandas_metadata:  # or pandas would turn them back into integers
        for column in (c for c in described["columns"] if c["field_name"] in changed):
            column |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
        metadata[b"pandas"] = json.dumps(described).encode()
    return arrow.table(columns, schema=arrow.schema(fields, metadata))
