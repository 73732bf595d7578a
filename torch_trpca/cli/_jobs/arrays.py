"""Separating an array on disk, which need not fit in memory."""

import itertools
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
from ..._runtime.memory import readable_size
from ...io._arrays import create_array
from ...io._saving import save
from ...io._writers import write_png
from ...kernels._statistics import all_finite
from ...solvers._engine.solver import Solver
from ...tensors._arrays import as_tensor
from ...tensors._source import Source
from ...tensors._stored import boxes, cell_shape

ARRAY_OUTPUTS = ("low_rank.npy", "sparse.npy", "result.safetensors", "preview.png", "report.json")

_MOST_MASK_IN_MEMORY = 1 << 27
_PREVIEW_SIDES = 256, 1024


def separate_array(
    x: Any, mask: Any, solver: Solver, folder: Path, *, device: torch.device, label: Path
) -> dict[str, Any]:
    """Write `ARRAY_OUTPUTS` into a folder, and return the report. NaN in x means missing."""
    start, source = time.perf_counter(), Source(x, mask)
    shape, dtype = source.shape, np.dtype(str(source.dtype).removeprefix("torch."))
    _require_disk(folder, shape, dtype)
    observed, nan_count = _observed(x, source, folder, label)
    missing = 0 if observed is None else math.prod(shape) - _count(observed, shape)
    read = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        result = solver(x, mask=observed if missing else None, device=device)
    fitted = time.perf_counter()
    parts = [create_array(folder / name, shape, dtype) for name in ARRAY_OUTPUTS[:2]]
    result.split(x, out=parts)
    for part in parts:
        part.flush()
    save(result, folder / "result.safetensors")
    write_png(folder / "preview.png", _preview(x, *parts))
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
        "warnings": [str(w.message) for w in caught if issubclass(w.category, UserWarning)],
        "seconds": {stage: round(taken, 3) for stage, taken in seconds.items()},
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return report


def _count(flags: torch.Tensor, shape: tuple[int, ...]) -> int:
    """How many entries are not zero, once broadcast to a shape."""
    return int(flags.count_nonzero()) * (math.prod(shape) // flags.numel())


def _require_disk(folder: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    needed, free = 2 * math.prod(shape) * dtype.itemsize, shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"the outputs, of shape {shape}, need {readable_size(needed)} of disk, and "
            f"{readable_size(free)} is free; make room, or choose another output folder"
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
        if (block.isinf() & observed[box]).any():
            raise ValueError(f"{label} contains infinity; replace it with NaN, which means missing")
        gaps = block.isnan()
        observed[box] &= ~gaps
        count += int(gaps.count_nonzero())
    if count == math.prod(shape):
        raise ValueError(f"every entry of {label} is NaN, which means missing; check the file")
    return given if observed is None else observed, count


def _preview(x: Any, low_rank: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """The middle slice of the input, L and |S|, across the neighbouring axes most alike in size."""
    shape, (least, most) = low_rank.shape, _PREVIEW_SIDES
    colour = len(shape) > 2 and shape[-1] == 3
    long_enough = min(16, sorted(shape[: len(shape) - colour])[-2])
    long = [k for k in range(len(shape) - colour) if shape[k] >= long_enough]
    pairs = reversed(list(itertools.pairwise(long)))
    axes = min(pairs, key=lambda pair: round(abs(math.log(shape[pair[0]] / shape[pair[1]])) * 4))
    box = tuple(
        slice(0, size, -(-size // most))
        if k in axes or (colour and k == len(shape) - 1)
        else slice(size // 2, size // 2 + 1)
        for k, size in enumerate(shape)
    )
    cuts = torch.stack([as_tensor(part[box]).double() for part in (x, low_rank, sparse)])
    panels = cuts.reshape(3, *(cuts.shape[1 + k] for k in axes), -1).numpy()
    low, high = np.quantile(np.nan_to_num(panels[1]), [0.005, 0.995])
    panels[:2] -= low
    panels[2] = np.abs(panels[2])
    pixels = np.nan_to_num(panels / ((high - low) or 1)).clip(0, 1) * 255
    zoom = max(1, least // max(pixels.shape[1:3]))
    image = np.concatenate(pixels.round().astype(np.uint8), 1).repeat(zoom, 0).repeat(zoom, 1)
    return image if colour else image[..., 0]
