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
from .envi import unzipped_name
from .packing import Packing

_GZIP = b"\x1f\x8b"


@contextmanager
def open_nifti(path: Path, _: Request) -> Iterator[Contents]:
    nibabel = library("nibabel", path)
    nibabel.imageglobals.logger.disabled = True  # it prints each oddity of a header that it mends
    with _bytes(path) as file:
        if header := other_of_pair(path, ".hdr"):
            data = other_of_pair(path, ".img") or path.with_suffix(".img")
            image = _pair(nibabel, header, data)
        else:
            second = nibabel.Nifti2Header.may_contain_header(file.read(540))
            file.seek(0)
            image, data = (
                (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file),
                path,
            )
    yield {"": Entry(image.shape, partial(_read, nibabel, image, data))}


def other_of_pair(path: Path, suffix: str) -> Path | None:
    """A pair's header or its data, given either. Each may be compressed."""
    plain = unzipped_name(path)
    if plain.suffix.lower() not in (".hdr", ".img"):
        return None
    ends = (own + end for own in (suffix, suffix.upper()) for end in ("", ".gz"))
    found = [path] if plain.suffix.lower() == suffix else map(plain.with_suffix, ends)
    return next(filter(Path.is_file, found), None)


def _pair(nibabel: Any, header: Path, data: Path) -> Any:
    with _bytes(header) as file:
        start = file.read(540)
    kinds = nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.Spm2AnalyzeImage
    kind = next((own for own in kinds if own.header_class.may_contain_header(start)), kinds[-1])
    files = kind.filespec_to_file_map(header)
    files["header"].filename, files["image"].filename = str(header), str(data)
    return kind.from_file_map(files)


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
