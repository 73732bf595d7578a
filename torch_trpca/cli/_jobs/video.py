"""Separating a video on disk: in two passes, or in one as it is decoded."""

import itertools
import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.devices import send
from ..._runtime.precision import full_precision
from ...io._frames.reader import Reader
from ...io._gaps import FrameGaps
from ...kernels._statistics import all_finite
from ...tasks._background.exposure import shown_range
from ...tasks._background.fit import DEFAULT_RANK, learn, sample_size
from ...tasks._background.frames import FrameBlock, filled, without_nan
from ...tasks._background.live import RUN_LENGTH, LiveBackground
from ...tasks._background.projection import Projector
from ...tasks._background.verdict import judge
from ...tensors._arrays import compute_dtype
from .._devices import Chooser, Passes
from .video_outputs import VideoOutputs

_CHUNK_ENTRIES = 1 << 25  # at most; larger blocks would come fresh from the system each time


def separate_video(
    reader: Reader,
    folder: Path,
    *,
    rank: int | None,
    choose: Chooser,
    gaps: FrameGaps | None = None,
    label: Path | None = None,
) -> dict[str, Any]:
    """Write `OUTPUTS` into a folder, and return the report, which calls the input `label`."""
    start, shape = time.perf_counter(), _prepare(reader, gaps)
    with reader.progress("reading") as bar:
        times, frames = reader.sample(sample_size(shape.numel()), bar.update)
    read = time.perf_counter()
    if gaps:
        gaps.require_count(reader.count or 0)
    device = choose(_work(reader, shape))
    sample = without_nan(_on_device(frames, device))
    if sample.observed is not None and not sample.observed.any():
        raise ValueError(f"every pixel of {reader.path} is missing; check the file and the mask")
    with full_precision(device):
        parts, findings = learn(
            sample, (rank or DEFAULT_RANK) - 1, compute_dtype(sample.values.dtype)
        )
        verdict, projector = judge(findings, times), Projector(parts)
        shown = _shown(reader, sample)
    del frames, sample, findings
    fitted = time.perf_counter()
    with (
        VideoOutputs(folder, reader, shape) as outputs,
        closing(_decoded_ahead(reader, shape, device)) as chunks,
    ):
        for chunk, ticks in chunks:
            outputs.add(chunk, *projector.separate(chunk), ticks, shown)
    seconds = {"read": read - start, "fit": fitted - read, "write": time.perf_counter() - fitted}
    rank = 1 + len(parts.variations)
    return outputs.report(label or reader.path, device, rank, verdict, seconds)


def separate_online(
    reader: Reader,
    folder: Path,
    *,
    rank: int | None,
    choose: Chooser,
    gaps: FrameGaps | None = None,
) -> dict[str, Any]:
    """Like `separate_video`, in one pass. After Ctrl-C it completes the frames done so far."""
    start, shape, rank = time.perf_counter(), _prepare(reader, gaps), rank or DEFAULT_RANK
    device = choose(_work(reader, shape))
    model, shown, interrupted = LiveBackground(rank), None, False
    with (
        VideoOutputs(folder, reader, shape, growing=True) as outputs,
        closing(_decoded_ahead(reader, shape, device)) as chunks,
    ):
        try:
            for chunk, ticks in chunks:
                shown = _shown(reader, without_nan(chunk), shown)
                outputs.add(chunk, *model(chunk), ticks, shown)
        except KeyboardInterrupt:
            if not outputs.begun:
                raise
            interrupted = True
    if gaps and not interrupted:
        gaps.require_count(outputs.count)
    verdict = model.final_verdict()
    seconds = {"separate": time.perf_counter() - start}
    return outputs.report(reader.path, device, rank, verdict, seconds, interrupted=interrupted)


def _work(reader: Reader, shape: torch.Size) -> int:
    return (reader.count or 1) * shape.numel() * Passes.VIDEO


def _prepare(reader: Reader, gaps: FrameGaps | None) -> torch.Size:
    """Have the reader mark the gaps, and return the shape of its frames."""
    first = list(itertools.islice(reader, 2))
    if len(first) < 2:
        found = "a single frame" if first else "no frames"
        raise ValueError(f"{reader.path} has {found}; a background needs several")
    if first[0].dtype == np.uint8:  # which they no longer show once they have gaps
        reader.look = reader.look._replace(white=255)
    reader.gaps = gaps or None
    return torch.Size(first[0].shape)


def _shown(
    reader: Reader, block: FrameBlock, earlier: tuple[float, float] | None = None
) -> tuple[float, float]:
    if reader.look.white is not None:
        return 0, reader.look.white
    return shown_range(filled(block, torch.float32), earlier)


def _on_device(frames: np.ndarray, device: torch.device) -> Tensor:
    block = torch.from_numpy(frames)
    if not all_finite(block) and block.isinf().any():
        raise ValueError("a frame contains infinity; if that is a gap, pass --missing inf")
    return send(block, device)


def _decoded_ahead(
    reader: Reader, shape: torch.Size, device: torch.device
) -> Generator[tuple[Tensor, list[int | None]], None, None]:
    """Yield chunks of frames and their times, while another thread decodes the next."""
    length = min(RUN_LENGTH, max(1, _CHUNK_ENTRIES // shape.numel()))
    chunks = ((chunk, reader.ticks) for chunk in reader.chunks(length))
    with closing(chunks), ThreadPoolExecutor(1) as decoder:
        coming = decoder.submit(next, chunks, None)
        while ready := coming.result():
            coming = decoder.submit(next, chunks, None)
            yield _on_device(ready[0], device), ready[1]
