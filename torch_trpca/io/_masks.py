"""Mask files, in which white marks the pixels to repair."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ._pictures import IMAGE_SUFFIXES, Picture, read_picture
from ._readers import FolderReader, open_frames


class MaskFile:
    """One image for every frame, or a video or folder with a mask for each."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise ValueError(f"the mask {path} does not exist; give an image's path")
        self._path = path
        self._repeats = path.is_file() and path.suffix.lower() in IMAGE_SUFFIXES
        self.marked_any = False
        self._marks: Iterator[np.ndarray]
        if self._repeats:
            self._marks = itertools.repeat(_white(read_picture(path)))
        elif isinstance(reader := open_frames(path), FolderReader):
            self._marks = (_white(read_picture(file)) for file in reader.files)
        else:
            self._marks = (frame.mean(2) > 127 for frame in reader)

    def observed(self, shape: tuple[int, ...]) -> np.ndarray:
        """For the next `(T, H, W, C)` frames, where they need no repair: `(T, H, W, 1)`."""
        marks = list(itertools.islice(self._marks, shape[0]))
        if len(marks) < shape[0]:
            raise ValueError(self._miscounted("fewer"))
        for mark in marks:
            if mark.shape != shape[1:3]:
                raise ValueError(
                    f"the mask {self._path} is {mark.shape[1]}×{mark.shape[0]} but the input is "
                    f"{shape[2]}×{shape[1]}; give them one size"
                )
        stacked = np.stack(marks)
        self.marked_any |= bool(stacked.any())
        return ~stacked[..., None]

    def require_used_up(self) -> None:
        if not self._repeats and next(self._marks, None) is not None:
            raise ValueError(self._miscounted("more"))

    def _miscounted(self, which: str) -> str:
        return f"{self._path} has {which} frames than the input; give one mask each, or one image"


def _white(picture: Picture) -> np.ndarray:
    """Transparent counts as black, and in a mask of 0 and 1, 1 is white."""
    brightest = picture.colour.max()
    white = 1 if brightest <= 1 else 255 if brightest <= 255 else 65535
    marked = picture.colour.mean(2) > white / 2
    if picture.alpha is not None:
        marked &= picture.alpha[..., 0] > np.iinfo(picture.alpha.dtype).max / 2
    return marked
