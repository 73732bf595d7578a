"""Writing videos and images."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

_WIDEST_PANEL = 1280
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
    quantiser: int = 20,
    growing: bool = False,
    time_base: Fraction | None = None,
    threads: int = 0,
) -> Iterator[Callable[..., None]]:
    """Give a function that appends uint8 `(n, H, W, 3)` frames to an H.264 file.

    A lower `quantiser` loses less; a fixed one encodes twice as fast as a fixed quality does. A
    `growing` file is written in fragments, so that it plays even if the process is killed. With a
    `time_base`, the function also takes each frame's time in it. 0 `threads` means one per core.
    """
    layout = {"movflags": "+hybrid_fragmented", "frag_duration": "1000000"} if growing else {}
    with av.open(str(path.absolute()), "w", container_options=layout) as container:
        options = {"preset": "ultrafast", "qp": str(quantiser)}
        stream = container.add_stream("libx264", rate.limit_denominator(1001), options)
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width, stream.codec_context.thread_count = height, width, threads
        # The form that every player knows needs even sides.
        stream.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"

        tick = stream.codec_context.time_base = time_base or 1 / rate.limit_denominator(1001)
        stream.time_base, clock = tick, _Clock(max(1, round(1 / (rate * tick))))

        def append(frames: np.ndarray, ticks: Sequence[int | None] = ()) -> None:
            for pixels, given in itertools.zip_longest(frames, ticks):
                frame = av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(pixels), "rgb24")
                frame.pts, frame.time_base = clock.advance(given), tick
                container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())


def write_png(path: Path, pixels: np.ndarray) -> None:
    Image.fromarray(pixels).save(path, compress_level=1)


def write_mask(path: Path, mask: np.ndarray) -> None:
    """Write bool `(H, W)` as a PNG of 0 and 255. Pillow would try every filter on every row."""
    encoder = av.CodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    (encoder.height, encoder.width), encoder.pix_fmt, encoder.thread_count = mask.shape, "gray", 1
    encoder.options = {"compression_level": "1", "pred": "none"}
    frame = av.VideoFrame.from_numpy_buffer(mask.view(np.uint8) * np.uint8(255), "gray")
    path.write_bytes(b"".join(map(bytes, encoder.encode(frame) + encoder.encode())))


def write_panels(path: Path, panels: Mapping[str, np.ndarray]) -> None:
    """Write uint8 `(H, W, 3)` pictures side by side, each under its label."""
    images = [Image.fromarray(pixels) for pixels in panels.values()]
    images = [image.reduce(-(-image.width // _WIDEST_PANEL)) for image in images]
    size = max(_SMALLEST_LETTERS, images[0].width // _LETTERS_ACROSS)
    font, margin = ImageFont.load_default(size), size // 3
    longest_label = round(max(map(font.getlength, panels))) + 2 * margin
    width, height = (side * -(-longest_label // images[0].width) for side in images[0].size)
    strip = size + 2 * margin
    sheet = Image.new("RGB", (len(panels) * width, strip + height), "white")
    for k, (label, image) in enumerate(zip(panels, images)):
        sheet.paste(image.resize((width, height), Image.Resampling.NEAREST), (k * width, strip))
        ImageDraw.Draw(sheet).text((k * width + margin, margin // 2), label, "black", font)
    sheet.save(path, compress_level=1)
