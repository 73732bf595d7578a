"""The missing pixels of each frame, from a mask file and from fill values."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._array_files.contents import Request
from ._array_files.packing import Packing
from ._frames.reader import Reader
from ._frames.stills import FolderReader, StackReader
from ._masks import MaskFile, strict_flags, white
from ._pictures.picture import Picture
from ._readers import frames_in


class FrameGaps:
    """The gaps in a reader's frames. One mask serves every frame, or each has its own."""

    def __init__(self, reader: Reader, packing: Packing, mask: MaskFile | None, masks: Any) -> None:
        self._reader, self._packing, self._mask, self._masks = reader, packing, mask, masks
        self.marked_any = False

    def __bool__(self) -> bool:
        return self._mask is not None or self._packing.marks_gaps

    def __call__(self) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield for each frame a function from its `(H, W, C)` pixels to where they are missing."""
        marks = self._marks()
        for index in itertools.count():
            marked = next(marks, None)
            if marked is None and self._mask is not None:
                raise ValueError(self._miscounted("fewer"))
            yield partial(self._gaps, index, marked)

    def require_count(self, count: int) -> None:
        """Call it once the input's frames are counted."""
        if (
            self._mask
            and not self._repeats
            and any(True for _ in itertools.islice(self._masks.pictures(), count, None))
        ):
            raise ValueError(self._miscounted("more"))

    def warnings(self) -> list[str]:
        idle = self._mask is not None and not self.marked_any
        return [f"{self._masks.path} marks nothing as damaged"] if idle else []

    @property
    def _repeats(self) -> bool:
        single = isinstance(self._masks, FolderReader | StackReader) and self._masks.count == 1
        return single and not (isinstance(self._masks, FolderReader) and self._masks.path.is_dir())

    def _marks(self) -> Iterator[np.ndarray]:
        if self._mask is None:
            return iter(())
        marks = (self._damaged(self._mask, picture) for picture, _ in self._masks.pictures())
        return itertools.repeat(next(marks)) if self._repeats else marks

    def _damaged(self, mask: MaskFile, picture: Picture) -> np.ndarray:
        if isinstance(self._masks, StackReader) and self._masks.page is None:
            damaged = (strict_flags(mask.path, picture.colour) == mask.marks_damage).any(2)
        else:
            damaged = white(self._masks, picture) == mask.marks_damage
        mask.require_some(not (self._repeats and damaged.all()))
        self.marked_any |= bool(damaged.any())
        return damaged

    def _gaps(self, index: int, marked: np.ndarray | None, pixels: np.ndarray) -> np.ndarray:
        gaps = self._packing.gaps(pixels)
        if self._packing.absent is not None and isinstance(self._reader, StackReader):
            stack = self._reader.stack
            absent = stack.stored(index, np.broadcast_to(self._packing.absent, stack.shape))
            gaps |= stack.turned(absent[..., :1])
        if marked is None:
            return gaps
        if marked.shape != pixels.shape[:2]:
            raise ValueError(
                f"the mask {self._masks.path} is {marked.shape[1]}×{marked.shape[0]} but the input "
                f"is {pixels.shape[1]}×{pixels.shape[0]}; give them one size"
            )
        return gaps | marked[..., None]

    def _miscounted(self, which: str) -> str:
        return (
            f"{self._masks.path} has {which} frames than the input; give one mask each, or one "
            "image"
        )

    @property
    def files(self) -> list[Path]:
        return [] if self._mask is None else self._masks.files


@contextmanager
def frame_gaps(reader: Reader, request: Request, mask: MaskFile | None) -> Iterator[FrameGaps]:
    # An array has been opened with the request, and may since have been rescaled.
    packing = reader.packing.with_fills(() if isinstance(reader, StackReader) else request.fills)
    if mask is None:
        yield FrameGaps(reader, packing, None, None)
        return
    with frames_in(mask.path, mask.request) as masks:
        yield FrameGaps(reader, packing, mask, masks)
