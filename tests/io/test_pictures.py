"""Images in every layout, against tifffile's arrays and Pillow's idea of how they look."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from tests.io.reading import pictures
from torch_trpca.io._pictures import read_picture, write_picture

RNG = np.random.default_rng(0)
DEEP = RNG.integers(0, 65536, (20, 36, 3), np.uint16)
RGB = (DEEP >> 8).astype(np.uint8)
LAYOUTS = {
    "strips": {"rowsperstrip": 3},
    "tiles": {"tile": (16, 16)},
    "planar": {"planarconfig": "separate"},
    "planar tiles": {"planarconfig": "separate", "tile": (16, 16), "compression": "lzw"},
    "big": {"bigtiff": True, "byteorder": ">"},
    "predicted": {"compression": "zlib", "predictor": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f4", "f8"])
@pytest.mark.parametrize("channels", [3, 4])
def test_tiff_layouts(tmp_path, layout, dtype, channels):
    pixels = (DEEP.astype(int) * 65535).astype(dtype)[..., [0, 1, 2, 0][:channels]]
    stored = pixels.transpose(2, 0, 1) if "planar" in layout else pixels
    tifffile.imwrite(tmp_path / "x.tif", stored, photometric="rgb", **LAYOUTS[layout])
    picture = read_picture(tmp_path / "x.tif")
    assert picture.colour.dtype == dtype
    assert_array_equal(picture.colour, pixels[..., :3])
    assert (picture.alpha is None) == (channels == 3)
    write_picture(tmp_path / "y.tif", picture)
    assert_array_equal(tifffile.imread(tmp_path / "y.tif"), pixels, strict=True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_tiff_orientations(tmp_path, orientation):
    image = Image.fromarray(RGB)
    image.getexif()[274] = orientation
    tag = (274, "H", 1, orientation, True)
    tifffile.imwrite(tmp_path / "x.tif", np.stack([DEEP] * 2), extratags=[tag])
    for picture in pictures(tmp_path / "x.tif"):
        assert_array_equal(picture.colour >> 8, np.asarray(ImageOps.exif_transpose(image)))


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in ("1", "P", "CMYK", "YCbCr", "LAB", "LA")),
        ("1", {"compression": "group4"}),
        ("YCbCr", {"compression": "jpeg"}),
    ],
)
def test_tiff_colour_spaces(tmp_path, mode, options):
    smooth = Image.fromarray(RGB[:3, :4]).resize((36, 20), Image.Resampling.BILINEAR)
    (image := smooth.convert(mode)).save(tmp_path / "x.tif", **options)
    found = np.broadcast_to(read_picture(tmp_path / "x.tif").colour, RGB.shape)
    with Image.open(tmp_path / "x.tif") as decoded:
        shown = decoded if options else image  # Pillow cannot read its own plain YCbCr
        assert_allclose(found, np.asarray(shown.convert("RGB")), atol=1)


def test_tiff_in_which_zero_is_white(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", DEEP[..., 0], photometric="miniswhite")
    assert_array_equal(read_picture(tmp_path / "x.tif").colour, 65535 - DEEP[..., :1])


@pytest.mark.parametrize(("magic", "channels"), [(b"P5", 1), (b"P6", 3)])
@pytest.mark.parametrize("largest", [4095, 65535])
def test_ppm_keeps_its_depth(tmp_path, magic, channels, largest):
    stored = DEEP[..., :channels].astype(int) % (largest + 1)
    header = b"%s\n# made by a scanner\n36 20\n%d\n" % (magic, largest)
    (tmp_path / "x.ppm").write_bytes(header + stored.astype(">u2").tobytes())
    picture = read_picture(tmp_path / "x.ppm")
    assert_allclose(picture.colour, stored * 65535 / largest, atol=1)
    write_picture(tmp_path / "y.ppm", picture)
    assert (tmp_path / "y.ppm").read_bytes().endswith(picture.colour.astype(">u2").tobytes())


@pytest.mark.parametrize("name", ["x.jfif", "x.jpe", "x", "x.tif", "x.npy"])
def test_an_image_is_known_by_its_content(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name, "JPEG")
    (picture,) = pictures(tmp_path / name)
    with Image.open(tmp_path / name) as image:
        assert_array_equal(picture.colour, np.asarray(image))


@pytest.mark.parametrize(
    ("shape", "order"),
    [
        ((6, 8, 9), (0, 1, 2)),
        ((6, 8, 9, 3), (0, 1, 2, 3)),
        ((6, 3, 8, 9), (0, 2, 3, 1)),
        ((8, 9, 3, 6), (3, 0, 1, 2)),
    ],
)
def test_an_array_as_frames(tmp_path, shape, order):
    np.save(tmp_path / "x.npy", array := RNG.random(shape).astype(">f4"))
    found = np.stack([picture.colour for picture in pictures(tmp_path / "x.npy")])
    assert_array_equal(found.squeeze(), array.transpose(order))
