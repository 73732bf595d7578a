"""Reading a video file or a folder of frames, without holding it whole."""

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from tqdm import tqdm

from .._runtime.memory import require_memory
from ..tensors._sampling import evenly_spaced
from ._pictures import IMAGE_SUFFIXES, read_picture

DEFAULT_RATE = Fraction(25)
_WORKING_BYTES = 60  # per entry of a frame, which fitting a background takes
_SPARE_FRAMES = 3  # by which a header may overstate the length

# Decoding a frame's pixels is put off, since a sampling pass wants few of them.
LazyFrame = Callable[[], np.ndarray]


class Reader(ABC):
    """A sequence of `(H, W, C)` frames that can be read any number of times."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rate = DEFAULT_RATE
        self.count: int | None = None  # a guess, until one pass is complete
        self.time_base: Fraction | None = None  # of `ticks`
        # The times of the frames that `chunks` gave last, if they have any.
        self.ticks: list[int | None] = []
        self._tick: int | None = None
        self._first: tuple[str, str] | None = None

    @abstractmethod
    def _lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield a function for each frame, which gives its pixels."""

    @abstractmethod
    def _stored_frames(self) -> int:
        """Count the frames without decoding them."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return (load() for load in self._lazy_frames())

    def chunks(self, length: int) -> Iterator[np.ndarray]:
        """Yield the frames in stacks of `length`, of which the last may be shorter."""
        frames = ((frame, self._tick) for frame in self)
        while chunk := list(itertools.islice(frames, length)):
            self.ticks = [tick for _, tick in chunk]
            yield np.stack([frame for frame, _ in chunk])

    def progress(self, label: str) -> tqdm:
        # disable=None shows the bar on a terminal only.
        return tqdm(desc=label, total=self.count, unit=" frames", disable=None, leave=False)

    def sample(self, most: int, advance: Callable[[], object]) -> tuple[list[int], np.ndarray]:
        """Return the numbers of at most so many evenly spaced frames, and those. Count all."""
        wanted = set(evenly_spaced(self._stored_frames(), most))
        kept, count, filled = np.empty(0), 0, 0

        def keep(load: LazyFrame) -> None:
            nonlocal kept, filled
            frame = load()
            if not filled:
                what = f"a sample of {len(wanted)} frames of {frame.shape[1]}×{frame.shape[0]}"
                size = len(wanted) * frame.nbytes + _WORKING_BYTES * frame.size
                require_memory(size, "cpu", what, "scale the video down")
                kept = np.empty((len(wanted), *frame.shape), frame.dtype)
            kept[filled], filled = frame, filled + 1

        with ThreadPoolExecutor(1) as keeper:  # it works while the next frames are decoded
            keeping = keeper.submit(lambda: None)
            for count, load in enumerate(self._lazy_frames(), 1):
                if count - 1 in wanted:
                    keeping.result()
                    keeping = keeper.submit(keep, load)
                advance()
            keeping.result()
        if not count:
            raise ValueError(f"{self.path} has no frames; check that it plays")
        self.count = count
        return sorted(wanted)[:filled], kept[:filled]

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
        self._to_rgb = VideoReformatter()  # a frame's own would be set up anew each time
        with self._open() as container:
            if not container.streams.video:
                raise ValueError(f"{path} has no video stream; give a video or a folder of frames")
            stream = container.streams.video[0]
            self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_RATE
            self.count = stream.frames or None
            self.time_base = stream.time_base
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

    def _damaged(self, count: int, reason: object) -> ValueError:
        return ValueError(
            f"{self.path} is truncated or damaged after frame {count} ({reason}); re-encode the "
            "part that plays"
        )

    def _stored_frames(self) -> int:
        count = 0
        with self._open() as container, suppress(av.FFmpegError):  # decoding will report it
            for packet in container.demux(container.streams.video[0]):
                count += packet.size > 0
        return count

    def _lazy_frames(self) -> Iterator[LazyFrame]:
        with self._open() as container:
            stream = container.streams.video[0]
            count, end = 0, 0.0
            try:
                for count, frame in enumerate(container.decode(stream), 1):
                    self._tick = frame.pts
                    length = float((frame.duration or 0) * (stream.time_base or 0))
                    begins = float(count / self.rate) if frame.pts is None else frame.time
                    end = max(end, begins + length)
                    yield partial(self._pixels, frame, count - 1)
            except av.FFmpegError as error:
                raise self._damaged(count, error.strerror) from None
            stated = _stated_end(container, stream)
            if count != stream.frames and end + _SPARE_FRAMES / self.rate < 0.99 * stated:
                raise self._damaged(count, f"it ends at {end:.1f} s of {stated:.1f}")

    def _pixels(self, frame: av.VideoFrame, index: int) -> np.ndarray:
        upright = np.rot90(
            self._to_rgb.reformat(frame, format="rgb24").to_ndarray(), round(frame.rotation / 90)
        )
        return self._consistent(upright, f"frame {index}")


def _stated_end(container: av.container.InputContainer, stream: av.VideoStream) -> float:
    """Where the header says that the video ends, in seconds, or 0 if that is only a guess."""
    kind, tick = container.format.name, stream.time_base or 0
    if "mp4" in kind:
        return float((stream.duration or 0) * tick)
    if kind == "avi":
        return float(stream.frames * tick)
    clock = re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", ""))
    if "matroska" in kind and clock:
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    return 0.0


class FolderReader(Reader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        files = (p for p in path.iterdir() if p.is_file() and not p.name.startswith("."))
        self.files = sorted((p for p in files if p.suffix.lower() in IMAGE_SUFFIXES), key=_natural)
        self.count = len(self.files)
        if not self.files:
            raise ValueError(
                f"{path} holds no images; give the folder that has the frames in it, as "
                f"{', '.join(sorted(IMAGE_SUFFIXES))} files"
            )

    def _stored_frames(self) -> int:
        return len(self.files)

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
