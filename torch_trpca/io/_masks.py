"""Mask files, and laying one over an array."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..tensors._stored import boxes, cell_shape
from ._array_files.contents import Content, Request
from ._array_files.packing import as_numpy
from ._arrays import open_array, values_of
from ._errors import require_room
from ._formats import identify
from ._frames.reader import Reader
from ._frames.video import VideoReader
from ._pictures.picture import Picture
from ._readers import open_frames

_SIDES = (("y", "x"), ("line", "sample"))


class MaskFile(NamedTuple):
    """True or white marks the damaged entries, or else the observed ones."""

    path: Path
    marks_damage: bool
    key: str | None = None

    @property
    def request(self) -> Request:
        return Request(self.key, as_mask=True)

    def require_some(self, observed: bool) -> None:
        if not observed:
            wanted = "--observed" if self.marks_damage else "--damaged"
            raise ValueError(
                f"the mask {self.path} leaves nothing observed; if its black and white are the "
                f"other way round, give it as {wanted}"
            )


def observed_entries(mask: MaskFile, content: Content) -> np.ndarray:
    """Flags that broadcast to an array, and are true where it was observed."""
    if (kind := identify(mask.path)).open is None:
        reader = open_frames(mask.path, kind)
        flags = np.stack([white(reader, picture) for picture, _ in reader.pictures()])
        return _aligned(mask, (flags[0] if len(flags) == 1 else flags) ^ mask.marks_damage, content)
    with open_array(mask.path, kind.open, mask.request) as own:
        array = values_of(own)
        if isinstance(array, np.ndarray) and array.dtype == bool and not mask.marks_damage:
            return _aligned(mask, array, content)  # a map stays on disk
        require_room(mask.path, np.prod(array.shape, dtype=float))
        flags = np.empty(array.shape, bool)
        for box in boxes(array.shape, cell_shape(array)):
            flags[box] = strict_flags(mask.path, as_numpy(array[box])) ^ mask.marks_damage
    return _aligned(mask, flags, content)


def strict_flags(path: Path, values: np.ndarray) -> np.ndarray:
    level = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 255
    flags = values != 0
    if (odd := flags & (values != 1) & (values != level)).any():
        raise ValueError(
            f"the mask {path} holds {values[odd][0]}, but must hold only true/false, 1/0 or "
            "white/black; save a comparison, such as mask > 0"
        )
    return flags


def _aligned(mask: MaskFile, flags: np.ndarray, content: Content) -> np.ndarray:
    """Lay the mask along the picture's axes if they are named, else the last, else any that fit."""
    shape, axes = tuple(content.array.shape), tuple(content.axes)
    mask.require_some(bool(flags.any()))
    while flags.ndim > len(shape) and 1 in flags.shape:
        flags = flags.squeeze(flags.shape.index(1))
    spare = len(shape) - flags.ndim
    exact = [k for k in range(spare + 1) if shape[k : k + flags.ndim] == flags.shape]
    named = [k for k in exact if axes[k : k + flags.ndim] in _SIDES]
    last = spare >= 0 and all(m in (1, d) for m, d in zip(flags.shape, shape[spare:]))
    if len(places := named or [spare] * last or exact) != 1:
        raise ValueError(
            f"the mask {mask.path} has shape {flags.shape} and the input {shape}; give it the "
            "input's shape, with 1 for each axis along which it is the same"
        )
    return flags.reshape((1,) * places[0] + flags.shape + (1,) * (spare - places[0]))


def white(reader: Reader, picture: Picture) -> np.ndarray:
    """Transparent counts as black. In a mask of 0 and 1, 1 is white, but not in a lossy video."""
    brightest = picture.colour.max()
    level = 1 if brightest <= 1 else 255 if brightest <= 255 else 65535
    if isinstance(reader, VideoReader):
        level = np.iinfo(picture.colour.dtype).max
    marked = picture.colour.mean(2) > level / 2
    if picture.alpha is not None:
        opaque = 1 if picture.alpha.dtype.kind == "f" else np.iinfo(picture.alpha.dtype).max
        marked &= picture.alpha[..., 0] > opaque / 2
    return marked
