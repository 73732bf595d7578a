"""Writing videos and images."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LETTERS_ACROSS, _SMALLEST_LETTERS = 24, 11  # a panel; and their height in pixels


class _Clock:
    """Frames' times from 0. One that is missing or not rising comes `usual` after the last."""

    def __init__(self, usual: int) -> None:
        self._usual, self._last = usual, -usual
        self._origin: int | None = None

    def advance(self, given: int | None) -> int:
        if self._origin is None:
            self._origin = given or 0
        if given is not None and given - self._origin > self._last:
            self._last = given - self._origin
        else:
            self._last += self._usual
        return self._last


@contextmanager
def video_writer(
    path: Path,
    height: int,
    width: int,
    rate: Fraction,
    *,
    crf: int = 20,
    growing: bool = False,
    time_base: Fraction | None = None,
) -> Iterator[Callable[..., None]]:
    """Give a function that appends uint8 `(n, H, W, 3)` frames to an H.264 file.

    A lower `crf` loses less. A `growing` file is written in fragments, so that it plays even if
    the process is killed. With a `time_base`, the function also takes each frame's time in it.
    """
    layout = {"movflags": "+hybrid_fragmented", "frag_duration": "1000000"} if growing else {}
    with av.open(str(path.absolute()), "w", container_options=layout) as container:
        options = {"preset": "ultrafast", "crf": str(crf)}
        stream = container.add_stream("libx264", rate.limit_denominator(1001), options)
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width = height, width
        # The form that every player knows needs even sides.
        stream.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"

        tick = stream.codec_context.time_base = time_base or 1 / rate.limit_denominator(1001)
        stream.time_base, clock = tick, _Clock(max(1, round(1 / (rate * tick))))

        def append(frames: np.ndarray, ticks: Sequence[int | None] = ()) -> None:
            for pixels, given in itertools.zip_longest(frames, ticks):
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
                frame.pts, frame.time_base = clock.advance(given), tick
                container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())


def write_png(path: Path, pixels: np.ndarray) -> None:
    Image.fromarray(pixels).save(path, compress_level=1)


def write_panels(path: Path, panels: Mapping[str, np.ndarray]) -> None:
    """Write uint8 `(H, W, 3)` pictures side by side, each under its label."""
    height, width, _ = next(iter(panels.values())).shape
    size = max(_SMALLEST_LETTERS, width // _LETTERS_ACROSS)
    font, margin = ImageFont.load_default(size), size // 3
    longest_label = round(max(map(font.getlength, panels))) + 2 * margin
    zoom = -(-longest_label // width)
    strip = size + 2 * margin
    sheet = Image.new("RGB", (len(panels) * width * zoom, strip + height * zoom), "white")
    for k, (label, pixels) in enumerate(panels.items()):
        left = k * width * zoom
        sheet.paste(Image.fromarray(pixels.repeat(zoom, 0).repeat(zoom, 1)), (left, strip))
        ImageDraw.Draw(sheet).text((left + margin, margin // 2), label, "black", font)
    sheet.save(path, compress_level=1)
