"""Separating a video as it arrives, from the frames before it alone."""

import math

import torch
from torch import Tensor

from ..._runtime.precision import full_precision
from ...tensors._arrays import compute_dtype
from .fit import learn, sample_size
from .frames import without_nan
from .projection import Projector
from .verdict import ClipFaults, judge

RUN_LENGTH = 16  # frames

_PATIENCE = 3000  # frames, after which a still object is part of the scene
_RECENT = 64  # frames; the sample thins with the root of a frame's age plus this
_WAIT_SHARE, _LONGEST_WAIT = 0.25, 64
_SAMPLE_SHARE = 0.75  # of two passes' sample, since a fit takes a copy
_FRAMES_TO_JUDGE = 24


class LiveBackground:
    """The model of `fit_background`, fitted again and again to a sample of the past."""

    def __init__(self, rank: int) -> None:
        self._rank, self._seen, self._next_fit = rank, 0, 0
        self._kept: dict[int, Tensor] = {}
        self._verdict = ClipFaults()

    def __call__(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the backgrounds and bool `(n, H, W)` masks of the next `(n, H, W, C)` frames."""
        parts = []
        while len(frames):
            if self._seen == self._next_fit:
                self._fit(self._kept or {0: frames[0]}, _FRAMES_TO_JUDGE)
            run, frames = frames.tensor_split([self._next_fit - self._seen])
            parts.append(self._projector.separate(run))
            self._remember(run)
        backgrounds, masks = (
            part[0] if len(part) == 1 else torch.cat(part) for part in zip(*parts)
        )
        return backgrounds, masks

    def final_verdict(self) -> ClipFaults:
        """Judge the frames since the last fit too."""
        if self._kept:
            self._fit(self._kept, 0)
        return self._verdict

    def _remember(self, frames: Tensor) -> None:
        """Keep a sample that reaches far back, and is denser of late."""
        times, first = list(self._kept), self._seen
        for now in range(first, first + len(frames)):
            times = [time for time in (*times, now) if time > now - _PATIENCE]
            if len(times) > sample_size(frames[0].numel()) * _SAMPLE_SHARE:
                gaps = [
                    (later - earlier) / math.sqrt(now - time + _RECENT)
                    for earlier, time, later in zip(times, times[1:], times[2:])
                ]
                del times[1 + gaps.index(min(gaps))]
        self._seen += len(frames)
        self._kept = {t: self._kept[t] if t < first else frames[t - first].clone() for t in times}

    def _fit(self, kept: dict[int, Tensor], frames_to_judge: int) -> None:
        sample = without_nan(torch.stack(list(kept.values())))
        with full_precision(sample.values.device):
            dtype = compute_dtype(sample.values.dtype)
            parts, findings = learn(sample, self._rank - 1, dtype)
            self._projector, found = Projector(parts), judge(findings, list(kept))
        del sample, findings
        earlier = self._verdict
        if found.cuts:
            self._kept = {time: frame for time, frame in kept.items() if time >= found.cuts[-1]}
            self._verdict = earlier._replace(cuts=earlier.cuts + found.cuts)
            return self._fit(self._kept, _FRAMES_TO_JUDGE)
        if len(kept) >= frames_to_judge:
            moves = earlier.camera_moves or found.camera_moves
            self._verdict = found._replace(camera_moves=moves, cuts=earlier.cuts)
        age = max(1, self._seen - min(kept))
        runs = min(_WAIT_SHARE * age, _LONGEST_WAIT) // RUN_LENGTH
        self._next_fit = self._seen + min(age, RUN_LENGTH * max(1, int(runs)))
