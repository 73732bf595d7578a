"""Separating a video on disk: in two passes, or in one as it is decoded."""

import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...io._readers import Reader
from ...tasks._background import DEFAULT_RANK, SAMPLED_FRAMES, fit_background
from ...tasks._background.live import RUN_LENGTH, LiveBackground
from .video_outputs import VideoOutputs

_CHUNK_ENTRIES = 1 << 23


def separate_video(
    reader: Reader,
    folder: Path,
    *,
    rank: int | None,
    device: torch.device,
    label: Path | None = None,
) -> dict[str, Any]:
    """Write `OUTPUTS` into a folder, and return the report, which calls the input `label`."""
    start = time.perf_counter()
    with reader.progress("reading") as bar:
        sample = reader.sample(SAMPLED_FRAMES, bar.update)
    _require_several(reader, reader.count or 0)
    read = time.perf_counter()
    model = fit_background(torch.from_numpy(sample).to(device), rank=rank)
    outputs = VideoOutputs(folder, reader, sample)
    length = max(1, _CHUNK_ENTRIES // (3 * sample.shape[1] * sample.shape[2]))
    del sample
    fitted = time.perf_counter()
    with outputs:
        for chunk in reader.chunks(length):
            frames = torch.from_numpy(chunk).to(device)
            outputs.add(frames, model.background(frames), model.mask(frames))
    seconds = {"read": read - start, "fit": fitted - read, "write": time.perf_counter() - fitted}
    return outputs.report(label or reader.path, device, model.rank, seconds)


def separate_online(
    reader: Reader, folder: Path, *, rank: int | None, device: torch.device
) -> dict[str, Any]:
    """Like `separate_video`, in one pass. After Ctrl-C it completes the frames done so far."""
    start, rank = time.perf_counter(), rank or DEFAULT_RANK
    chunks = reader.chunks(RUN_LENGTH)
    first = next(chunks, np.empty(0))
    _require_several(reader, len(first))
    model, interrupted = LiveBackground(rank), False
    with VideoOutputs(folder, reader, first, growing=True) as outputs:
        try:
            for chunk in itertools.chain([first], chunks):
                frames = torch.from_numpy(chunk).to(device)
                outputs.add(frames, *model(frames))
        except KeyboardInterrupt:
            if not outputs.begun:
                raise
            interrupted = True
    seconds = {"separate": time.perf_counter() - start}
    return outputs.report(reader.path, device, rank, seconds, interrupted=interrupted)


def _require_several(reader: Reader, count: int) -> None:
    if count < 2:
        found = "a single frame" if count else "no frames"
        raise ValueError(f"{reader.path} has {found}; a background needs several")
