import errno
from fractions import Fraction

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

from tests.cli.running import assert_fails, read, run, snapshot, succeeds
from tests.problems import psnr, salt_and_pepper
from torch_trpca.cli._jobs import restore as restore_job
from torch_trpca.datasets import demo_clip
from torch_trpca.io._pictures import Picture, read_picture, write_picture
from torch_trpca.io._writers import video_writer

SCENE = demo_clip(40, 45, 61).background[:4] / 255
CLEAN = SCENE[0]


def pixels(values, dtype=np.uint8):
    white = 1 if dtype == np.float32 else np.iinfo(dtype).max
    return (values.double().numpy() * white + 0.5 * (white > 1)).astype(dtype)


@pytest.fixture
def noisy(tmp_path):
    Image.fromarray(pixels(salt_and_pepper(CLEAN))).save(tmp_path / "vieille photo é.PNG")
    return tmp_path / "vieille photo é.PNG"


@pytest.mark.parametrize(
    ("channels", "dtype", "alpha", "suffix"),
    [
        (3, np.uint8, False, ".bmp"),
        (1, np.uint8, False, ".png"),
        (1, np.uint8, True, ".png"),
        (3, np.uint8, True, ".webp"),
        (1, np.uint16, False, ".png"),
        (1, np.uint16, True, ".png"),
        (3, np.uint16, False, ".png"),
        (3, np.uint16, False, ".tif"),
        (3, np.uint16, True, ".tif"),
        (1, np.float32, False, ".tif"),
    ],
)
def test_an_image_keeps_its_form(tmp_path, channels, dtype, alpha, suffix):
    clean = CLEAN[..., :channels] * 0.99  # uses the low bits too
    x = pixels(salt_and_pepper(clean), dtype)
    opacity = pixels(torch.linspace(0, 1, 61).expand(45, 61)[..., None], dtype) if alpha else None
    source, output = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    write_picture(source, Picture(x, opacity, None))
    with Image.open(source) as other_reader:  # which keeps the top 8 bits of deep colour
        first = np.atleast_3d(np.asarray(other_reader))[..., 0]
    assert np.array_equal(first, x[..., 0] // 256 if first.dtype < x.dtype else x[..., 0])
    assert run("restore", source, "-o", output).exit_code == 0
    restored = read_picture(output)
    assert (restored.colour.dtype, restored.colour.shape) == (dtype, x.shape)
    assert np.array_equal(restored.alpha, opacity)
    assert (restored.colour == pixels(clean, dtype)).mean() > 0.75
    assert psnr(restored.colour / pixels(torch.ones(1), dtype), clean) > 33


def test_a_photo_comes_out_upright_with_its_colour_profile(tmp_path):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112] = 6
    sideways = Image.fromarray(np.rot90(pixels(CLEAN)))
    sideways.save(tmp_path / "in.jpg", quality=98, subsampling=0, exif=exif, icc_profile=profile)
    assert run("restore", tmp_path / "in.jpg", "-o", tmp_path / "out.jpg").exit_code == 0
    with Image.open(tmp_path / "out.jpg") as restored:
        assert psnr(np.asarray(restored) / 255, CLEAN) > 35
        assert restored.info["icc_profile"] == profile


MASK_FORMS = {
    "grey": lambda marks: Image.fromarray(marks * np.uint8(255)),
    "bilevel": Image.fromarray,
    "zero-one": lambda marks: Image.fromarray(marks.astype(np.uint8)),
    "palette": lambda marks: Image.fromarray(marks * np.uint8(255)).convert("P"),
    "layer": lambda marks: Image.fromarray(
        np.dstack([np.full((*marks.shape, 3), 255, np.uint8), marks * np.uint8(255)])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", MASK_FORMS)
def test_white_marks_the_pixels_to_repair(tmp_path, form):
    marks = np.zeros((45, 61), bool)
    marks[4:9, 10:50] = True
    Image.fromarray(pixels(CLEAN) * ~marks[..., None]).save(tmp_path / "in.png")
    MASK_FORMS[form](marks).save(tmp_path / "mask.png")
    output = tmp_path / "new" / "out.png"
    result = run("restore", tmp_path / "in.png", "-o", output, "--mask", tmp_path / "mask.png")
    assert f"{marks.mean():.2%}" in result.stdout
    restored = read_picture(output).colour
    assert np.array_equal(restored[~marks], pixels(CLEAN)[~marks])
    assert psnr(restored / 255, CLEAN, marks) > 28


def test_the_help_says_what_white_means():
    assert "white marks" in " ".join(run("restore", "--help").stdout.replace("│", "").split())


def test_a_folder_with_a_mask_for_each_frame(tmp_path):
    for folder in ("in", "masks"):
        (tmp_path / folder).mkdir()
    for k, frame in enumerate(pixels(SCENE)):
        marks = np.zeros((45, 61), bool)
        marks[10:30, 12 * k : 12 * k + 10] = True
        Image.fromarray(frame * ~marks[..., None]).save(tmp_path / "in" / f"{8 + k}.png")
        Image.fromarray(marks).save(tmp_path / "masks" / f"m{8 + k}.png")
    command = "restore", tmp_path / "in", "-o", tmp_path / "out", "--mask", tmp_path / "masks"
    assert run(*command).exit_code == 0
    assert psnr(read(tmp_path / "out") / 255, SCENE) > 42
    (tmp_path / "masks" / "m8.png").unlink()
    assert_fails(run(*command, "--force"), "fewer frames")
    (tmp_path / "out" / "notes.txt").touch()
    assert_fails(run(*command, "--force"), "notes.txt, which would be lost")


def test_a_video(tmp_path):
    marks = np.zeros((45, 61), bool)
    marks[:, 30:32] = True
    with video_writer(tmp_path / "in.mp4", 45, 61, Fraction(12), quantiser=0) as write:
        write(pixels(SCENE) * ~marks[..., None])
    Image.fromarray(marks).save(tmp_path / "mask.png")
    command = "restore", tmp_path / "in.mp4", "--mask", tmp_path / "mask.png", "-o"
    assert run(*command, tmp_path / "out.mkv").exit_code == 0
    assert psnr(read(tmp_path / "out.mkv") / 255, SCENE) > 34
    assert_fails(run(*command, tmp_path / "out.png"), "cannot hold a video")


def test_mistakes_get_one_line_and_change_nothing(tmp_path, noisy, monkeypatch):
    output = tmp_path / "out.png"
    output.write_bytes(b"earlier")
    Image.new("L", (9, 9)).save(tmp_path / "small.png")
    Image.new("L", (61, 45), 255).save(tmp_path / "white.png")
    Image.new("RGBA", (9, 9)).save(tmp_path / "alpha.png")
    (tmp_path / "cut.png").write_bytes(noisy.read_bytes()[:900])
    before = snapshot(tmp_path)
    for arguments, message in [
        ((noisy, "-o", output), "--force"),
        ((noisy, "-o", noisy, "--force"), "would replace the input"),
        ((noisy, "-o", tmp_path, "--force"), "is not a file"),
        ((noisy, "-o", tmp_path / "out.txt"), "end the name in"),
        ((tmp_path / "alpha.png", "-o", tmp_path / "out.jpg"), "with alpha"),
        ((tmp_path / "none.png", "-o", output), "does not exist"),
        ((tmp_path / "cut.png", "-o", output, "--force"), "cannot read"),
        ((noisy, "-o", output, "--force", "--mask", tmp_path / "small.png"), "9×9"),
        ((noisy, "-o", output, "--force", "--mask", tmp_path / "white.png"), "--observed"),
        ((noisy, "-o", output, "--force", "--mask", tmp_path / "none.png"), "does not exist"),
    ]:
        assert_fails(run("restore", *arguments), message)

    def full_disk(path, *_):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(restore_job, "write_picture", full_disk)
    assert_fails(run("restore", noisy, "-o", output, "--force"), "No space")
    assert snapshot(tmp_path) == before


STACK = pixels(SCENE[..., 1], np.uint16) // 2
SPECKS = np.where(np.random.default_rng(0).random(STACK.shape) < 0.02, 65535, STACK)


def decibels(found, truth):
    return psnr(found / 32768, torch.tensor(truth / 32768))


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("TYX", {"imagej": True, "truncate": True}),
        ("TCYX", {"imagej": True}),
        ("TZYX", {"ome": True, "compression": "zlib"}),
        ("TYXS", {"photometric": "rgb", "tile": (16, 16)}),
        ("TSYX", {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_a_tiff_stack_keeps_its_axes_and_calibration(tmp_path, axes, options):
    def arranged(frames):
        spread = frames if len(axes) == 3 else np.stack([frames] * 3, 3 if axes[3] == "S" else 1)
        return spread.astype(np.uint16)

    path, output = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(path, arranged(SPECKS), resolution=(4, 4), metadata={"axes": axes}, **options)
    succeeds("restore", path, "-o", output)
    with tifffile.TiffFile(output) as file, tifffile.TiffFile(path) as given:
        assert decibels(file.asarray(), arranged(STACK)) > 35
        assert (file.series[0].dtype, file.pages[0].resolution) == (np.uint16, (4, 4))
        assert file.series[0].axes[1:] == axes[1:]
        assert (file.is_imagej, file.is_ome) == (given.is_imagej, given.is_ome)


def test_an_array_with_gaps(tmp_path):
    np.savez(tmp_path / "in.npz", a=np.where(SPECKS > STACK, np.nan, STACK), b=STACK)
    succeeds("restore", tmp_path / "in.npz", "--key", "a", "-o", tmp_path / "out.npy")
    assert decibels(np.load(tmp_path / "out.npy"), STACK) > 35
    result = run("restore", tmp_path / "in.npz", "--key", "a", "-o", tmp_path / "out.png")
    assert_fails(result, "end the name in .tif, .npy")


def test_wide_integers_keep_their_values(tmp_path):
    image = np.uint32(4_000_000_001) + STACK[0].astype(np.uint32)
    hole = np.zeros(image.shape, bool)
    hole[20:24, 10:30] = True
    tifffile.imwrite(tmp_path / "in.tif", image * ~hole, extratags=[(42113, "s", 0, "0", True)])
    succeeds("restore", tmp_path / "in.tif", "-o", tmp_path / "out.tif")
    found = tifffile.imread(tmp_path / "out.tif")
    assert (found.dtype, (found == image)[~hole].mean() > 0.99) == (np.uint32, True)
    assert decibels(found[hole] - 4e9, STACK[0][hole]) > 28


def test_maps_in_a_folder_keep_their_place_and_lose_their_gaps(tmp_path):
    (tmp_path / "in").mkdir()
    holes = np.zeros(STACK.shape, bool)
    for k, (frame, hole) in enumerate(zip(STACK, holes)):
        hole[10:20, 10 * k : 10 * k + 10] = True
        tags = [(42113, "s", 0, "-9999", True), (33550, "d", 3, (30, 30, k), True)]
        stored = np.where(hole, np.int16(-9999), frame.astype("i2"))
        tifffile.imwrite(tmp_path / "in" / f"{k}.tif", stored, extratags=tags)
    succeeds("restore", tmp_path / "in", "-o", tmp_path / "out")
    with tifffile.TiffFile(tmp_path / "out" / "2.tif") as file:
        assert file.pages[0].tags[33550].value == (30, 30, 2)
        assert decibels(file.asarray()[holes[2]], STACK[2][holes[2]]) > 28
