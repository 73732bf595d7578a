"""The files of a separated video, written while the next frames are separated."""

import csv
import json
import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ... import __version__
from ...io._frames.reader import Reader
from ...io._panels import write_panels
from ...io._tables.delimited import inert
from ...io._writers import video_writer, write_mask
from ...tasks._background.verdict import ClipFaults

OUTPUTS = ("background.mp4", "foreground.mp4", "masks/", "frames.csv", "preview.png", "report.json")

_IMPLAUSIBLE_SHARE = 0.5  # of a frame: more foreground than this is a cut or a camera move
_LEARNING_FRAMES = 48  # of one pass: their foreground is partly ghosts, so they make poor previews


class VideoOutputs:
    """Within a `with` block, `add` frames; after it, `report`.

    A chunk is written by other threads, which Ctrl-C does not reach, so it is in every output or
    in none.
    """

    def __init__(
        self, folder: Path, reader: Reader, shape: Sequence[int], *, growing: bool = False
    ) -> None:
        self._folder, self._reader, self._growing = folder, reader, growing
        self._height, self._width = shape[:2]
        self._digits = max(6, len(str(reader.count or 0)))
        self._writing: Future[None] | None = None
        self.count = self._unexplained = self._previewed = 0
        self._share_sum, self._best_share = 0.0, -math.inf

    @property
    def begun(self) -> bool:
        return self._writing is not None

    def __enter__(self) -> Self:
        (self._folder / "masks").mkdir(exist_ok=True)
        form = (self._height, self._width, self._reader.rate)
        with ExitStack() as stack:
            # Threads that outnumber the cores spend their time waiting for each other.
            threads = max(1, torch.get_num_threads() // 2)
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
            self._videos = [
                stack.enter_context(
                    video_writer(
                        self._folder / name,
                        *form,
                        look=self._reader.look._replace(bits=8),
                        growing=self._growing,
                        time_base=self._reader.time_base,
                        threads=threads,
                    )
                )
                for name in OUTPUTS[:2]
            ]
            listing = (self._folder / "frames.csv").open(
                "w", buffering=1, encoding="utf-8", errors="surrogateescape", newline=""
            )
            self._listing = csv.writer(stack.enter_context(listing), lineterminator="\n")
            self._listing.writerow(["mask", "frame", "source", "seconds"])
            self._bar = stack.enter_context(self._reader.progress("separating"))
            self._encoders = stack.enter_context(ThreadPoolExecutor(2))
            self._writer = stack.enter_context(ThreadPoolExecutor(1))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        with self._stack:
            if self._writing is not None and failure[0] is None:
                self._writing.result()

    def add(
        self,
        frames: Tensor,
        backgrounds: Tensor,
        masks: Tensor,
        ticks: list[int | None],
        shown: tuple[float, float],
    ) -> None:
        """Write `(n, H, W, C)` frames at their times. `shown` are the values of black and white."""
        pictures = [_displayable(images, *shown) for images in (frames, backgrounds)]
        flags = masks.cpu().numpy()
        if self._writing is not None:
            self._writing.result()
        self._writing = self._writer.submit(self._write, pictures[0], pictures[1], flags, ticks)

    def _write(
        self, shown: np.ndarray, backgrounds: np.ndarray, masks: np.ndarray, ticks: list[int | None]
    ) -> None:
        foregrounds = _cut_out(shown, masks)
        jobs = [
            self._encoders.submit(append, images, ticks)
            for append, images in zip(self._videos, (backgrounds, foregrounds))
        ]
        for mask, tick, *panels in zip(masks, ticks, shown, backgrounds, foregrounds):
            name, reader = f"masks/{self.count:0{self._digits}}.png", self._reader
            write_mask(self._folder / name, mask)
            seconds = "" if tick is None else round(float(tick * (reader.time_base or 0)), 6)
            self._listing.writerow([name, self.count, inert(reader.source_of(self.count)), seconds])
            share = np.count_nonzero(mask) / mask.size
            self._share_sum += share
            self._unexplained += share > _IMPLAUSIBLE_SHARE
            interest = share if share <= _IMPLAUSIBLE_SHARE else 0.0
            if self._growing and self.count < _LEARNING_FRAMES:
                interest = self.count / _LEARNING_FRAMES - 1  # the latest, until a better comes
            if interest > self._best_share:
                self._best_share, self._previewed = interest, self.count
                self._preview = [panel.copy() for panel in panels]
            self.count += 1
        for job in jobs:
            job.result()
        self._bar.update(len(masks))

    def report(
        self,
        source: Path,
        device: torch.device,
        rank: int,
        verdict: ClipFaults,
        seconds: dict[str, float],
        **more: Any,
    ) -> dict[str, Any]:
        """Write the preview and the report, and return the report."""
        labels = f"input, frame {self._previewed}", "background", "foreground"
        write_panels(
            self._folder / "preview.png",
            dict(zip(labels, self._preview)),
            aspect=float(self._reader.look.aspect or 1),
        )
        causes = verdict.causes()
        if self._unexplained and not causes:  # the verdict rests on a sample of the frames
            causes["mostly_foreground"] = (
                f"over half the picture is foreground in {self._unexplained} of {self.count} "
                "frames. Unless objects are that large, the view changed, and a background needs a "
                "fixed camera"
            )
        report = {
            "version": __version__,
            "input": str(source),
            "frames": self.count,
            "height": self._height,
            "width": self._width,
            "frame_rate": float(self._reader.rate),
            "device": str(device),
            "rank": rank,
            "foreground_share": self._share_sum / self.count,
            "preview_frame": self._previewed,
            "causes": list(causes),
            "cuts": list(verdict.cuts),
            "warnings": [*causes.values(), *self._reader.warnings],
            "seconds": {stage: round(time, 3) for stage, time in seconds.items()},
            **more,
        }
        text = json.dumps(report, indent=2) + "\n"
        (self._folder / "report.json").write_text(text, encoding="utf-8")
        return report


def _displayable(frames: Tensor, black: float, white: float) -> np.ndarray:
    """Turn `(n, H, W, C)` frames into uint8 RGB."""
    if frames.dtype != torch.uint8:
        scaled = frames.to(torch.float32, copy=True).sub_(black).mul_(255 / ((white - black) or 1))
        frames = scaled.nan_to_num_().clamp_(0, 255).round_().to(torch.uint8)
    return frames.expand(-1, -1, -1, 3).contiguous().cpu().numpy()


def _cut_out(frames: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Blacken the background. Pixels are moved whole, since NumPy is slow along three channels."""
    cut = np.zeros_like(frames)
    np.copyto(cut.view("V3")[..., 0], frames.view("V3")[..., 0], where=masks)
    return cut
