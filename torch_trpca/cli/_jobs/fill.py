"""Filling the gaps of an array or a table on disk."""

import json
import math
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import __version__
from ..._runtime.extras import extra
from ..._runtime.memory import require_memory
from ...io._array_files.contents import Content, Part, Writer
from ...io._array_files.matlab import matlab_writer
from ...io._array_files.plain import plain_writer
from ...io._array_files.tiff import tiff_writer
from ...io._arrays import values_of
from ...io._formats import Format
from ...io._masks import MaskFile, observed_entries
from ...solvers._plot.picture import Picture
from ...tasks._fill import counting, fill_array
from ...tasks._fill.dense import COPIES, Fills, Layout, Options
from ...tensors._arrays import as_tensor
from ...tensors._source import Source
from .._messages import refuse_infinity, remarks, reworded
from .array_preview import write_picture
from .labels import time_axis

_ONE_FORMAT = ("NetCDF", "HDF5", "TIFF", "Parquet", "PyTorch")  # under several suffixes


class Outputs(NamedTuple):
    """The names of the files, without their suffixes."""

    filled: str = "filled"
    standard_error: str = "standard_error"
    outliers: str = "outliers"
    preview: str = "preview"
    report: str = "report"

    @classmethod
    def beside(cls, stem: str) -> "Outputs":
        return cls(stem, *(f"{stem}_{name}" for name in cls()[1:]))

    def names(self, writer: Writer) -> list[str]:
        return [*writer.names(self[:3]), f"{self.preview}.png", f"{self.report}.json"]


def own_writer(content: Content, kind: Format, key: str | None) -> Writer:
    suffix = kind.suffixes[0] if kind.suffixes else ""
    if suffix == ".mat":
        return matlab_writer(8 * math.prod(content.array.shape))
    if content.page is not None:
        return tiff_writer(content.page)
    return content.writer or plain_writer(suffix, key)


def stem_of(name: str, writer: Writer, kind: Format) -> str:
    """Raise unless the file's name suits the format that it will have."""
    own = writer.suffixes[0]
    synonyms = kind.suffixes if own in kind.suffixes and kind.name in _ONE_FORMAT else ()
    for suffix in (own, *synonyms):
        if name.lower().endswith(suffix):
            return name[: -len(suffix)]
    raise ValueError(
        f"the output will be a {own} file, unlike {name}; name it so, or give a folder"
    )


def filled(
    content: Content, x: Any, observed: Any, options: Options, device: torch.device
) -> tuple[Picture, Fills]:
    layout = Layout(time_axis(content), content.table["columns"] if content.table else None)
    if isinstance(x, np.ndarray | torch.Tensor):
        given = as_tensor(x)
    else:
        remedy = "fill a part, or use separate, which reads a large array in place"
        require_memory(4 * COPIES * math.prod(x.shape), "cpu", "filling this array", remedy)
        given = as_tensor(x[(slice(None),) * len(x.shape)])
    refuse_infinity(given, observed, "the input")
    with counting(None) as tick:
        return fill_array(given, observed, None, layout, options, device, tick)


def fill_file(
    content: Content,
    mask: MaskFile | None,
    options: Options,
    writer: Writer,
    folder: Path,
    outputs: Outputs,
    *,
    device: torch.device,
    label: Path,
) -> dict[str, Any]:
    """Write the outputs into a folder, and return the report, which calls the input `label`."""
    start, x = time.perf_counter(), values_of(content)
    extra("matplotlib", "The preview")
    if len(x.shape) < 2 or 0 in x.shape:
        fault = "is empty" if 0 in x.shape else "has fewer than two modes"
        raise ValueError(f"{label}, of shape {tuple(x.shape)}, {fault}; give a matrix or a tensor")
    observed = Source(x, None if mask is None else observed_entries(mask, content)).mask
    if mask is not None:
        mask.require_some(observed is None or bool(observed.any()))
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        picture, fills = filled(content, x, observed, options, device)
    assert picture.standard_error is not None
    kept = ~picture.filled & ~np.isnan(picture.given)
    others = picture.standard_error, picture.outliers.astype(np.float32)
    parts = Part(picture.fitted, kept, True), *(Part(own, is_complete=True) for own in others)
    writer.write(folder, dict(zip(outputs, parts)))
    write_picture(folder / f"{outputs.preview}.png", picture, content, fills.is_table)
    errors = [e if math.isfinite(e) else None for e in fills.held_out_error.flatten().tolist()]
    report = {
        "version": __version__,
        "input": str(label),
        "shape": list(x.shape),
        "device": str(device),
        "filled": int(picture.filled.sum()),
        "left_empty": int(np.isnan(picture.fitted).sum()),
        "outliers": int(picture.outliers.sum()),
        "held_out_error": errors if len(x.shape) == 2 else errors[0],
        "warnings": reworded([*content.warnings, *remarks(caught, content)]),
        "seconds": round(time.perf_counter() - start, 3),
        **({"axes": list(content.axes)} if content.axes else {}),
        **({"table": content.table} if content.table else {}),
    }
    text = json.dumps(report, indent=2) + "\n"
    (folder / f"{outputs.report}.json").write_text(text, encoding="utf-8")
    return report
