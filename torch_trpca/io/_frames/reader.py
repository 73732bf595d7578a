"""What every source of frames can do."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..._runtime.memory import require_memory
from ...tensors._sampling import evenly_spaced
from .._array_files.packing import Packing
from .._pictures.picture import Picture
from .look import Look

DEFAULT_RATE = Fraction(25)
_WORKING_BYTES = 60  # per entry of a frame, which fitting a background takes

# Decoding a frame's pixels is put off, since a sampling pass wants few of them.
LazyPicture = Callable[[], Picture]
LazyFrame = Callable[[], np.ndarray]


class Reader(ABC):
    """A sequence of `(H, W, 1 or 3)` frames that can be read any number of times."""

    def __init__(self, path: Path) -> None:
        self.path, self.files = path, [path]
        self.rate, self.look, self.has_sound = DEFAULT_RATE, Look(), False
        self.packing = Packing()  # which of the frames' numbers stand for gaps
        self.count: int | None = None  # a guess, until one pass is complete
        self.warnings: list[str] = []  # some are known only then
        self.time_base: Fraction | None = None  # of `ticks`
        # The times of the frames that `chunks` gave last, if they have any.
        self.ticks: list[int | None] = []
        # With this, frames come as floats, and are NaN where it says so.
        self.gaps: Callable[[], Iterator[Callable[[np.ndarray], np.ndarray]]] | None = None
        self._tick: int | None = None
        self._first: tuple[str, str] | None = None

    @abstractmethod
    def _lazy_pictures(self) -> Iterator[LazyPicture]:
        """Yield a function for each frame, which gives it in its own form."""

    @abstractmethod
    def _stored_frames(self) -> int:
        """Count the frames without decoding them."""

    def source_of(self, index: int) -> str:
        return self.path.name

    def pictures(self) -> Iterator[tuple[Picture, int | None]]:
        """Yield each frame in its own form, with its time."""
        return ((load(), self._tick) for load in self._lazy_pictures())

    def _frame(self, load: LazyPicture, index: int) -> np.ndarray:
        colour = load().colour
        return colour[..., : 3 if colour.shape[2] > 2 else 1]

    def _lazy_frames(self) -> Iterator[LazyFrame]:
        frames = (partial(self._frame, load, k) for k, load in enumerate(self._lazy_pictures()))
        if self.gaps is None:
            return frames
        return (partial(_with_gaps, load, gaps) for load, gaps in zip(frames, self.gaps()))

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


def _with_gaps(load: LazyFrame, gaps_in: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    frame = load()
    return np.where(
        gaps_in(frame), np.float32("nan"), frame.astype(np.result_type(frame, np.float32))
    )
