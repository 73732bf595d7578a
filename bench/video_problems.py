"""Videos for the benchmarks, made from real clips."""

import io
import itertools

import av
import cv2
import numpy as np
import torch
from torch.nn.functional import pad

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


def _compressed(frames, labels):
    """H.264 at a low quality."""
    frames, labels = (x[:, : x.shape[1] // 2 * 2, : x.shape[2] // 2 * 2] for x in (frames, labels))
    file = io.BytesIO()
    with av.open(file, "w", "matroska") as container:
        stream = container.add_stream("libx264", 25, {"preset": "veryfast", "crf": "32"})
        stream.height, stream.width = frames.shape[1:3]
        for frame in frames.contiguous().numpy():
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())
    file.seek(0)
    with av.open(file) as container:
        decoded = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    return torch.from_numpy(np.stack(decoded)), labels


def _flickering(frames, labels):
    """Each frame has its own exposure, and a cheap sensor's noise."""
    rng, out = torch.Generator().manual_seed(0), torch.empty_like(frames)
    for frame, altered in zip(frames, out):
        gain = 0.7 + 0.3 * torch.rand((), generator=rng)
        altered.copy_((frame * gain + 6 * torch.randn(frame.shape, generator=rng)).clamp(0, 255))
    return out, labels


def _busiest_third(frames, labels):
    length = len(frames) // 3
    start = int((labels == 255).sum((1, 2)).unfold(0, length, 1).sum(1).argmax())
    return frames[start : start + length], labels[start : start + length]


def _small(frames, labels):
    """Every other row and column, turned on its side."""
    return tuple(x[:, ::2, ::2].transpose(1, 2).contiguous() for x in (frames, labels))


def _dim(frames, labels):
    """A quarter of the contrast, in a haze."""
    return frames // 4 + 60, labels


def _letterboxed(frames, labels):
    """Between black bars, and played backward."""
    bar = frames.shape[1] // 4
    return pad(frames.flip(0), (0, 0, 0, 0, bar, bar)), pad(labels.flip(0), (0, 0, bar, bar))


ALTERATIONS = {
    "compressed": _compressed,
    "flickering": _flickering,
    "busiest third": _busiest_third,
    "small": _small,
    "dim": _dim,
    "letterboxed": _letterboxed,
}
