from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_trpca.io._frames.order import in_order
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


ORDERS = {
    "decimals": ["t=0s", "t=0.25s", "t=0.5s", "t=1s", "t=1.05s", "t=1.5s", "t=10s"],
    "decimal commas": ["0", "0,25", "0,5", "1"],
    "signs": ["z_-10", "z_-2.5", "z_-2", "z_0", "z_3"],
    "only negatives": ["t=-3", "t=-2", "t=-1"],
    "exponents": ["0", "5e-05", "0.0001", "0.01"],
    "dashes": ["frame-1", "frame-2", "frame-10"],
    "leading dashes": ["cam -1", "cam -2", "cam -10"],
    "two counters": ["1.1", "1.2", "1.10", "2.1"],
    "epoch": ["1700000000.05", "1700000000.1", "1700000000.15", "1700000001"],
    "iso": ["2024-01-31T23-59-59.5", "2024-02-01T00-00-00", "2024-02-01T00-00-00.25"],
    "dotted times": ["9.59.58", "9.59.59", "10.0.2", "10.0.10"],
    "day first": ["31.12.2023", "01.01.2024", "02.01.2024", "01.02.2024"],
    "month first": ["12-31-2023_7", "01-02-2024_1", "02-01-2024_1"],
    "half days": ["at 12.30.00 AM", "at 9.05.00 AM", "at 12.10.00 PM", "at 1.00.00 PM"],
}


@pytest.mark.parametrize("kind", ORDERS)
def test_frames_are_ordered_by_the_numbers_in_their_names(kind):
    files = [Path(f"{name}.png") for name in ORDERS[kind]]
    assert in_order(files[::-1]) == (files, [])


@pytest.mark.parametrize(
    ("names", "doubt"),
    [(["01-02-2024", "02-01-2024"], "day or the month"), ([*"12345", "mask"], "mask.png is named")],
)
def test_a_doubtful_order_draws_a_warning(names, doubt):
    assert doubt in in_order([Path(f"{name}.png") for name in names])[1][0]


def test_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "1.jpg", exif=exif)
    assert next(iter(open_frames(tmp_path))).shape == (8, 4, 3)


@pytest.mark.parametrize("size", [(16, 24), (17, 25)])
def test_a_video_survives_the_round_trip_and_is_sampled_evenly(tmp_path, size):
    with video_writer(tmp_path / "v.mp4", *size, Fraction(30000, 1001)) as write:
        write(ramp(200, *size))
    reader = open_frames(tmp_path / "v.mp4")
    times, sample = reader.sample(10, lambda: None)
    assert (reader.count, reader.rate, sample.shape[1:]) == (200, Fraction(30000, 1001), (*size, 3))
    np.testing.assert_allclose(times, np.linspace(0, 199, 10), atol=1)
    np.testing.assert_allclose(sample.mean((1, 2, 3)), times, atol=3)
