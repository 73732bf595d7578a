"""Separating a video into background and foreground."""

from collections.abc import Iterator
from typing import Any

import torch

from ..._runtime.devices import empty, require_float64, spans
from ..._runtime.precision import full_precision
from ...solvers._verdict.warnings import warn
from ...tensors._arrays import Array
from ...tensors._checks import check_integer
from ...tensors._labelled import labelled_like
from ...tensors._sampling import evenly_spaced
from . import format_1
from .fit import DEFAULT_RANK, Background, learn, sample_size
from .frames import FrameBlock, Frames
from .projection import Projection, Projector
from .verdict import judge

_RUN_ENTRIES = 1 << 25
_ONE_RUN = 512  # frames; if they need no copy, then neither do their masks

AnyProjector = Projector | format_1.Projector


class BackgroundModel:
    """A scene and the ways it varies, made by `fit_background`.

    Its methods take any number of frames of the fitted size and unit, seen before or not, and work
    on the frames' device. Each frame's answer is independent of the others.
    """

    def __init__(self, parts: Background | format_1.Background) -> None:
        self._parts = parts
        self._frame_shape = tuple(parts.scene.movedim(0, 2).shape)
        self._projectors: dict[tuple[torch.device, torch.dtype], AnyProjector] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        BackgroundModel.__init__(self, state["_parts"])

    @property
    def rank(self) -> int:
        """The number of images learned: the still scene, and its variations."""
        return 1 + len(self._parts.variations)

    def background(self, frames: Array) -> Any:
        """Estimate each frame's background.

        Args:
            frames: `(T, H, W, C)` or `(T, H, W)`, of the fitted size and unit.

        Returns:
            A tensor with the frames' shape and unit, in float32 (float64 for float64 frames).

        Raises:
            ValueError: the frames have another size, or hold NaN or infinity.
        """
        video, projector = self._prepare(frames)
        out = empty((video.count, *video.frame_shape), video.dtype, video.device)
        with full_precision(video.device):
            for run, _, found in _runs(video, projector):
                images = projector.backgrounds(found)
                if not video.stored_dtype.is_floating_point and video.stored_dtype != torch.bool:
                    limits = torch.iinfo(video.stored_dtype)
                    images.clamp_(float(limits.min), float(limits.max))
                out[run] = images
        return labelled_like(frames, out.view(video.shape))

    def mask(self, frames: Array) -> Any:
        """Find each frame's foreground.

        Args:
            frames: `(T, H, W, C)` or `(T, H, W)`, of the fitted size and unit.

        Returns:
            A bool `(T, H, W)` tensor that is true on the foreground, and false on masked pixels.

        Raises:
            ValueError: the frames have another size, or hold NaN or infinity.
        """
        video, projector = self._prepare(frames)
        with full_precision(video.device):
            return labelled_like(frames, _masks(video, projector), (0, 1, 2))

    def _prepare(self, frames: Array) -> tuple[Frames, AnyProjector]:
        video = Frames(frames)
        if video.frame_shape != self._frame_shape:
            raise ValueError(
                f"the model was fitted to frames of (H, W, C) = {self._frame_shape}, but got "
                f"{video.shape}; pass frames of that size, and frame[None] for a single one"
            )
        key = (video.device, video.dtype)
        if key not in self._projectors:
            moved = [part.to(*key) for part in self._parts]
            with full_precision(video.device):
                self._projectors[key] = (
                    Projector(Background(*moved))
                    if isinstance(self._parts, Background)
                    else format_1.Projector(format_1.Background(*moved))
                )
        return video, self._projectors[key]

    def __repr__(self) -> str:
        return f"BackgroundModel(frame_shape={self._frame_shape}, rank={self.rank})"


def _masks(video: Frames, projector: AnyProjector) -> torch.Tensor:
    if isinstance(projector, Projector) and video.is_read_in_place and video.count <= _ONE_RUN:
        block = video.read(slice(None))
        return projector.masks(block, projector.project(block))
    out = empty((video.count, *video.frame_shape[:2]), torch.bool, video.device)
    for run, block, found in _runs(video, projector):
        masks = projector.masks(block, found)
        out[run] = masks if block.observed is None else masks & block.observed
    return out


def _runs(video: Frames, projector: AnyProjector) -> Iterator[tuple[slice, FrameBlock, Projection]]:
    for run in spans(video.count, video.entries_each, video.device, _RUN_ENTRIES):
        block = video.read(run)
        yield run, block, projector.project(block)


def fit_background(frames: Array, *, rank: int | None = None) -> BackgroundModel:
    """Learn the background of a video from a fixed camera.

    Args:
        frames: `(T, H, W, C)` or `(T, H, W)`, of any real dtype and unit. Only an evenly spaced
            sample of them is read. What a NumPy masked array masks is left out.
        rank: the most images to learn: the still scene, and variations such as moving light or
            leaves. None allows 10. Changes of exposure are followed at any rank.

    Returns:
        A model whose `background(frames)` and `mask(frames)` also work on frames it has not seen.

    Raises:
        ValueError: the frames have another layout or hold NaN or infinity, or rank is under 1.

    Warns:
        UserWarning: the camera moves, the scene cuts, or it is too rarely seen or too restless.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> clip = trpca.datasets.demo_clip(40, 60, 80)
        >>> mask = trpca.fit_background(clip.frames).mask(clip.frames)
        >>> mask.shape, bool((mask == clip.mask).float().mean() > 0.98)
        (torch.Size([40, 60, 80]), True)

    References:
        The task is that of Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Section
        4.3. The method is this library's own, described in the manual's page on video.
    """
    images = DEFAULT_RANK if rank is None else check_integer("rank", rank, 1)
    video = Frames(frames)
    require_float64(video.device)
    times = evenly_spaced(video.count, sample_size(video.entries_each))
    with full_precision(video.device):
        parts, findings = learn(video.sample(times), images - 1, video.dtype)
        verdict = judge(findings, times)
    for message in verdict.causes().values():
        warn(f"{message}.")
    return BackgroundModel(parts)
