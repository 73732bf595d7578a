"""Writing videos and images."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image


@contextmanager
def video_writer(
    path: Path, height: int, width: int, rate: Fraction, *, crf: int = 20, growing: bool = False
) -> Iterator[Callable[[np.ndarray], None]]:
    """Give a function that appends uint8 `(n, H, W, 3)` frames to an H.264 file.

    A lower `crf` loses less. A `growing` file is written in fragments, so that it plays even if
    the process is killed.
    """
    layout = {"movflags": "+hybrid_fragmented", "frag_duration": "1000000"} if growing else {}
    with av.open(str(path.absolute()), "w", container_options=layout) as container:
        options = {"preset": "ultrafast", "crf": str(crf)}
        stream = container.add_stream("libx264", rate.limit_denominator(1001), options)
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width = height, width
        # The form that every player knows needs even sides.
        stream.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"

        def append(frames: np.ndarray) -> None:
            for pixels in frames:
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
                container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())


def write_png(path: Path, pixels: np.ndarray) -> None:
    Image.fromarray(pixels).save(path, compress_level=1)
