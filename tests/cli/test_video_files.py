"""Video keeps its depth and its look, and arrays can be video."""

import csv
import struct
from fractions import Fraction

import av
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image, features

from tests.cli.running import assert_fails, read, report_in, run, succeeds
from tests.cli.videos import CLIP, FRAMES, decode, encode
from tests.real_data import f_measure
from torch_trpca.io._readers import open_frames

THERMAL = (FRAMES[..., 2] // 2).astype(np.uint16) + 30000  # within one step of 8 bits


def score(folder, where=...):
    return f_measure((read(folder / "masks")[..., 0] == 255)[where], CLIP.mask[where] * 255)


def listing(folder):
    with (folder / "frames.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def with_display_matrix(path, a, b, c, d):
    data = bytearray(path.read_bytes())
    place = data.index(b"tkhd") + 44
    data[place : place + 20] = struct.pack(">5i", *(k << 16 for k in (a, b, 0, c, d)))
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_rotation_and_mirroring_are_applied(tmp_path, turns, mirrored):
    # A player shows the stored point (x, y) at (x, y) @ matrix, with y pointing down.
    matrix = np.linalg.matrix_power([[0, -1], [1, 0]], turns) @ [[-1 if mirrored else 1, 0], [0, 1]]
    path = encode(tmp_path / "v.mov", FRAMES[:2], sample_aspect_ratio=Fraction(2))
    reader = open_frames(with_display_matrix(path, *matrix.ravel().tolist()))
    expected = np.rot90(FRAMES[:2], turns, (1, 2))[:, :, :: -1 if mirrored else 1]
    assert np.abs(np.stack(list(reader)).astype(int) - expected).mean() < 2
    assert reader.look.aspect == (Fraction(1, 2) if turns % 2 else 2)


def test_sixteen_bits_are_kept(tmp_path):
    path = encode(tmp_path / "v.mkv", THERMAL, "ffv1", "gray16le")
    assert_array_equal(np.stack(list(open_frames(path)))[..., 0], THERMAL)
    np.save(tmp_path / "v.npy", THERMAL)
    for source in (path, tmp_path / "v.npy"):
        succeeds("separate", source, "--video", "-o", tmp_path / source.suffix[1:])
    assert 0.01 < report_in(tmp_path / "mkv")["foreground_share"] < 0.2
    assert torch.equal(read(tmp_path / "mkv" / "masks"), read(tmp_path / "npy" / "masks"))


@pytest.mark.parametrize("coloured", [False, True])
def test_restore_keeps_sixteen_bits_or_says_so(tmp_path, coloured):
    ramp = 30000 + np.arange(4 * 48 * 64 * 3).reshape(4, 48, 64, 3) // 7
    frames, form = (ramp, "rgb48le") if coloured else (ramp[..., 0], "gray16le")
    path = encode(tmp_path / "v.mkv", frames.astype("u2"), "ffv1", form)
    assert succeeds("restore", path, "-o", tmp_path / "out.mkv").stderr == ""
    assert_array_equal(decode(tmp_path / "out.mkv", form)[0], frames)
    assert (
        "10 of the input's 16 bits" in succeeds("restore", path, "-o", tmp_path / "out.mp4").stderr
    )
    assert np.abs(decode(tmp_path / "out.mp4", form)[0] - frames).mean() < 256  # a step of 8 bits


def test_ten_bit_colour_keeps_its_brightness(tmp_path):
    dim = FRAMES // 3 + 80
    path = encode(tmp_path / "v.mp4", dim.astype("u2") * 257, form="yuv444p10le")
    succeeds("separate", path, "-o", tmp_path / "out")
    expected = CLIP.background.numpy() / 3 + 80
    assert np.abs(decode(tmp_path / "out" / "background.mp4")[0] - expected).mean() < 3


COLOURS = np.broadcast_to(
    np.uint8([[200, 30, 30], [30, 200, 30], [30, 30, 200], [30, 200, 200]]).repeat(320, 0),
    (3, 16, 1280, 3),
)
TAGS = {
    "709": ({"colorspace": 1, "color_primaries": 1, "color_trc": 1}, 1),
    "601": ({"colorspace": 6}, 6),
    "2020": ({"colorspace": 9, "color_primaries": 9, "color_trc": 18}, 9),
    "full range": ({"colorspace": 1, "color_range": 2}, 1),
    "rgb": ({"codec": "libx264rgb", "form": "rgb24"}, 1),
    "untagged": ({}, 2),
}


@pytest.mark.parametrize("name", TAGS)
def test_colours_and_the_shape_of_pixels_are_kept(tmp_path, name):
    tags, matrix = TAGS[name]
    path = encode(tmp_path / "v.mp4", COLOURS, sample_aspect_ratio=Fraction(4, 3), **tags)
    succeeds("separate", path, "-o", tmp_path)
    succeeds("restore", path, "-o", tmp_path / "out.mkv")
    for output in ("background.mp4", "out.mkv"):
        pixels, frame, aspect = decode(tmp_path / output)
        assert np.abs(pixels - COLOURS)[:, :, 160::320].max() <= 4  # another matrix is off by 15
        assert (frame.colorspace, aspect) == (matrix, Fraction(4, 3))
        assert frame.color_primaries == tags.get("color_primaries", 2)
        assert frame.color_trc == tags.get("color_trc", 2)


@pytest.mark.parametrize("suffix", [".avi", ".mkv", ".mov", ".mp4"])
def test_we_read_the_videos_that_we_write(tmp_path, suffix):
    path = encode(tmp_path / "v.mp4", FRAMES[:6], form="yuv420p")
    succeeds("restore", path, "-o", tmp_path / f"out{suffix}")
    reader = open_frames(tmp_path / f"out{suffix}")
    assert np.abs(np.stack(list(reader)).astype(int) - decode(path)[0]).mean() < 4
    assert (reader.rate, reader.warnings) == (25, [])


@pytest.mark.parametrize("name", ["v.ts", "v.mkv", "v.mp4", "v.avi"])
def test_lost_packets_draw_a_warning(tmp_path, name):
    assert succeeds("separate", encode(tmp_path / name), "-o", tmp_path / "a").stderr == ""
    result = succeeds("separate", encode(tmp_path / name, drop=(9, 10)), "-o", tmp_path / "b")
    assert "lost packets" in result.stderr
    assert "2 frames are absent, from frame 9" in report_in(tmp_path / "b")["warnings"][-1]


def test_a_gap_within_a_frame_draws_a_warning(tmp_path):
    data = encode(tmp_path / "v.ts").read_bytes()
    packets = [data[k : k + 188] for k in range(0, len(data), 188)]
    inner = [k for k, packet in enumerate(packets) if packet[1:3] == b"\1\0"]  # they start no frame
    del packets[inner[len(inner) // 2]]
    (tmp_path / "v.ts").write_bytes(b"".join(packets))
    assert "is damaged" in succeeds("separate", tmp_path / "v.ts", "-o", tmp_path / "out").stderr


@pytest.mark.parametrize("name", ["v.webp", "v.png", "v.gif", "v.avif"])
def test_animations(tmp_path, name):
    if name == "v.avif" and "avif" not in features.get_supported():
        pytest.skip("this Pillow cannot write AVIF")
    first, *others = map(Image.fromarray, FRAMES)
    options = {"duration": 50, "lossless": True, "quality": 100}
    first.save(tmp_path / name, save_all=True, append_images=others, **options)
    succeeds("separate", tmp_path / name, "-o", tmp_path / "out")
    assert score(tmp_path / "out") > 0.8
    seconds = [float(row["seconds"]) for row in listing(tmp_path / "out")]
    assert seconds == pytest.approx(np.arange(24) / 20)


def test_a_video_with_a_legacy_title_and_any_name(tmp_path):
    with av.open(str(path := tmp_path / "v.avi"), "w") as container:
        container.metadata["title"] = "cafX"
        stream = container.add_stream("mpeg4", 25, height=48, width=64)
        for pixels in [*map(av.VideoFrame.from_ndarray, FRAMES), None]:
            container.mux(stream.encode(pixels))
    for name in ("v.avi", "recording", "v.dat", "v.npy"):
        (tmp_path / name).write_bytes(path.read_bytes().replace(b"cafX", b"caf\xe9"))
        assert len(read(tmp_path / name)) == 24


def test_masks_name_their_frames_and_a_rerun_skips_its_preview(tmp_path):
    names = [f"={k / 4:g}s.png" for k in range(24)]
    for name, frame in zip(names, FRAMES):
        Image.fromarray(frame).save(tmp_path / name)
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks" / "mine.png").write_text("mine")
    for _ in range(2):
        assert succeeds("separate", tmp_path, "-o", tmp_path, "--force").stderr == ""
        rows = listing(tmp_path)
        assert [row["source"] for row in rows] == [f"'{name}" for name in names]
    masks = torch.tensor(np.stack([np.asarray(Image.open(tmp_path / row["mask"])) for row in rows]))
    assert f_measure(masks == 255, CLIP.mask * 255) > 0.85
    assert (tmp_path / "masks" / "mine.png").read_text() == "mine"


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f2", "f8"])
def test_a_stack_is_a_video_on_request(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "v.tif", FRAMES.astype(dtype), photometric="rgb")
    assert_fails(run("separate", tmp_path / "v.tif", "-o", tmp_path / "out", "--online"), "--video")
    assert succeeds("separate", tmp_path / "v.tif", "-o", tmp_path / "out", "--video").stderr == ""
    assert score(tmp_path / "out") > 0.85


def test_where_time_may_be_the_last_axis_there_is_a_warning(tmp_path):
    scipy.io.savemat(tmp_path / "v.mat", {"v": FRAMES[..., 0]})
    assert "time last" in succeeds("separate", tmp_path / "v.mat", "--video", "-o", tmp_path).stderr


@pytest.mark.parametrize("mode", [(), ("--online",)])
@pytest.mark.parametrize("told_by", ["nan", "fill", "missing", "damaged", "observed"])
def test_gaps_in_a_video_are_not_foreground(tmp_path, mode, told_by):
    gaps = np.zeros(FRAMES.shape[:3], bool)
    for k, frame in enumerate(gaps):
        frame[5 * k % 40 :][:8] = k % 3 == 2
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file["v"] = np.where(gaps[..., None], np.nan if told_by == "nan" else -99, 1.0 * FRAMES)
        file["v"].attrs.update({"_FillValue": -99} if told_by == "fill" else {})
    np.save(tmp_path / "m.npy", gaps == (told_by == "damaged"))
    value = {"missing": -99, "damaged": tmp_path / "m.npy", "observed": tmp_path / "m.npy"}
    options = (f"--{told_by}", value[told_by]) if told_by in value else ()
    succeeds(
        "separate", tmp_path / "v.h5", "--video", "-o", out := tmp_path / "out", *options, *mode
    )
    assert not read(out / "masks")[gaps].any()
    assert score(out, ~gaps) > (0.5 if mode else 0.85)  # a stream starts with nothing learned
    assert (
        np.corrcoef(read(out / "background.mp4")[gaps].ravel(), CLIP.background[gaps].ravel())[0, 1]
        > 0.9
    )
