"""NIfTI 1 and 2, as one file or a pair, and Analyze."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import library, require_bytes, require_room
from .contents import Content, Contents, Entry, Request, each_part
from .packing import Packing

_GZIP = b"\x1f\x8b"


@contextmanager
def open_nifti(path: Path, _: Request) -> Iterator[Contents]:
    nibabel = library("nibabel", path)
    nibabel.imageglobals.logger.disabled = True  # it prints each oddity of a header that it mends
    with _bytes(path) as file:
        if path.name.lower().removesuffix(".gz").endswith((".hdr", ".img")):
            image = nibabel.load(path)
            data = Path(image.file_map["image"].filename)
        else:
            second = nibabel.Nifti2Header.may_contain_header(file.read(540))
            file.seek(0)
            image, data = (
                (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file),
                path,
            )
    yield {"": Entry(image.shape, partial(_read, nibabel, image, data))}


def _is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _bytes(path: Path) -> Any:
    return gzip.open(path) if _is_compressed(path) else path.open("rb")


def _read(nibabel: Any, image: Any, data: Path) -> Content:
    stored, compressed = image.dataobj, _is_compressed(data)
    size = math.prod(stored.shape) * stored.dtype.itemsize
    if compressed:
        require_room(data, 2 * size)
    else:
        require_bytes(size, data.stat().st_size - stored.offset, stored.shape)
    with _bytes(data) as file:
        read = nibabel.volumeutils.array_from_file
        array = read(stored.shape, stored.dtype, file, stored.offset, mmap=not compressed and "r")
        file.read(1)  # gzip looks at its checksum only at the end

    def write(path: Path, part: np.ndarray) -> None:
        second = isinstance(image.header, nibabel.Nifti2Header)
        made = (nibabel.Nifti2Image if second else nibabel.Nifti1Image)(
            part, image.affine, image.header
        )
        made.set_data_dtype(part.dtype)
        made.header["cal_min"] = made.header["cal_max"] = 0  # the input's range for display
        made.to_filename(path)

    packing = Packing(scale=float(stored.slope), offset=float(stored.inter))
    axes = ("i", "j", "k", "time", "u", "v", "w")[: array.ndim]
    return Content(array, packing, axes, each_part([".nii" + ".gz" * compressed], write))
