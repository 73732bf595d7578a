"""Videos as other programs write them, and decoding them without our reader."""

import av
import numpy as np

from torch_trpca.datasets import demo_clip

CLIP = demo_clip(24, 48, 64)
FRAMES = CLIP.frames.numpy()


def encode(path, frames=FRAMES, codec="libx264", form="yuv444p", drop=(), **tags):
    """`drop` has the numbers of packets to lose."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, {"qp": "4", "bf": "0"} if "264" in codec else {})
        (stream.height, stream.width), stream.pix_fmt = frames.shape[1:3], form
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        given = {(1, 4): "rgb24", (2, 4): "rgb48le", (2, 3): "gray16le"}[
            frames.itemsize, frames.ndim
        ]
        packets = []
        for k, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), given)
            frame.colorspace = tags.get("colorspace", 2)
            frame = frame.reformat(format=form, dst_color_range=tags.get("color_range"))
            frame.pts = k
            packets += stream.encode(frame)
        container.mux([p for k, p in enumerate(packets + stream.encode()) if k not in drop])
    return path


def decode(path, form="rgb24"):
    """Return the frames, the last one's tags, and the shape of a pixel."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        pixels = np.stack([frame.to_ndarray(format=form) for frame in frames]).astype(int)
        return pixels, frames[-1], container.streams.video[0].sample_aspect_ratio
