"""TIFF stacks, with what ImageJ, OME and GDAL add to them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from PIL import Image, ImageSequence

from ...tensors._stored import boxes, cell_shape
from .._errors import RefusedError, library, require_room
from .contents import Content, Contents, Entry, Request, Writer, each_part
from .npy import reserve
from .packing import Packing, numbers

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_AXES = {"T": "time", "Z": "depth", "C": "channel", "S": "channel", "Y": "y", "X": "x"}
_GEOGRAPHY = (33550, 33922, 34264, 34735, 34736, 34737)
ORIENTATION, _GDAL_METADATA, _GDAL_NODATA = 274, 42112, 42113
_RESOLUTIONS, _FAX = (282, 283), (2, 3, 4)  # tags; and compressions
_ALPHA = (1, 2)  # kinds of extra sample
_CALIBRATION = ("unit", "spacing", "finterval", "fps")  # ImageJ's


class _Alarm(logging.Handler):
    """tifffile logs damage and goes on with the pages that it has."""

    message = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()


@contextmanager
def open_tiff(path: Path, request: Request) -> Iterator[Contents]:
    tifffile, alarm = library("tifffile", path), _Alarm(logging.ERROR)
    logging.getLogger("tifffile").addHandler(alarm)
    try:
        with tifffile.TiffFile(path) as file:
            series, count = file.series, len(file.pages)
            if alarm.message or not series or not count:
                raise EOFError(alarm.message or "it has no pages")
            contents = _contents(tifffile, path, series)
            yield (
                contents
                if request.as_picture or request.as_mask
                else {
                    name: entry._replace(open=partial(_without_alpha, entry.open))
                    for name, entry in contents.items()
                }
            )
    finally:
        logging.getLogger("tifffile").removeHandler(alarm)


def _contents(tifffile: Any, path: Path, series: list[Any]) -> Contents:
    main = [s for s in series if not (s.keyframe.is_reduced or s.keyframe.is_mask)] or series
    masks = [s for s in series if s.keyframe.is_mask and s not in main]

    def entry(parts: list[Any], shape: tuple[int, ...], auxiliary: bool = False) -> Entry:
        return Entry(shape, partial(_read, tifffile, path, parts, shape, masks), auxiliary)

    if len(series) == 1:
        return {"": entry(series, series[0].shape)}
    joined = _joined_shape(main)
    contents = {
        str(k): entry([s], s.shape, bool(joined) or s not in main) for k, s in enumerate(series)
    }
    return {"": entry(main, joined), **contents} if joined else contents


def _joined_shape(series: list[Any]) -> tuple[int, ...] | None:
    """Pages that were appended, one by one or in batches, make a series each time."""
    first = series[0]
    if len(series) == 1:
        return first.shape
    if len({(s.name, s.dtype, s.keyframe.shape) for s in series}) > 1 or first.kind == "ome":
        return None
    if all(len(s.shape) <= len(s.keyframe.shape) + 1 for s in series):
        return (sum(s.size // s.keyframe.size for s in series), *first.keyframe.shape)
    return (len(series), *first.shape) if len({s.shape for s in series}) == 1 else None


def _read(
    tifffile: Any, path: Path, series: list[Any], shape: tuple[int, ...], masks: list[Any]
) -> Content:
    first, page = series[0], series[0].keyframe
    decodable = page.compression in tifffile.TIFF.DECOMPRESSORS
    if not (decodable or (page.compression in _FAX and page.tags.valueof(ORIENTATION, 1) == 1)):
        name = getattr(page.compression, "name", page.compression)
        raise RefusedError(
            f"{path} is compressed with {name}, whose plugin is missing; pip install imagecodecs "
            "has the common ones"
        )
    if first.kind == "ome" and (absent := sum(part is None for part in first.pages)):
        raise RefusedError(
            f"{absent} of the {len(first.pages)} planes of {path} are absent, or in files that are "
            "not beside it; put the files that belong together in one folder"
        )
    if len(series) == 1 and not first.is_multifile and page.is_memmappable and first.dataoffset:
        order = page.parent.byteorder + first.dtype.char
        array: np.ndarray = np.memmap(
            page.parent.filehandle.path, order, "r", first.dataoffset, shape
        )
    else:
        require_room(path, 2 * sum(part.nbytes for part in series))
        arrays = [(s.asarray() if decodable else _fax(path, s)).reshape(-1) for s in series]
        array = (arrays[0] if len(arrays) == 1 else np.concatenate(arrays)).reshape(shape)
    letters = first.axes[-len(shape) :].rjust(len(shape), "I")
    # A series may have been given any shape, but its pages are pictures.
    if shape[-len(page.shape) :] == page.shape:
        letters = letters[: -len(page.shape)] + page.axes
    packing = _declared(page, letters, shape)
    for mask in (m for m in masks if m.shape == (page.imagelength, page.imagewidth)):
        sides = [size if letter in "YX" else 1 for letter, size in zip(letters, shape)]
        packing = packing._replace(absent=(mask.asarray() == 0).reshape(sides))
    return Content(array, packing, [_AXES.get(letter, "page") for letter in letters], page=page)


def _without_alpha(read: Callable[[], Content]) -> Content:
    """What is wholly transparent is missing, as GDAL has it."""
    content = read()
    page, array, packing = content.page, content.array, content.packing
    if not page.extrasamples or page.extrasamples[-1] not in _ALPHA:
        return content
    axis = array.ndim - len(page.axes) + page.axes.index("S")
    bands, alpha = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(-1, None)))
    absent = array[alpha] == 0
    packing = packing._replace(
        scale=packing.scale[bands],
        offset=packing.offset[bands],
        absent=absent if packing.absent is None else absent | packing.absent,
    )
    return content._replace(array=array[bands], packing=packing)


def _fax(path: Path, series: Any) -> np.ndarray:
    """Only recent versions of imagecodecs decode these, and every Pillow does."""
    with Image.open(path) as image:
        pages = ImageSequence.Iterator(image)
        white = np.stack([np.asarray(pages[page.index]) for page in series.pages])
    return white ^ (series.keyframe.photometric == 0)


def _declared(page: Any, letters: str, shape: tuple[int, ...]) -> Packing:
    """GDAL's value for no data, and its scale and offset for each band."""
    fills = tuple(numbers(page.tags.valueof(_GDAL_NODATA, "").strip().replace(",", ".")))
    sides = [size if letter == "S" else 1 for letter, size in zip(letters, shape)]
    found = {"scale": np.ones(sides), "offset": np.zeros(sides)}
    for item in ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA) or "<none/>"):
        if (role := item.get("role", "")) in found:
            found[role].flat[int(item.get("sample", 0))] = float(item.text or "")
    return Packing(fills, scale=found["scale"], offset=found["offset"])


def kept_tags(page: Any, *, stored_values: bool) -> dict[str, Any]:
    """Options for tifffile that keep a page's place on the map, and its resolution.

    An image of `stored_values`, turned upright, also keeps what says how to read them. Other
    arrays keep the page's orientation.
    """
    if page is None:
        return {}
    own = (_GDAL_METADATA, _GDAL_NODATA) if stored_values else (ORIENTATION,)
    tags = [page.tags[code] for code in (*_GEOGRAPHY, *own) if code in page.tags]
    options: dict[str, Any] = {
        "extratags": [
            (
                t.code,
                t.dtype,
                t.count,
                t.value.encode() if isinstance(t.value, str) else t.value,
                True,
            )
            for t in tags
        ]
    }
    options["extratags"] += [] if stored_values else _band_names(page)
    resolution = [page.tags.valueof(code) for code in _RESOLUTIONS]
    if all(fraction and fraction[1] for fraction in resolution):
        turned = stored_values and page.tags.valueof(ORIENTATION, 1) > 4
        options["resolution"] = tuple(resolution[::-1] if turned else resolution)
        options["resolutionunit"] = page.resolutionunit
    return options


def _has_bands_of(page: Any, shape: Sequence[int]) -> bool:
    """Whether a shape ends in the page's, with or without its alpha."""
    without = tuple(size - (axis == "S") for axis, size in zip(page.axes, page.shape))
    return tuple(shape[-3:]) in (page.shape, *[without] * (min(without) > 1))


def _band_names(page: Any) -> list[tuple]:
    """GDAL's tag, without the scales and the statistics of the stored values."""
    items = ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA) or "<none/>")
    items[:] = [item for item in items if item.get("role") == "description"]
    return [(_GDAL_METADATA, "s", 0, ElementTree.tostring(items), True)] if len(items) else []


def create_tiff(path: Path, shape: Sequence[int], dtype: Any, page: Any, **options: Any) -> Any:
    """Make a stack to be filled in place, with the axes of the file that `page` belongs to."""
    tifffile, file = library("tifffile", path), page and page.parent
    options = {"photometric": "minisblack", "metadata": {}, **options}
    if page is not None and len(page.shape) > 2 and _has_bands_of(page, shape):
        options["planarconfig"] = page.planarconfig
    named = file and (file.is_imagej or file.is_ome) and file.series[0].shape == tuple(shape)
    if named:
        options["metadata"] = {"axes": file.series[0].axes}
        plain = "S" not in file.series[0].axes or (np.dtype(dtype).char, shape[-1]) == ("B", 3)
        if file.is_ome:
            options["ome"] = True
        elif plain and np.dtype(dtype).char in "BHhf":
            options["imagej"], stated = True, file.imagej_metadata
            options["metadata"] |= {name: stated[name] for name in _CALIBRATION if name in stated}
    array = tifffile.memmap(path, shape=tuple(shape), dtype=dtype, **options)
    reserve(path)
    return array


def tiff_writer(page: Any) -> Writer:
    library("tifffile", "--format tif")

    def write(path: Path, part: np.ndarray) -> None:
        stack = create_tiff(
            path, part.shape, part.dtype, page, **kept_tags(page, stored_values=False)
        )
        for box in boxes(part.shape, cell_shape(part)):
            stack[box] = part[box]
        stack.flush()

    return each_part([".tif"], write)
