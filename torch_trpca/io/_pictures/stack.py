"""An array as a sequence of pictures."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ...tensors._arrays import MOST_CHANNELS
from .._array_files.contents import Content
from .._array_files.packing import as_numpy
from .._array_files.tiff import ORIENTATION, kept_tags
from .._errors import RefusedError
from .picture import Picture, upright

# TIFF's numbers for its colour spaces, its kinds of extra sample and its tags
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_UNNAMED_SAMPLE, _JPEG, _PROFILE = 0, (6, 7), 34675
_FRAME_AXES = ("time", "t", "frame", "band")


class Stack:
    """`order` lists the array's axes as frames, height, width, and channels if it has them."""

    def __init__(self, path: Path, content: Content) -> None:
        self._path, self._array, self._page = path, content.array, content.page
        self.shape = tuple(content.array.shape)
        self.order, self.has_channels = _order(path, self.shape, content)
        self.frame_axes = self.order[: len(self.shape) - 2 - self.has_channels]
        self.frames_shape = tuple(self.shape[axis] for axis in self.frame_axes)
        self.count = math.prod(self.frames_shape)

    def stored(self, index: int, array: Any = None) -> np.ndarray:
        """One frame of the array, or of another of its shape, as `(H, W, C)`."""
        box = [slice(None)] * len(self.shape)
        for axis, k in zip(self.frame_axes, np.unravel_index(index, self.frames_shape)):
            box[axis] = slice(int(k), int(k) + 1)
        block = as_numpy((self._array if array is None else array)[tuple(box)])
        frame = block.transpose(self.order)[(0,) * len(self.frame_axes)]
        return np.atleast_3d(frame).astype(frame.dtype.newbyteorder("="), order="C")

    def turned(self, pixels: np.ndarray) -> np.ndarray:
        if self._page is None:
            return pixels
        return upright(pixels, self._page.tags.valueof(ORIENTATION, 1))

    def picture(self, index: int) -> Picture:
        pixels, page = self.turned(self.stored(index)), self._page
        if page is None:
            return Picture(pixels * np.uint8(255) if pixels.dtype == bool else pixels)
        alpha = None
        extra = list(page.extrasamples) if pixels.shape[2] == page.samplesperpixel else []
        # Beside three colours, many programs leave the alpha channel unnamed.
        if len(extra) == 1 and (extra[0] != _UNNAMED_SAMPLE or page.photometric == _RGB):
            pixels, alpha = pixels[..., :-1], pixels[..., -1:]
        profile = page.tags.valueof(_PROFILE) if page.photometric <= _PALETTE else None
        tags = kept_tags(page, stored_values=True)
        tags |= {"photometric": "minisblack"} if page.photometric <= _GREY else {}
        tags |= {"extrasamples": extra} if alpha is not None and extra != [_UNNAMED_SAMPLE] else {}
        return Picture(self._grey_or_rgb(pixels), alpha, profile, tags)

    def _grey_or_rgb(self, pixels: np.ndarray) -> np.ndarray:
        page, space = self._page, self._page.photometric
        if space == _PALETTE and page.colormap is not None and not page.parent.is_imagej:
            colours = page.colormap.T  # ImageJ's is only how it shows measurements
            colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
            return colours[pixels[..., 0].astype(int)]
        bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
        if bits < 8:
            pixels, bits = (pixels.astype(int) * 255 // (2**bits - 1)).astype(np.uint8), 8
        white = pixels.dtype.type(2**bits - 1) if pixels.dtype.kind == "u" else None
        if space == _WHITE_IS_ZERO and white is not None:
            return white - pixels
        if space == _CMYK and white is not None and pixels.shape[2] == 4:
            light = 1 - pixels / white
            return (light[..., :3] * light[..., 3:] * white).round().astype(pixels.dtype)
        if space == _YCBCR and page.compression in _JPEG and page.planarconfig == 1:
            return pixels  # decoding has converted them
        if space in (_YCBCR, _LAB) and pixels.dtype == np.uint8 and pixels.shape[2] == 3:
            mode, size = "LAB" if space == _LAB else "YCbCr", pixels.shape[1::-1]
            return np.asarray(Image.frombytes(mode, size, pixels.tobytes()).convert("RGB"))
        if space in (_CMYK, _YCBCR, _LAB):
            raise RefusedError(f"{self._path} has {bits}-bit {space.name} colour; save it as RGB")
        return pixels


def _order(path: Path, shape: tuple[int, ...], content: Content) -> tuple[list[int], bool]:
    """Go by the axes' names, and otherwise take the first for time."""
    names = [name.lower() for name in content.axes] or [""] * len(shape)
    axes = list(range(len(shape)))
    short = [axis for axis in axes if shape[axis] <= MOST_CHANNELS]
    if content.page is not None and "y" in names:
        sides = [names.index("y"), names.index("x")]
        channels = [axis for axis in short if names[axis] == "channel"][-1:]
        return [axis for axis in axes if axis not in sides + channels] + sides + channels, bool(
            channels
        )
    frames = [axis for axis in axes if names[axis] in _FRAME_AXES]
    if not frames and len(shape) == 4 and 2 in short and not {0, 1, 3} & {*short}:
        frames = [3]  # as MATLAB keeps a video
    elif not frames and (len(shape) == 4 or (len(shape) == 3 and 2 not in short)):
        frames = [0]
    rest = [axis for axis in axes if axis not in frames]
    channels = [axis for axis in rest if axis in short][-1:] if len(rest) == 3 else []
    sides = [axis for axis in rest if axis not in channels]
    if len(sides) != 2:
        raise ValueError(
            f"{path} has shape {shape}, but frames are T×H×W, or T×H×W×C with at most "
            f"{MOST_CHANNELS} channels; reshape it, or separate it as an array"
        )
    return frames + sides + channels, bool(channels)
