"""Reading and writing single images in their own form: grey or colour, depth, and alpha."""

import warnings
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image, ImageFile, ImageOps

from ..._runtime.exhaustion import is_out_of_memory
from .._array_files import tiff
from .._array_files.contents import Request
from .._arrays import open_array
from .._errors import library, require_room
from .picture import Picture, upright
from .stack import Stack

_JPEG, _PNM, _TIFF = {".jfif", ".jpeg", ".jpg"}, {".pgm", ".pnm", ".ppm"}, set(tiff.SUFFIXES)
IMAGE_SUFFIXES = {".bmp", ".png", ".webp", *_JPEG, *_PNM, *_TIFF}

# Pillow cuts these to 8 bits, so FFmpeg reads and writes them. They are listed by channels.
_DEEP_FORMATS = {1: "gray16", 2: "ya16", 3: "rgb48", 4: "rgba64"}


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in tiff.SIGNATURES


def declared_fills(path: Path) -> tuple[Any, ...]:
    if not _is_tiff(path):
        return ()
    with open_array(path, tiff.open_tiff, Request(as_picture=True)) as content:
        return content.packing.fills


def read_picture(path: Path) -> Picture:
    if _is_tiff(path):
        with open_array(path, tiff.open_tiff, Request(as_picture=True)) as content:
            if (stack := Stack(path, content)).count > 1:
                raise ValueError(_several(path))
            return stack.picture(0)
    try:
        with open_image(path) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise ValueError(_several(path))
            pixels = _deep_pixels(path, image)
            pixels = np.atleast_3d(pixels_of(image) if pixels is None else pixels)
            profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
    except (OSError, SyntaxError, Image.DecompressionBombError, av.FFmpegError) as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(f"cannot read {path} ({error}); replace or remove it") from None
    if pixels.shape[2] % 2:
        return Picture(pixels, None, profile)
    return Picture(pixels[..., :-1], pixels[..., -1:], profile)


def _several(path: Path) -> str:
    return f"{path} holds several images; give it as the input itself, not in a folder"


def open_image(path: Path) -> ImageFile.ImageFile:
    with warnings.catch_warnings(action="ignore"):  # of its size, which is checked here
        image = Image.open(path)
    try:
        require_room(path, 12 * image.width * image.height)
    except MemoryError:
        image.close()
        raise
    return image


def pixels_of(opened: Image.Image) -> np.ndarray:
    image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):  # converting these to RGB would clip them
        return np.asarray(image).astype(np.float32 if image.mode == "F" else np.uint16)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.array(image.convert(mode + "A" * image.has_transparency_data))


def _deep_pixels(path: Path, image: ImageFile.ImageFile) -> np.ndarray | None:
    """The pixels of an image with several 16-bit channels, or None for any other."""
    if image.mode not in ("RGB", "RGBA", "LA") or image.format not in ("PNG", "PPM"):
        return None
    form: Any = image.tile[0][3]
    largest = form[-1] if image.format == "PPM" and isinstance(form, tuple) else 0
    if ";16" not in str(form) and largest <= 255:
        return None
    with path.open("rb") as file, av.open(file, "r", f"{image.format.lower()}_pipe") as container:
        frame = next(container.decode(video=0))
    channels = len(frame.format.components)
    plane = frame.reformat(format=f"{_DEEP_FORMATS[channels]}le").planes[0]
    rows = np.frombuffer(bytes(plane), "<u2").reshape(frame.height, -1)[:, : frame.width * channels]
    pixels = rows.reshape(frame.height, frame.width, channels)
    return upright(pixels, image.getexif().get(tiff.ORIENTATION, 1)).copy()


def check_writable(picture: Picture, path: Path) -> None:
    """Raise if the format that `path` names cannot keep the picture's form."""
    colour, suffixes, form = picture.colour, IMAGE_SUFFIXES, "an image"
    if colour.dtype != np.uint8:
        suffixes = {".png", *_PNM, *_TIFF} if colour.dtype == np.uint16 else _TIFF
        form = f"a {8 * colour.itemsize}-bit image"
    if picture.alpha is not None:
        suffixes, form = suffixes & {".png", ".webp", *_TIFF}, f"{form} with alpha"
    if colour.shape[2] not in (1, 3):
        suffixes, form = _TIFF, f"{colour.shape[2]} channels"
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"{path.name} cannot hold {form}; end the name in {', '.join(sorted(suffixes))}"
        )


def joined(picture: Picture) -> np.ndarray:
    return np.concatenate([part for part in picture[:2] if isinstance(part, np.ndarray)], 2)


def tiff_form(picture: Picture) -> dict[str, Any]:
    """Options for tifffile."""
    return {
        "photometric": "rgb" if picture.colour.shape[2] == 3 else "minisblack",
        "iccprofile": picture.profile,
        "extrasamples": None if picture.alpha is None else ["unassalpha"],
        **(picture.tags or {}),
    }


def write_picture(path: Path, picture: Picture) -> None:
    pixels, suffix = joined(picture), path.suffix.lower()
    single = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    if suffix in _TIFF:
        layout = {"planarconfig": "contig"} if single.ndim == 3 else {}
        tifffile = library("tifffile", path)
        tifffile.imwrite(path, single, metadata=None, **layout, **tiff_form(picture))
    elif pixels.dtype == np.uint16 and (single.ndim == 3 or suffix in _PNM):
        _write_deep(path, pixels)
    else:
        lossy = suffix in _JPEG
        options = {"quality": 95, "subsampling": 0} if lossy else {"lossless": True, "exact": True}
        Image.fromarray(single).save(path, icc_profile=picture.profile, **options)


def _write_deep(path: Path, pixels: np.ndarray) -> None:
    height, width, channels = pixels.shape
    codec = "png" if path.suffix.lower() == ".png" else "ppm" if channels == 3 else "pgm"
    frame = av.VideoFrame(width, height, f"{_DEEP_FORMATS[channels]}be")
    rows = np.zeros((height, frame.planes[0].line_size // 2), ">u2")
    rows[:, : width * channels] = pixels.reshape(height, -1)
    frame.planes[0].update(rows.tobytes())
    encoder = av.CodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = width, height, frame.format.name
    path.write_bytes(b"".join(map(bytes, [*encoder.encode(frame), *encoder.encode(None)])))
