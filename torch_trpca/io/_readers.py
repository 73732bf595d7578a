"""Reading a video file or a folder of frames, without holding it whole."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageOps

DEFAULT_RATE = Fraction(25)
_IMAGE_SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}

# Decoding a frame's pixels is put off, since a sampling pass wants few of them.
LazyFrame = Callable[[], np.ndarray]


class Reader(ABC):
    """A sequence of `(H, W, C)` frames that can be read any number of times."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rate = DEFAULT_RATE
        self.count: int | None = None  # a guess, until one pass is complete
        self._certain_count = 0
        self._first: tuple[str, str] | None = None

    @abstractmethod
    def _lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield a function for each frame, which gives its pixels."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return (load() for load in self._lazy_frames())

    def sample(self, least: int, advance: Callable[[], object]) -> np.ndarray:
        """Return evenly spaced frames, fewer than twice `least`, and count them all."""
        kept: list[np.ndarray] = []
        stride, count = max(1, self._certain_count // least), 0
        for count, load in enumerate(self._lazy_frames(), 1):
            if (count - 1) % stride == 0:
                kept.append(load())
                if len(kept) == 2 * least:  # a video's stated length cannot be relied on
                    kept, stride = kept[::2], 2 * stride
            advance()
        if not count:
            raise ValueError(f"{self.path} has no frames; check that it plays")
        self.count = count
        return np.stack(kept)

    def _consistent(self, frame: np.ndarray, name: str) -> np.ndarray:
        form = f"{frame.shape[1]}×{frame.shape[0]}, {8 * frame.itemsize}-bit"
        self._first = self._first or (name, form)
        if form != self._first[1]:
            raise ValueError(
                f"{name} is {form} but {self._first[0]} is {self._first[1]}; all frames of "
                f"{self.path} must have one size and depth"
            )
        return frame


class VideoReader(Reader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as container:
            if not container.streams.video:
                raise ValueError(f"{path} has no video stream; give a video or a folder of frames")
            stream = container.streams.video[0]
            self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_RATE
            self.count = stream.frames or None

    def _open(self) -> av.container.InputContainer:
        try:
            # An absolute path cannot be mistaken for a URL.
            return av.open(str(self.path.absolute()), "r")
        except av.FFmpegError as error:
            raise ValueError(
                f"cannot read {self.path} as a video ({error.strerror}); give a video that plays, "
                "or a folder of frames"
            ) from None

    def _lazy_frames(self) -> Iterator[LazyFrame]:
        with self._open() as container:
            stream = container.streams.video[0]
            index = 0
            try:
                for index, frame in enumerate(container.decode(stream)):
                    yield partial(self._pixels, frame, index)
            except av.FFmpegError as error:
                raise ValueError(
                    f"{self.path} is damaged after frame {index} ({error.strerror}); "
                    "re-encode the part that plays"
                ) from None

    def _pixels(self, frame: av.VideoFrame, index: int) -> np.ndarray:
        upright = np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
        return self._consistent(upright, f"frame {index}")


class FolderReader(Reader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        files = (p for p in path.iterdir() if p.is_file() and not p.name.startswith("."))
        self._files = sorted(
            (p for p in files if p.suffix.lower() in _IMAGE_SUFFIXES), key=_natural
        )
        self.count = self._certain_count = len(self._files)
        if not self._files:
            raise ValueError(
                f"{path} holds no images; give the folder that has the frames in it, as "
                f"{', '.join(sorted(_IMAGE_SUFFIXES))} files"
            )

    def _lazy_frames(self) -> Iterator[LazyFrame]:
        return (partial(self._pixels, file) for file in self._files)

    def _pixels(self, file: Path) -> np.ndarray:
        try:
            with Image.open(file) as opened:
                image = ImageOps.exif_transpose(opened)
                if image.mode.startswith(("I", "F")):  # converting these to RGB would clip them
                    pixels = np.asarray(image).astype(
                        np.uint16 if ";" in image.mode else np.float32
                    )
                    return self._consistent(pixels[:, :, None], file.name)
                image = image.convert("RGBA") if image.mode == "P" else image
                return self._consistent(np.asarray(image.convert("RGB")), file.name)
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise ValueError(f"cannot read {file} ({error}); replace or remove it") from None


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Order names as people do: 2.png before 10.png."""
    parts = re.split(r"(\d+)", path.stem.lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def open_frames(path: Path) -> Reader:
    if not path.exists():
        raise ValueError(f"{path} does not exist; give a video file or a folder of frames")
    return FolderReader(path) if path.is_dir() else VideoReader(path)
