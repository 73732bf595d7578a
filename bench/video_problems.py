"""Videos for the benchmarks, made from real clips."""

import itertools

import av
import cv2
import numpy as np

from tests import real_data as real
from torch_trpca.io._readers import open_frames


def full_hd(count):
    """Yield frames of a real clip, enlarged to 1920×1080, with a sensor's noise."""
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 2, (1080 + count, 1920 + count, 3)).round().astype(np.int16)
    source = open_frames(real.DATA / "video" / "one-by-one-person-detection.mp4")
    for frame in itertools.islice(source, count):
        down, across = rng.integers(count, size=2)
        large = cv2.resize(frame, (1920, 1080), interpolation=cv2.INTER_CUBIC)
        grain = noise[down : down + 1080, across : across + 1920]
        yield cv2.add(large, grain, dtype=cv2.CV_8U)


def write_full_hd(path, count):
    """As a camera would: H.264 at 8 Mbit/s, with B-frames and arithmetic coding."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, {"preset": "veryfast", "b": "8M"})
        stream.width, stream.height, stream.pix_fmt = 1920, 1080, "yuv420p"
        for frame in full_hd(count):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())
