"""Parquet tables, whose columns say what they hold."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._array_files.contents import Contents, Entry, Request, each_part
from .._errors import RefusedError, library
from .cells import is_number
from .grid import require_cells
from .labels import is_label_name, named_columns, numeric_labels, title
from .table import require_matrix, table_content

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
        if k in labels or names[k] in index:
            continue
        if any(test(column.type) for test in tests):
            columns[k] = column.cast(arrow.float64(), safe=False).to_numpy()
        elif k and not is_label_name(names[k]) and _spells_numbers(column):
            raise RefusedError(
                f"{title(names, k)} of {path} holds numbers as text; convert it, or keep it out "
                f"with --labels {k + 1}"
            )
    empty = [k for k, values in columns.items() if np.isnan(values).all()]
    columns = {k: values for k, values in columns.items() if k not in empty}
    warnings = [f"{title(names, k)} has no number, and stays empty" for k in empty]
    if request.labels is None and columns:
        labels, doubts = numeric_labels(columns, names, len(columns) + len(empty) < len(names))
        warnings += doubts
    chosen = [k for k in columns if k not in labels]
    require_matrix(str(path), len(table), len(chosen))
    values = np.stack([columns[k] for k in chosen], 1)
    del columns

    def write(path: Path, part: np.ndarray) -> None:
        with path.open("wb") as stream:
            parquet.write_table(_with_columns(arrow, table, chosen, part), stream)

    def dates() -> dict[int, np.ndarray]:
        dated = [c for c in table.columns if kinds.is_timestamp(c.type) or kinds.is_date(c.type)]
        return {0: dated[0].to_numpy().astype("datetime64[us]")} if dated else {}

    def row_names() -> list[str]:
        return [" ".join(map(str, row)) for row in zip(*(table[k].to_pylist() for k in kept_out))]

    kept_out = sorted({*range(len(names))} - {*chosen, *empty})
    content = table_content(
        values,
        names,
        kept_out,
        each_part([".parquet"], write),
        warnings,
        columns=[names[k] for k in chosen],
    )._replace(coordinates=dates, row_names=row_names)
    yield {"": Entry(values.shape, lambda: content)}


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
