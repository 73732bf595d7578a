"""Separating an array on disk, which need not fit in memory."""

import json
import math
import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ... import __version__
from ..._runtime.memory import address_space_left, readable_size
from ...io._array_files.contents import Content, Part, Parts, Writer
from ...io._array_files.matlab import matlab_writer
from ...io._array_files.npy import create_array
from ...io._array_files.tiff import tiff_writer
from ...io._arrays import values_of
from ...io._masks import MaskFile, observed_entries
from ...io._saving import save
from ...kernels._statistics import all_finite
from ...solvers._engine.solver import Solver
from ...solvers._robust_cp import RobustCP
from ...tasks._fill.dense import Options
from ...tensors._arrays import as_tensor, dtype_for
from ...tensors._cp import CPTensor
from ...tensors._source import Source
from ...tensors._stored import boxes, cell_shape
from .._messages import refuse_infinity, remarks, reworded
from .array_preview import Split, write_preview
from .factors import factor_names, write_factors
from .fill import filled
from .labels import time_axis

PARTS = ("low_rank", "sparse", "filled")  # the last is for tables alone
ARRAY_OUTPUTS = ("low_rank.npy", "sparse.npy", "result.safetensors", "preview.png", "report.json")

_MOST_MASK_IN_MEMORY = 1 << 27


def writers_for(content: Content, formats: list[str]) -> list[Writer]:
    """That of the input's own format, and those asked for."""
    writers = [content.writer] if content.writer else []
    if "mat" in formats:
        writers.append(
            matlab_writer(math.prod(content.array.shape) * _dtype(values_of(content)).itemsize)
        )
    return writers + ([tiff_writer(content.page)] if "tif" in formats else [])


def output_names(content: Content, writers: list[Writer], solver: Solver) -> list[str]:
    parts = (PARTS if content.table and own is content.writer else PARTS[:2] for own in writers)
    names = [name for own, p in zip(writers, parts) for name in own.names(p)]
    factors = factor_names(len(content.array.shape)) if isinstance(solver, RobustCP) else []
    return [*ARRAY_OUTPUTS, *names, *factors]


def _dtype(x: Any) -> np.dtype:
    dtype = dtype_for(x)
    return np.dtype(str(dtype).removeprefix("torch."))


def separate_array(
    content: Content,
    mask: MaskFile | None,
    solver: Solver,
    writers: list[Writer],
    folder: Path,
    *,
    device: torch.device,
    label: Path,
    start: float,
) -> dict[str, Any]:
    """Write `ARRAY_OUTPUTS` and the writers' files into a folder, and return the report.

    The report calls the input `label`, and counts the time of reading from `start`.
    """
    x = values_of(content)
    shape, dtype = tuple(x.shape), _dtype(x)
    if len(shape) < 2 or 0 in shape:
        fault = "is empty" if 0 in shape else "has fewer than two modes"
        raise ValueError(f"{label}, of shape {shape}, {fault}; give a matrix or a tensor")
    _require_room(folder, shape, dtype, 1 + len(writers))
    source = Source(x, None if mask is None else observed_entries(mask, content))
    observed, nan_count = _observed(x, source, folder, label)
    missing = 0 if observed is None else math.prod(shape) - _count(observed, shape)
    if mask is not None:
        mask.require_some(missing < math.prod(shape))
    read = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        result = solver(x, mask=observed if missing else None, device=device)
    fitted = time.perf_counter()
    parts = [create_array(folder / name, shape, dtype) for name in ARRAY_OUTPUTS[:2]]
    result.split(x, out=parts)
    for part in parts:
        part.flush()
    save(result, folder / "result.safetensors")
    if isinstance(result.low_rank, CPTensor):
        write_factors(folder, result.low_rank, content)
    flags = np.broadcast_to(True if observed is None else observed.numpy(), shape)
    split = Split(parts[0], parts[1], flags)
    write_preview(folder / "preview.png", x, split, content)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as later:
        for writer in writers:
            own = writer is content.writer
            writer.write(
                folder,
                _written_back(split, content, x, folder, device) if own else _parts(*split[:2]),
            )
    said = remarks([*caught, *later], content)
    if content.empty_rows:
        said.insert(0, f"there is no number in {content.empty_rows}, so low_rank is empty there")
    seconds = {"read": read - start, "fit": fitted - read, "write": time.perf_counter() - fitted}
    rank = result.low_rank.rank
    report = {
        "version": __version__,
        "input": str(label),
        "shape": list(shape),
        "solver": repr(solver),
        "device": str(device),
        "rank": rank if isinstance(rank, int) else list(rank),
        "converged": result.converged,
        "iterations": result.iterations,
        "noise_scale": result.noise_scale if math.isfinite(result.noise_scale) else None,
        "uncertainty": result.uncertainty if math.isfinite(result.uncertainty) else None,
        "missing": missing,
        "nan": nan_count,
        "outlier_share": _count(torch.from_numpy(parts[1]), shape) / (math.prod(shape) - missing),
        "warnings": reworded([*content.warnings, *said]),
        "seconds": {stage: round(taken, 3) for stage, taken in seconds.items()},
        **({"axes": list(content.axes)} if content.axes else {}),
        **({"table": content.table} if content.table else {}),
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return report


def _parts(*arrays: np.ndarray) -> dict[str, Part]:
    return dict(zip(PARTS, map(Part, arrays)))


def _written_back(
    split: Split, content: Content, x: Any, folder: Path, device: torch.device
) -> Parts:
    """The parts, empty where a row, a column or a cell of a field was never seen."""
    low_rank, sparse, observed = split
    if observed.all():
        return _parts(low_rank, sparse) | ({PARTS[2]: Part(x, observed)} if content.table else {})
    if content.table:
        known = observed.any(1, keepdims=True) & observed.any(0)
        fills = filled(content, x, torch.tensor(observed), Options(), device)[0].fitted
        return _parts(np.where(known, low_rank, np.nan), sparse) | {
            PARTS[2]: Part(fills, observed, True)
        }
    time = time_axis(content) if observed.ndim > 2 else None
    if time is None or (seen := observed.any(time.axis, keepdims=True)).all():
        return _parts(low_rank, sparse)
    blanked = [
        create_array(folder / f"blanked_{name}.npy", low_rank.shape, low_rank.dtype)
        for name in PARTS[:2]
    ]
    for copy, part in zip(blanked, split):  # on disk, since they need not fit in memory
        np.multiply(part, np.where(seen, 1, np.nan).astype(part.dtype), out=copy)
    return _parts(*blanked)


def _count(flags: torch.Tensor, shape: tuple[int, ...]) -> int:
    """How many entries are not zero, once broadcast to a shape."""
    return int(flags.count_nonzero()) * (math.prod(shape) // flags.numel())


def _require_room(folder: Path, shape: tuple[int, ...], dtype: np.dtype, formats: int) -> None:
    mapped = 2 * math.prod(shape) * dtype.itemsize
    needed, free = formats * mapped, shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"the outputs, of shape {shape}, need {readable_size(needed)} of disk, and "
            f"{readable_size(free)} is free; make room, or choose another output folder"
        )
    if mapped > (left := address_space_left()):
        raise MemoryError(
            f"the outputs, of shape {shape}, need {readable_size(mapped)} of virtual memory, and "
            f"{readable_size(left)} is left; raise ulimit -v, or separate a part"
        )


def _observed(x: Any, source: Source, folder: Path, label: Path) -> tuple[torch.Tensor | None, int]:
    """Return the given mask less x's NaN entries, and how many of those there are."""
    shape, given, observed, count = source.shape, source.mask, None, 0
    if not as_tensor(x[(slice(1),) * len(shape)]).is_floating_point():
        return given, 0
    blocks = list(boxes(shape, cell_shape(x)))
    for box in tqdm(blocks, "reading", unit=" blocks", disable=None, leave=False):
        block = as_tensor(x[box])
        if all_finite(block):
            continue
        if observed is None:
            large = math.prod(shape) > _MOST_MASK_IN_MEMORY
            flags = (
                create_array(folder / "mask.npy", shape, bool) if large else np.empty(shape, bool)
            )
            observed = torch.from_numpy(flags).copy_(torch.tensor(True) if given is None else given)
        refuse_infinity(block, observed[box], label)
        gaps = block.isnan()
        observed[box] &= ~gaps
        count += int(gaps.count_nonzero())
    if count == math.prod(shape):
        raise ValueError(f"every entry of {label} is missing; check the file")
    return given if observed is None else observed, count
