"""How a video is meant to be shown, which its outputs keep."""

from fractions import Fraction
from typing import NamedTuple

UNSPECIFIED, BT709, BT601 = 2, 1, 6  # FFmpeg's numbers for matrices, primaries and transfer curves


class Look(NamedTuple):
    aspect: Fraction | None = None  # a pixel's width over its height
    matrix: int | None = None  # None for frames that were never in YUV
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    bits: int = 8
    white: int | None = None  # with black at 0, if the format fixes them


def is_high_definition(height: int, width: int) -> bool:
    """Players take such a video for BT.709 if it has no tag, and any other for BT.601."""
    return width >= 1280 or height > 576
