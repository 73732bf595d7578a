"""The kernels of `_image.py`."""

import triton
import triton.language as tl
from torch import Tensor

from .. import _image
from .._registry import triton_version_of
from .launch import Declined, Plan, blocks_of, launch
from .tiles import Matrix, Tile, along, down, load, store, zeros

_LARGEST_WINDOW = 256  # entries; for more, summing each axis apart is the quicker


@triton_version_of(_image.window_sum)
def window_sum(x: Tensor, down: int, across: int) -> Plan[Tensor]:
    if min(down, across) < 0 or (2 * down + 1) * (2 * across + 1) > _LARGEST_WINDOW:
        raise Declined
    height, width = x.shape[-2:]
    planes, blocks = x.reshape(-1, height, width), blocks_of(height, 16) * blocks_of(width, 64)
    out = x.new_empty(planes.shape)
    yield launch(_window_sum, len(planes), blocks, planes, out, down, across)
    return out.view(x.shape)


@triton.jit
def _place(block: Tile, x: Matrix) -> tl.tuple:
    across = (x.columns + 63) // 64
    return down(block // across * 16, 16), along(block % across * 64, 64)


@triton.jit
def _window_sum(block: Tile, x: Matrix, out: Matrix, rows: Tile, columns: Tile) -> None:
    i, j = _place(block, x)
    found = zeros(x, 16, 64)
    for up in range(-rows, rows + 1):
        for left in range(-columns, columns + 1):
            found += load(
                x, tl.where(i < up, x.rows, i - up), tl.where(j < left, x.columns, j - left)
            )
    store(out, i, j, found - load(x, i, j))
