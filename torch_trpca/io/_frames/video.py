"""Video files, through FFmpeg."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from ..._runtime.exhaustion import is_out_of_memory
from .._pictures.picture import Picture, upright
from .look import Look
from .reader import DEFAULT_RATE, LazyPicture, Reader

_SPARE_FRAMES = 3  # by which a header may overstate the length
# FFmpeg chooses these by a file's name alone, and draws text as a video.
_GUESSES = {"tty", "bin", "xbin", "adf", "idf", "rawvideo"}
_RARE_MATRICES = {  # by their numbers in ITU-T H.273
    **{8: "YCgCo", 10: "BT.2020 with constant luminance", 11: "SMPTE 2085", 14: "ICtCp"},
    **{12: "derived from its primaries", 13: "derived from its primaries, with constant luminance"},
}
_STEADY_SHARE = 0.8  # of the intervals: with fewer alike, the rate varies by design


def _open(path: Path) -> av.container.InputContainer:
    # An absolute path cannot be mistaken for a URL.
    return av.open(str(path.absolute()), "r", metadata_errors="replace")


@contextmanager
def _on_failure(fault: Callable[[av.FFmpegError], ValueError] | None = None) -> Iterator[None]:
    """Blame the file for an error of FFmpeg, or else ignore it, unless memory has run out."""
    try:
        yield
    except av.FFmpegError as error:
        if is_out_of_memory(error):
            raise
        if fault is not None:
            raise fault(error) from None


def is_video(path: Path) -> bool:
    with _on_failure(), _open(path) as container:
        if container.streams.video and container.format.name not in _GUESSES:
            # Raw numbers can pass for a stream until a frame is asked of them.
            frame = next(container.decode(_moving(container)), None)
            return frame is not None
    return False


def _moving(container: av.container.InputContainer) -> av.VideoStream:
    """A cover or a thumbnail may come before the video itself."""
    cover = av.stream.Disposition.attached_pic
    return min(container.streams.video, key=lambda s: s.frames == 1 or cover in s.disposition)


class VideoReader(Reader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._converter = VideoReformatter()  # a frame's own would be set up anew each time
        self._format, self._orientation = "rgb24", 1
        with self._open() as container:
            if not container.streams.video:
                raise ValueError(f"{path} has no video stream; give a video or a folder of frames")
            stream = _moving(container)
            self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_RATE
            self.count = stream.frames or None
            self.time_base = stream.time_base
            self.has_sound = bool(container.streams.audio)
            with _on_failure(), suppress(StopIteration):  # reading the frames will report it
                self._note_form(stream, next(container.decode(stream)))

    def _note_form(self, stream: av.VideoStream, frame: av.VideoFrame) -> None:
        if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
            self._orientation = _orientation(np.frombuffer(bytes(matrix), np.int32))
        form, aspect = frame.format, stream.sample_aspect_ratio or None
        bits = max(component.bits for component in form.components)
        is_yuv = not (form.is_rgb or form.has_palette or len(form.components) < 3)
        if bits > 8:
            self._format = "gray16le" if len(form.components) < 3 else "rgb48le"
        self.look = Look(
            1 / aspect if aspect and self._orientation > 4 else aspect,
            frame.colorspace if is_yuv else None,
            frame.color_primaries,
            frame.color_trc,
            bits,
            65535 if is_yuv and bits > 8 else None,
        )

    def _open(self) -> av.container.InputContainer:
        remedy = "give a video that plays, or a folder of frames"
        with _on_failure(
            lambda error: ValueError(
                f"cannot read {self.path} as a video ({error.strerror}); {remedy}"
            )
        ):
            return _open(self.path)

    def _damaged(self, count: int, reason: object) -> ValueError:
        return ValueError(
            f"{self.path} is truncated or damaged after frame {count} ({reason}); re-encode the "
            "part that plays"
        )

    def _stored_frames(self) -> int:
        count = 0
        with self._open() as container, _on_failure():  # decoding will report it
            for packet in container.demux(_moving(container)):
                count += packet.size > 0
        return count

    def _lazy_pictures(self) -> Iterator[LazyPicture]:
        with self._open() as container:
            stream = _moving(container)
            count, end, times, flawed = 0, 0.0, array("q"), set[int]()
            with _on_failure(lambda error: self._damaged(count, error.strerror)):
                for packet in container.demux(stream):
                    # AVI stores only the order of decoding, and FFmpeg guesses the other.
                    time = packet.dts if container.format.name == "avi" else packet.pts
                    times.extend([] if time is None else [time])
                    flawed |= {count} if packet.is_corrupt else set()
                    for frame in packet.decode():
                        assert isinstance(frame, av.VideoFrame)
                        self._tick, count = frame.pts, count + 1
                        flawed |= {count - 1} if frame.is_corrupt else set()
                        length = float((frame.duration or 0) * (stream.time_base or 0))
                        begins = float(count / self.rate) if frame.pts is None else frame.time
                        end = max(end, begins + length)
                        yield partial(self._picture, frame, count - 1)
            stated = _stated_end(container, stream)
            if count != stream.frames and end + _SPARE_FRAMES / self.rate < 0.99 * stated:
                raise self._damaged(count, f"it ends at {end:.1f} s of {stated:.1f}")
            # In these, a picture may last for any time.
            steady = container.format.name not in ("gif", "apng")
            self.warnings = self._losses(flawed, times if steady else [])

    def _losses(self, flawed: set[int], times: Sequence[int]) -> list[str]:
        signs = [f"frame {min(flawed)} is damaged"] if flawed else []
        steps = np.diff(np.sort(times))
        if len(steps) and (usual := np.median(steps)) > 0:
            lost = np.maximum(0, (steps / usual + 0.25).astype(int) - 1)
            if lost.any() and (abs(steps / usual - 1) < 0.25).mean() >= _STEADY_SHARE:
                signs.append(
                    f"about {lost.sum()} frames are absent, from frame {lost.nonzero()[0][0] + 1}"
                )
        cause = f"{self.path} seems to have lost packets: {' and '.join(signs)}"
        return [f"{cause}. The frames that follow may be smeared; check them"] * bool(signs)

    def _inconvertible(self, frame: av.VideoFrame, error: av.FFmpegError) -> ValueError:
        matrix = _RARE_MATRICES.get(frame.colorspace, f"number {frame.colorspace}")
        return ValueError(
            f"FFmpeg cannot convert {self.path} to RGB ({error.strerror}): it has "
            f"{frame.format.name} pixels and the colour matrix {matrix}; convert it first, as with "
            "ffmpeg -vf zscale=m=709"
        )

    def _picture(self, frame: av.VideoFrame, index: int) -> Picture:
        with _on_failure(partial(self._inconvertible, frame)):
            pixels = self._converter.reformat(frame, format=self._format).to_ndarray()
        pixels = upright(np.atleast_3d(pixels), self._orientation)
        return Picture(self._consistent(pixels, f"frame {index}"))


def _orientation(matrix: np.ndarray) -> int:
    """The number in EXIF of the nearest quarter turn and mirroring to a display matrix."""
    a, b, _, c, d = matrix[:5].tolist()
    if abs(a) >= abs(b):
        return ((1, 2), (4, 3))[d < 0][a < 0]
    return ((5, 6), (8, 7))[b < 0][c < 0]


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
