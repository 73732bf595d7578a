"""Writing videos and masks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import ColorRange, VideoReformatter

from ._frames.look import BT601, BT709, UNSPECIFIED, Look, is_high_definition

VIDEO_SUFFIXES = (".avi", ".mkv", ".mov", ".mp4")

_WITH_16_BITS = (".avi", ".mkv")
_MOST_H264_BITS = 10
_CONVERTIBLE = {BT709, UNSPECIFIED, 4, 5, BT601, 7, 9}  # the matrices that FFmpeg converts to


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


def bits_kept(path: Path, bits: int) -> int:
    """The depth in which frames of so many bits are written."""
    if bits > _MOST_H264_BITS and path.suffix.lower() in _WITH_16_BITS:
        return 16
    return 8 if bits <= 8 else _MOST_H264_BITS


@contextmanager
def video_writer(
    path: Path,
    height: int,
    width: int,
    rate: Fraction,
    *,
    look: Look = Look(),  # noqa: B008
    grey: bool = False,
    quantiser: int = 20,
    growing: bool = False,
    time_base: Fraction | None = None,
    threads: int = 0,
) -> Iterator[Callable[..., None]]:
    """Give a function that appends uint8 or uint16 `(n, H, W, 1 or 3)` frames to a video.

    It is H.264, or for 16 bits the lossless FFV1, with one channel if it is `grey`. A lower
    `quantiser` loses less; a fixed one encodes twice as fast as a fixed quality does. A `growing`
    file is written in fragments, so that it plays even if the process is killed. With a
    `time_base`, the function also takes each frame's time in it. 0 `threads` means one per core.
    """
    layout = {"movflags": "+hybrid_fragmented", "frag_duration": "1000000"} if growing else {}
    bits, rate = bits_kept(path, look.bits), rate.limit_denominator(1001)
    timed = time_base is not None and path.suffix.lower() != ".avi"  # which has one rate
    with av.open(str(path.absolute()), "w", container_options=layout) as container:
        options = {"preset": "ultrafast", "qp": str(quantiser)}
        stream = container.add_stream(
            *(("ffv1", rate) if bits == 16 else ("libx264", rate, options))
        )
        assert isinstance(stream, av.VideoStream)
        encoder, converter = stream.codec_context, VideoReformatter()
        stream.height, stream.width, encoder.thread_count = height, width, threads
        if bits == 16:
            stream.pix_fmt = "gray16le" if grey else "gbrp16le"
        else:
            # The form that every player knows needs even sides.
            chroma = "yuv444p" if height % 2 or width % 2 else "yuv420p"
            stream.pix_fmt = chroma + "10le" * (bits > 8)
            encoder.colorspace, encoder.color_range = _matrix(look, height, width), ColorRange.MPEG
        encoder.color_primaries, encoder.color_trc = look.primaries, look.transfer
        if look.aspect:
            encoder.sample_aspect_ratio = look.aspect
        tick = encoder.time_base = time_base if timed and time_base else 1 / rate
        stream.time_base, clock = tick, _Clock(max(1, round(1 / (rate * tick))))

        def append(frames: np.ndarray, ticks: Sequence[int | None] = ()) -> None:
            deep, coloured = frames.dtype == np.uint16, frames.shape[3] == 3
            form = (("gray", "rgb24"), ("gray16le", "rgb48le"))[deep][coloured]
            for pixels, given in itertools.zip_longest(frames, ticks if timed else ()):
                pixels = np.ascontiguousarray(pixels if coloured else pixels[..., 0])
                frame = av.VideoFrame.from_numpy_buffer(pixels, form)
                frame.colorspace = encoder.colorspace  # conversion takes it for the target's
                frame = converter.reformat(
                    frame,
                    format=stream.pix_fmt,
                    dst_color_range=encoder.color_range,
                    threads=threads,
                )
                frame.pts, frame.time_base = clock.advance(given), tick
                container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())


def _matrix(look: Look, height: int, width: int) -> int:
    """The input's own. Players differ over high definition without a tag, so that stays without."""
    large = is_high_definition(height, width)
    if look.matrix not in _CONVERTIBLE:
        return BT709 if large else BT601
    assert look.matrix is not None
    return BT601 if look.matrix == UNSPECIFIED and not large else look.matrix


def write_mask(path: Path, mask: np.ndarray) -> None:
    """Write bool `(H, W)` as a PNG of 0 and 255. Pillow would try every filter on every row."""
    encoder = av.CodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    (encoder.height, encoder.width), encoder.pix_fmt, encoder.thread_count = mask.shape, "gray", 1
    encoder.options = {"compression_level": "1", "pred": "none"}
    frame = av.VideoFrame.from_numpy_buffer(mask.view(np.uint8) * np.uint8(255), "gray")
    path.write_bytes(b"".join(map(bytes, encoder.encode(frame) + encoder.encode())))
