"""Writing videos and images."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image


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
        stream.time_base, usual, first, last = tick, max(1, round(1 / (rate * tick))), None, None

        def append(frames: np.ndarray, ticks: Sequence[int | None] = ()) -> None:
            nonlocal first, last
            for pixels, given in itertools.zip_longest(frames, ticks):
                first = (given or 0) if first is None else first
                following = 0 if last is None else last + usual
                last = (
                    following
                    if given is None or (last is not None and given - first <= last)
                    else given - first
                )
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
                frame.pts, frame.time_base = last, tick
                container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())


def write_png(path: Path, pixels: np.ndarray) -> None:
    Image.fromarray(pixels).save(path, compress_level=1)
