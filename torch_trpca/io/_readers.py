"""Reading a video file or a folder of frames, without holding it whole."""

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np
from tqdm import tqdm

from ._pictures import IMAGE_SUFFIXES, read_picture

DEFAULT_RATE = Fraction(25)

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

    def chunks(self, length: int) -> Iterator[np.ndarray]:
        """Yield the frames in stacks of `length`, of which the last may be shorter."""
        frames = iter(self)
        while chunk := list(itertools.islice(frames, length)):
            yield np.stack(chunk)

    def progress(self, label: str) -> tqdm:
        # disable=None shows the bar on a terminal only.
        return tqdm(desc=label, total=self.count, unit=" frames", disable=None, leave=False)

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
            self.has_sound = bool(container.streams.audio)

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
        self.files = sorted((p for p in files if p.suffix.lower() in IMAGE_SUFFIXES), key=_natural)
        self.count = self._certain_count = len(self.files)
        if not self.files:
            raise ValueError(
                f"{path} holds no images; give the folder that has the frames in it, as "
                f"{', '.join(sorted(IMAGE_SUFFIXES))} files"
            )

    def _lazy_frames(self) -> Iterator[LazyFrame]:
        return (partial(self._pixels, file) for file in self.files)

    def _pixels(self, file: Path) -> np.ndarray:
        pixels = read_picture(file).colour
        if pixels.dtype == np.uint8:  # grey and colour frames may be mixed
            pixels = np.broadcast_to(pixels, (*pixels.shape[:2], 3))
        return self._consistent(pixels, file.name)


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Order names as people do: 2.png before 10.png."""
    parts = re.split(r"(\d+)", path.stem.lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def open_frames(path: Path) -> Reader:
    if not path.exists():
        raise ValueError(f"{path} does not exist; give a video file or a folder of frames")
    return FolderReader(path) if path.is_dir() else VideoReader(path)
