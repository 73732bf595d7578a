"""Separating a video on disk: one pass to sample it, and one to write the results."""

import json
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from ..io._readers import Reader
from ..io._writers import video_writer, write_png
from ._background import SAMPLED_FRAMES, BackgroundModel, fit_background

OUTPUTS = ("background.mp4", "foreground.mp4", "masks", "preview.png", "report.json")

_CHUNK_ENTRIES = 1 << 23
_IMPLAUSIBLE_SHARE = 0.5  # of a frame: more foreground than this is a cut or a camera move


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
    if reader.count == 1:
        raise ValueError(f"{reader.path} has a single frame; a background needs several")
    read = time.perf_counter()
    model = fit_background(torch.from_numpy(sample).to(device), rank=rank)
    _, height, width, _ = sample.shape
    brightness = 1.0 if sample.dtype == np.uint8 else 255 / max(float(sample.max()), 1e-30)
    del sample
    fitted = time.perf_counter()
    shares, previewed = _write_parts(reader, model, folder, (height, width), brightness, device)
    unexplained = sum(share > _IMPLAUSIBLE_SHARE for share in shares)
    warning = (
        f"over half the picture is foreground in {unexplained} of {len(shares)} frames; the "
        "background model needs a fixed camera and no cuts"
    )
    report = {
        "version": __version__,
        "input": str(label or reader.path),
        "frames": len(shares),
        "height": height,
        "width": width,
        "frame_rate": float(reader.rate),
        "device": str(device),
        "rank": model.rank,
        "foreground_share": sum(shares) / len(shares),
        "preview_frame": previewed,
        "warnings": [warning] if unexplained else [],
        "seconds": {
            "read": round(read - start, 3),
            "fit": round(fitted - read, 3),
            "write": round(time.perf_counter() - fitted, 3),
        },
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return report


def _write_parts(
    reader: Reader,
    model: BackgroundModel,
    folder: Path,
    size: tuple[int, int],
    brightness: float,
    device: torch.device,
) -> tuple[list[float], int]:
    """Write the videos, masks and preview; return the foreground shares and the frame shown."""
    (folder / "masks").mkdir()
    digits = max(6, len(str(reader.count)))
    shares: list[float] = []
    best = -1.0

    def write_masks(first: int, masks: np.ndarray) -> None:
        for index, mask in enumerate(masks, first):
            write_png(folder / "masks" / f"{index:0{digits}}.png", mask)

    with (
        video_writer(folder / "background.mp4", *size, reader.rate) as write_background,
        video_writer(folder / "foreground.mp4", *size, reader.rate) as write_foreground,
        ThreadPoolExecutor(3) as pool,  # one chunk is encoded while the next is separated
        reader.progress("separating") as bar,
    ):
        writing: list[Future[None]] = []
        for chunk in reader.chunks(max(1, _CHUNK_ENTRIES // (3 * size[0] * size[1]))):
            frames = torch.from_numpy(chunk).to(device)
            masks = model.mask(frames).view(torch.uint8).mul_(255).cpu().numpy()
            shown = _displayable(frames, brightness)
            background = _displayable(model.background(frames), brightness)
            foreground = shown & np.stack([masks] * 3, -1)
            for job in writing:
                job.result()
            writing = [
                pool.submit(write_background, background),
                pool.submit(write_foreground, foreground),
                pool.submit(write_masks, len(shares), masks),
            ]
            for k, mask in enumerate(masks):
                shares.append(np.count_nonzero(mask) / mask.size)
                interest = shares[-1] if shares[-1] <= _IMPLAUSIBLE_SHARE else 0.0
                if interest > best:
                    best, previewed = interest, len(shares) - 1
                    preview = np.concatenate([shown[k], background[k], foreground[k]], 1)
            bar.update(len(masks))
        for job in writing:
            job.result()
    write_png(folder / "preview.png", preview)
    return shares, previewed


def _displayable(frames: Tensor, brightness: float) -> np.ndarray:
    """Turn `(n, H, W, C)` frames into uint8 RGB."""
    if frames.dtype != torch.uint8:
        frames = (frames.float() * brightness).clamp_(0, 255).round_().to(torch.uint8)
    return frames.expand(-1, -1, -1, 3).cpu().numpy()
