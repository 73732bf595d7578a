"""Frames that are no video file: a folder of images, an image, an animation, or an array."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from .._array_files.contents import Content
from .._array_files.packing import Packing
from .._errors import blaming
from .._pictures import IMAGE_SUFFIXES, declared_fills, open_image, pixels_of, read_picture
from .._pictures.picture import Picture
from .._pictures.stack import Stack
from .._record import Record
from .order import in_order
from .reader import LazyPicture, Reader

_MILLISECOND = Fraction(1, 1000)


class FolderReader(Reader):
    """The images in a folder, or one image."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if path.is_dir():
            record = Record(path)
            files = [p for p in path.iterdir() if p.is_file() and not p.name.startswith(".")]
            images = [p for p in files if p.suffix.lower() in IMAGE_SUFFIXES]
            if not (frames := [p for p in images if not record.owns(p.name)]):
                raise ValueError(
                    f"{path} holds no images; give a file, or the folder that has the frames in "
                    f"it, as {', '.join(sorted(IMAGE_SUFFIXES))} files"
                )
            self.files, self.warnings = in_order(frames)
        self.count, self.packing = len(self.files), Packing(declared_fills(self.files[0]))

    def source_of(self, index: int) -> str:
        return self.files[index].name

    def _stored_frames(self) -> int:
        return len(self.files)

    def _lazy_pictures(self) -> Iterator[LazyPicture]:
        return (partial(read_picture, file) for file in self.files)

    def _frame(self, load: LazyPicture, index: int) -> np.ndarray:
        pixels = super()._frame(load, index)
        if pixels.dtype == np.uint8:  # grey and colour frames may be mixed
            pixels = np.broadcast_to(pixels, (*pixels.shape[:2], 3))
        return self._consistent(pixels, self.files[index].name)


class AnimationReader(Reader):
    """Animated WebP, which FFmpeg cannot decode."""

    def __init__(self, path: Path, count: int) -> None:
        super().__init__(path)
        self.count, self.time_base = count, _MILLISECOND
        with blaming(path), open_image(path) as image:
            image.load()
            self.rate = 1 / (image.info["duration"] * _MILLISECOND or 1 / self.rate)

    def _stored_frames(self) -> int:
        return self.count or 0

    def _lazy_pictures(self) -> Iterator[LazyPicture]:
        with open_image(self.path) as image:
            elapsed = 0
            for index in range(self._stored_frames()):
                with blaming(self.path):
                    image.seek(index)
                    pixels = pixels_of(image)[..., :3]
                self._tick, elapsed = elapsed, elapsed + image.info["duration"]
                yield partial(Picture, pixels)


class StackReader(Reader):
    """An array or a TIFF stack."""

    def __init__(self, path: Path, content: Content) -> None:
        super().__init__(path)
        self.page, self.packing, self.stack = content.page, content.packing, Stack(path, content)
        self.count, self.warnings = self.stack.count, list(content.warnings)
        strides = getattr(content.array, "strides", None) or (0, 0, 0)
        if len(strides) == 3 and strides[0] < strides[2] and not content.axes and self.count > 1:
            self.warnings.append(
                f"the frames of {path} are taken along its first axis, but it is stored as MATLAB "
                "does, whose users often put time last; if so, move that axis to the front"
            )

    def _stored_frames(self) -> int:
        return self.stack.count

    def _lazy_pictures(self) -> Iterator[LazyPicture]:
        return (partial(self.stack.picture, index) for index in range(self.stack.count))
