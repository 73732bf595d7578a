"""MRC maps and stacks, with sections on the first axis."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from .._errors import library, require_bytes, require_room
from .contents import Content, Contents, Entry, Request

# IMOD signs its headers at this place, and says in the next word whether its bytes are signed.
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


@contextmanager
def open_mrc(path: Path, _: Request) -> Iterator[Contents]:
    mrcfile = library("mrcfile", path)
    # Older programs leave out the marks that a strict reading asks for.
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        header, compressed = file.header, type(file).__name__ != "MrcFile"
    shape = mrcfile.utils.data_shape_from_header(header)
    size = math.prod(shape) * mrcfile.utils.data_dtype_from_header(header).itemsize

    def read() -> Content:
        if compressed:
            require_room(path, 2 * size)
        else:
            require_bytes(size, path.stat().st_size - header.nbytes - int(header.nsymbt), shape)
        opener = mrcfile.open if compressed else mrcfile.mmap
        array = stack.enter_context(opener(path, permissive=True)).data
        if array is None:
            raise EOFError("it ends before its data does")
        stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
        unsigned = array.dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1
        return Content(array.view(np.uint8) if unsigned else array)

    with ExitStack() as stack:
        yield {"": Entry(shape, read)}
