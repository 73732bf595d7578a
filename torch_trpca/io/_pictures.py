"""Reading and writing single images in their own form: grey or colour, depth, and alpha."""

from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import Image, ImageFile, ImageOps

IMAGE_SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}

_TIFF = {".tif", ".tiff"}
_WITH_16_BITS, _WITH_ALPHA = {".png", *_TIFF}, {".png", ".webp", *_TIFF}
# Pillow cuts these to 8 bits, so FFmpeg reads and writes them. They are listed by channels.
_DEEP_FORMATS = {2: "ya16", 3: "rgb48", 4: "rgba64"}


class Picture(NamedTuple):
    """An upright image."""

    colour: np.ndarray  # `(H, W, 1 or 3)`
    alpha: np.ndarray | None  # `(H, W, 1)`
    profile: bytes | None  # ICC


def read_picture(path: Path) -> Picture:
    try:
        with Image.open(path) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise ValueError(f"{path} holds several images; save them as a folder of frames")
            pixels = _deep_pixels(path, image)
            pixels = np.atleast_3d(_pixels(image) if pixels is None else pixels)
            profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
    except (OSError, SyntaxError, Image.DecompressionBombError, av.FFmpegError) as error:
        raise ValueError(f"cannot read {path} ({error}); replace or remove it") from None
    if pixels.shape[2] % 2:
        return Picture(pixels, None, profile)
    return Picture(pixels[..., :-1], pixels[..., -1:], profile)


def _pixels(opened: Image.Image) -> np.ndarray:
    image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):  # converting these to RGB would clip them
        sixteen = ";" in image.mode or opened.format in ("PNG", "PPM")
        return np.asarray(image).astype(np.uint16 if sixteen and image.mode != "F" else np.float32)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.array(image.convert(mode + "A" * image.has_transparency_data))


def _deep_pixels(path: Path, image: ImageFile.ImageFile) -> np.ndarray | None:
    """The pixels of an image with several 16-bit channels, or None for any other."""
    if image.mode not in ("RGB", "RGBA", "LA") or not any(";16" in str(t[3]) for t in image.tile):
        return None
    if image.format not in ("PNG", "TIFF"):
        return None
    with path.open("rb") as file, av.open(file, "r") as container:
        frame = next(container.decode(video=0))
    channels = len(frame.format.components)
    plane = frame.reformat(format=f"{_DEEP_FORMATS[channels]}le").planes[0]
    rows = np.frombuffer(bytes(plane), "<u2").reshape(frame.height, -1)[:, : frame.width * channels]
    planes = []
    for values in np.moveaxis(rows.reshape(frame.height, frame.width, channels), 2, 0):
        single = Image.fromarray(np.ascontiguousarray(values))
        single.info["exif"] = image.getexif().tobytes()
        planes.append(np.asarray(ImageOps.exif_transpose(single)))
    return np.stack(planes, 2)


def check_writable(picture: Picture, path: Path) -> None:
    """Raise if the format that `path` names cannot keep the picture's form."""
    suffixes, form = IMAGE_SUFFIXES, "an image"
    if picture.alpha is not None:
        suffixes, form = _WITH_ALPHA, "an image with alpha"
    if picture.colour.dtype == np.uint16:
        suffixes, form = _WITH_16_BITS, "a 16-bit image"
    if picture.colour.dtype == np.float32:
        suffixes, form = _TIFF, "a 32-bit image"
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"{path.name} cannot hold {form}; end the name in {', '.join(sorted(suffixes))}"
        )


def write_picture(path: Path, picture: Picture) -> None:
    pixels = np.concatenate([part for part in picture[:2] if isinstance(part, np.ndarray)], 2)
    if pixels.dtype == np.uint16 and pixels.shape[2] > 1:
        _write_deep(path, pixels)
        return
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    lossy = path.suffix.lower() in (".jpg", ".jpeg")
    options = {"quality": 95, "subsampling": 0} if lossy else {"lossless": True, "exact": True}
    image.save(path, icc_profile=picture.profile, **options)


def _write_deep(path: Path, pixels: np.ndarray) -> None:
    height, width, channels = pixels.shape
    codec, order = ("tiff", "le") if path.suffix.lower() in _TIFF else ("png", "be")
    frame = av.VideoFrame(width, height, _DEEP_FORMATS[channels] + order)
    rows = np.zeros((height, frame.planes[0].line_size // 2), "<u2" if order == "le" else ">u2")
    rows[:, : width * channels] = pixels.reshape(height, -1)
    frame.planes[0].update(rows.tobytes())
    encoder = av.CodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = width, height, frame.format.name
    path.write_bytes(b"".join(map(bytes, [*encoder.encode(frame), *encoder.encode(None)])))
