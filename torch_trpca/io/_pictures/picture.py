"""One image, apart from the file that it came from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Picture(NamedTuple):
    """An upright image."""

    colour: np.ndarray  # `(H, W, C)`
    alpha: np.ndarray | None = None  # `(H, W, 1)`
    profile: bytes | None = None  # ICC
    tags: Mapping[str, Any] | None = None  # a TIFF's, as options for tifffile


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply one of the eight orientations of EXIF and TIFF to `(H, W, …)`."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return pixels[::down, ::across]
