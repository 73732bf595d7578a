"""A CP model as tables: its weights, and each mode's factors beside the labels of its slices."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...io._array_files.contents import Content
from ...tensors._cp import CPTensor
from .labels import axis_labels

STEMS = ("weights", "factors")


def factor_names(order: int) -> list[str]:
    return ["weights.csv", *(f"factors.{mode}.csv" for mode in range(order))]


def write_factors(folder: Path, low_rank: CPTensor, content: Content) -> None:
    weights, factors = low_rank.to("cpu")
    components = [f"component {k + 1}" for k in range(low_rank.rank)]
    first, *paths = (folder / name for name in factor_names(len(factors)))
    _write(first, ["component", "weight"], components, weights.numpy()[:, None])
    axes, coordinates = axis_labels(content)
    for mode, (path, factor) in enumerate(zip(paths, factors)):
        labels: Any = coordinates[mode] if mode < len(axes) else None
        if labels is None:
            labels = (content.row_names() if mode == 0 else None) or range(len(factor))
        elif labels.dtype.kind == "M":
            labels = np.datetime_as_string(labels, "auto")
        name = axes[mode] if mode < len(axes) else f"axis {mode}"
        _write(path, [name, *components], labels, factor.numpy())


def _write(path: Path, header: Sequence[str], labels: Iterable, rows: np.ndarray) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(map(str, (label, *row)) for label, row in zip(labels, rows, strict=True))
