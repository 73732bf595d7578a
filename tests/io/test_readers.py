from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from torch_trpca.io._readers import open_frames
from torch_trpca.io._writers import video_writer


def ramp(count, height=16, width=24):
    return np.arange(count, dtype=np.uint8).reshape(-1, 1, 1, 1) + np.zeros(
        (height, width, 3), np.uint8
    )


def test_frames_are_read_in_natural_order_past_stray_files(tmp_path):
    for k, frame in enumerate(ramp(12)):
        Image.fromarray(frame).save(tmp_path / f"f{k}.{'PNG' if k % 2 else 'png'}")
    (tmp_path / "Thumbs.db").write_text("x")
    (tmp_path / "._f1.png").write_text("x")
    assert [frame[0, 0, 0] for frame in open_frames(tmp_path)] == list(range(12))


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "LA"])
def test_image_modes_become_rgb(tmp_path, mode):
    Image.new("RGB", (4, 3), (102, 102, 102)).convert(mode).save(tmp_path / "1.png")
    (frame,) = open_frames(tmp_path)
    assert frame.tolist() == np.full((3, 4, 3), 102).tolist()


def test_sixteen_bits_are_kept(tmp_path):
    Image.fromarray(np.full((3, 4), 40000, np.uint16)).save(tmp_path / "1.png")
    assert next(iter(open_frames(tmp_path))).tolist() == np.full((3, 4, 1), 40000).tolist()


def test_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "1.jpg", exif=exif)
    assert next(iter(open_frames(tmp_path))).shape == (8, 4, 3)


def test_a_rotated_video_is_turned_upright(tmp_path):
    pixels = np.zeros((16, 32, 3), np.uint8)
    pixels[:8] = 255
    with av.open(str(tmp_path / "v.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25, height=16, width=32)
        stream.set_display_rotation(90)  # anticlockwise, so the top goes to the left
        container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)) + stream.encode())
    (frame,) = open_frames(tmp_path / "v.mp4")
    assert frame.shape == (32, 16, 3)
    assert frame[:, :6].min() > 200 > 50 > frame[:, 10:].max()


@pytest.mark.parametrize("size", [(16, 24), (17, 25)])
def test_a_video_survives_the_round_trip_and_is_sampled_evenly(tmp_path, size):
    with video_writer(tmp_path / "v.mp4", *size, Fraction(30000, 1001)) as write:
        write(ramp(200, *size))
    reader = open_frames(tmp_path / "v.mp4")
    times, sample = reader.sample(10, lambda: None)
    assert (reader.count, reader.rate, sample.shape[1:]) == (200, Fraction(30000, 1001), (*size, 3))
    np.testing.assert_allclose(times, np.linspace(0, 199, 10), atol=1)
    np.testing.assert_allclose(sample.mean((1, 2, 3)), times, atol=3)
