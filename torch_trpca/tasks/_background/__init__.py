"""Separating a video into background and foreground."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._runtime.devices import empty, require_float64, spans
from ..._runtime.precision import full_precision
from ...tensors._arrays import Array
from ...tensors._checks import check_integer
from ...tensors._sampling import evenly_spaced
from .fit import Background, learn
from .frames import Frames, planar
from .projection import Projector

SAMPLED_FRAMES = 128
DEFAULT_RANK = 10
_BLOCKS_PER_CHUNK = 32


class BackgroundModel:
    """A scene and the ways it varies, made by `fit_background`.

    Its methods take any number of frames of the fitted size and unit, seen before or not, and work
    on the frames' device. Each frame's answer is independent of the others.
    """

    def __init__(self, parts: Background) -> None:
        self._parts = parts
        self._frame_shape = tuple(parts.scene.movedim(0, 2).shape)
        self._projectors: dict[tuple[torch.device, torch.dtype], Projector] = {}

    @property
    def rank(self) -> int:
        """The number of images learned: the still scene, and its variations."""
        return 1 + len(self._parts.variations)

    def background(self, frames: Array) -> Tensor:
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
            for run, _, coefficients, _ in _blocks(video, projector):
                images = torch.mm(coefficients, projector.interleaved, out=out[run].flatten(1))
                if not video.stored_dtype.is_floating_point and video.stored_dtype != torch.bool:
                    limits = torch.iinfo(video.stored_dtype)
                    images.clamp_(float(limits.min), float(limits.max))
        return out.view(video.shape)

    def mask(self, frames: Array) -> Tensor:
        """Find each frame's foreground.

        Args:
            frames: `(T, H, W, C)` or `(T, H, W)`, of the fitted size and unit.

        Returns:
            A bool `(T, H, W)` tensor that is true on the foreground.

        Raises:
            ValueError: the frames have another size, or hold NaN or infinity.
        """
        video, projector = self._prepare(frames)
        out = empty((video.count, *video.frame_shape[:2]), torch.bool, video.device)
        with full_precision(video.device):
            for run, block, coefficients, unrest in _blocks(video, projector):
                residual = planar(block, video.dtype)
                residual.flatten(1).addmm_(coefficients, projector.basis, alpha=-1)
                out[run] = projector.rule(residual, unrest)
        return out

    def _prepare(self, frames: Array) -> tuple[Frames, Projector]:
        video = Frames(frames)
        if video.frame_shape != self._frame_shape:
            raise ValueError(
                f"the model was fitted to frames of (H, W, C) = {self._frame_shape}, but got "
                f"{video.shape}; pass frames of that size, and frame[None] for a single one"
            )
        key = (video.device, video.dtype)
        if key not in self._projectors:
            with full_precision(video.device):
                self._projectors[key] = Projector(Background(*(p.to(*key) for p in self._parts)))
        return video, self._projectors[key]

    def __repr__(self) -> str:
        return f"BackgroundModel(frame_shape={self._frame_shape}, rank={self.rank})"


def _blocks(video: Frames, projector: Projector) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Yield a range of frames, the frames, their coefficients and their unrest."""
    # A block spans several frames, so that they share each read of the basis.
    runs = spans(video.count, video.entries_each // 6 + 1, video.device)
    for first in range(0, len(runs), _BLOCKS_PER_CHUNK):
        chunk = runs[first : first + _BLOCKS_PER_CHUNK]
        start = chunk[0].start
        frames = video.read(slice(start, chunk[-1].stop))
        coefficients, unrest = projector.project(frames)
        for run in chunk:
            local = slice(run.start - start, run.stop - start)
            yield run, frames[local], coefficients[local], unrest[local]


def fit_background(frames: Array, *, rank: int | None = None) -> BackgroundModel:
    """Learn the background of a video from a fixed camera.

    Args:
        frames: `(T, H, W, C)` or `(T, H, W)`, of any real dtype and unit. Only an evenly spaced
            sample of them is read.
        rank: the most images to learn: the still scene, and variations such as moving light or
            leaves. None allows 10. Changes of exposure are followed at any rank.

    Returns:
        A model whose `background(frames)` and `mask(frames)` also work on frames it has not seen.

    Raises:
        ValueError: the frames have another layout or hold NaN or infinity, or rank is under 1.

    Example:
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
    sample = video.read(evenly_spaced(video.count, SAMPLED_FRAMES))
    with full_precision(video.device):
        return BackgroundModel(learn(sample, images - 1, video.dtype))
