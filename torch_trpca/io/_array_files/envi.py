"""ENVI cubes, as lines, samples and bands whatever their interleave."""

import codecs
import gzip
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import RefusedError, library, require_bytes, require_room
from .contents import Content, Contents, Entry, Request, each_part
from .packing import Packing, numbers

DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".sli", ".hyspex")

_STORED_AXES = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}
_FILL, _GAINS, _OFFSETS = "data ignore value", "data gain values", "data offset values"
_DIVISOR = "reflectance scale factor"
# These describe the stored numbers, and do not hold for the parts.
_DROPPED = (
    _FILL,
    _GAINS,
    _OFFSETS,
    _DIVISOR,
    "file compression",
    "default stretch",
    "z plot range",
)


def unzipped_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def header_of(path: Path) -> Path | None:
    """The header that is this file, or lies beside it."""
    stems = path.name, path.stem, unzipped_name(path).stem
    beside = [path.with_name(stem + end) for stem in stems for end in (".hdr", ".HDR")]
    for candidate in [path, *beside]:
        with suppress(OSError), candidate.open("rb") as file:
            if re.match(rb"\s*ENVI\s", file.read(64).removeprefix(codecs.BOM_UTF8)):
                return candidate
    return None


def _data_of(header: Path) -> Path:
    plain = [*DATA_SUFFIXES, *map(str.upper, DATA_SUFFIXES)]
    suffixes = [*plain, *(f"{suffix}.gz" for suffix in plain)]
    for path in (header.with_name(header.stem + suffix) for suffix in suffixes):
        if path.is_file() and path != header:
            return path
    raise RefusedError(
        f"{header} is an ENVI header, and its data is not beside it; put {header.stem}.img in the "
        "same folder, or give the data file"
    )


@contextmanager
def open_envi(path: Path, _: Request) -> Iterator[Contents]:
    envi, header = library("spectral.io.envi", path), header_of(path)
    if header is None:
        raise ValueError("it has no ENVI header")
    with tempfile.TemporaryDirectory() as folder:
        # The library takes a header to be in this machine's encoding, so it is given ASCII.
        text = header.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
        (copy := Path(folder, "hdr")).write_bytes(
            text.decode("latin-1").encode("ascii", "xmlcharrefreplace")
        )
        fields = envi.read_envi_header(str(copy))
    assumes = "byte order" not in fields and fields.get("data type") != "1"
    fields.setdefault("byte order", "0")
    envi.check_compatibility(fields)
    shape = tuple(int(fields[name]) for name in ("lines", "samples", "bands"))
    data = _data_of(header) if header == path else path
    warnings = [
        f"{header} has no byte order, and is read as little-endian; if the values look wrong, add "
        "'byte order = 1' to it, and else 'byte order = 0'"
    ] * assumes
    yield {"": Entry(shape, lambda: _read(envi, fields, data, shape)._replace(warnings=warnings))}


def _read(envi: Any, fields: dict[str, Any], data: Path, shape: tuple[int, ...]) -> Content:
    form, order = envi.gen_params(fields), _STORED_AXES[fields["interleave"].lower()]
    size = math.prod(shape) * np.dtype(form.dtype).itemsize
    if fields.get("file compression", "0") != "0" or data.suffix.lower() == ".gz":
        require_room(data, 2 * size)
        with gzip.open(data) as file:
            raw: Any = bytearray(file.read(form.offset + size + 1))  # to its end, and its checksum
    else:
        raw = np.memmap(data, mode="r")
    require_bytes(size, len(raw) - form.offset, shape)
    stored = (
        np.asanyarray(raw)[form.offset :][:size].view(form.dtype).reshape([shape[k] for k in order])
    )
    gains, offsets, divisor = (
        np.array(fields.get(name, default), float)
        for name, default in ((_GAINS, 1), (_OFFSETS, 0), (_DIVISOR, 1))
    )
    if {gains.size, offsets.size} - {1, shape[2]}:
        raise ValueError("its gains or offsets are not one for each band")
    divisor = divisor or np.array(1.0)
    fills = tuple(numbers(fields.get(_FILL, ())))

    def write(path: Path, part: np.ndarray) -> None:
        kept = {name: value for name, value in fields.items() if name not in _DROPPED}
        kept |= {"data type": 5 if part.itemsize == 8 else 4, "byte order": 0, "header offset": 0}
        if isinstance(words := kept.get("coordinate system string"), list):  # one text, not a list
            kept["coordinate system string"] = "{" + ",".join(words) + "}"
        envi.write_envi_header(str(path), kept)
        path.write_bytes(re.sub(rb"&#([12]\d\d);", lambda m: bytes([int(m[1])]), path.read_bytes()))
        with path.with_suffix(".img").open("wb") as file:
            for plane in part.transpose(order):
                file.write(np.ascontiguousarray(plane, part.dtype.newbyteorder("<")).data)

    return Content(
        stored.transpose(np.argsort(order)),
        Packing(fills, scale=gains / divisor, offset=offsets / divisor),
        ("line", "sample", "band"),
        each_part([".hdr", ".img"], write),
    )
