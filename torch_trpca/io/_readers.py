"""Opening any file as frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._array_files.contents import Request
from ._array_files.packing import Packing
from ._arrays import open_array, values_of
from ._errors import blaming
from ._formats import FOLDER, PICTURE, Format, identify
from ._frames.reader import Reader
from ._frames.stills import AnimationReader, FolderReader, StackReader
from ._frames.video import VideoReader
from ._pictures import open_image


def open_frames(path: Path, kind: Format | None = None) -> Reader:
    """A video, an animation, a folder of images or one image."""
    kind = kind or identify(path)
    if kind is not PICTURE:
        return FolderReader(path) if kind is FOLDER else VideoReader(path)
    with blaming(path), open_image(path) as image:
        count, name = getattr(image, "n_frames", 1), image.format
    if count == 1 or name == "MPO":  # a camera's JPEG with its thumbnails
        return FolderReader(path)
    return AnimationReader(path, count) if name == "WEBP" else VideoReader(path)


@contextmanager
def frames_in(path: Path, request: Request, kind: Format | None = None) -> Iterator[Reader]:
    """Those, or an array. A TIFF gives its stored numbers, and any other array its values."""
    kind = kind or identify(path)
    if kind.open is None:
        yield open_frames(path, kind)
        return
    with open_array(path, kind.open, request._replace(as_picture=True)) as content:
        if content.page is None and content.packing.rescales:
            content = content._replace(array=values_of(content), packing=Packing())
        yield StackReader(path, content)
