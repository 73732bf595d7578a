import numpy as np
import pytest
import scipy.ndimage
import torch

from tests import real_data as real
from tests.problems import central_hole, checkerboard, psnr, random_mask, salt_and_pepper
from torch_trpca import restore
from torch_trpca.datasets import demo_clip
from torch_trpca.tasks import _restore

VIDEO = demo_clip(6, 60, 80).frames / 255
IMAGE = VIDEO[0]


def median_filtered(image):
    return scipy.ndimage.median_filter(image.numpy(), (3, 3, 1))


@pytest.mark.parametrize("whole_pixels", [False, True])
def test_salt_and_pepper_goes_and_the_rest_is_kept(whole_pixels, device):
    x = salt_and_pepper(IMAGE, whole_pixels=whole_pixels)
    restored = restore(x.to(device)).cpu()
    assert psnr(restored, IMAGE) > psnr(median_filtered(x), IMAGE) + 6
    assert (restored != x)[x == IMAGE].float().mean() < 0.005


def test_impulses_in_the_corners():
    x = salt_and_pepper(IMAGE, 0.05)
    x[::59, ::79, 1] = 0
    assert (restore(x) - IMAGE)[::59, ::79].abs().max() < 0.1


def test_black_lines_among_pepper_are_kept():
    clean = IMAGE.clone()
    clean[-1], clean[:, 30] = 0, 0
    x = salt_and_pepper(clean)
    assert (restore(x) == 0)[(clean == 0) & (x == 0)].float().mean() > 0.95


def test_impulses_of_any_value():
    junk = torch.rand(IMAGE.shape, generator=torch.Generator().manual_seed(0))
    x = IMAGE.where(random_mask(IMAGE.shape, 0.1), junk)
    assert psnr(restore(x), IMAGE) > psnr(median_filtered(x), IMAGE) + 2


def line_art():
    page = torch.ones(60, 80)
    page[::7], page[:, ::9] = 0, 0
    return page


@pytest.mark.parametrize("clean", [IMAGE, VIDEO, line_art(), checkerboard(), torch.zeros(9, 9)])
def test_a_clean_picture_is_left_alone(clean):
    restored = restore(clean)
    assert psnr(restored, clean) > 50
    assert restored.data_ptr() != clean.data_ptr()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "white"),
    [("u1", 255), (">u2", 65535), ("i4", -1e9), ("f2", 1), ("f4", 1e-20), ("f8", 1e30)],
)
def test_any_dtype_and_range_comes_back_as_it_came(dtype, white):
    x = (salt_and_pepper(IMAGE[..., 0]).double() * white).numpy().astype(dtype)[::-1]
    original = x.copy()
    restored = restore(x)
    assert (restored.dtype, restored.shape) == (x.dtype, x.shape)
    assert psnr(restored[::-1].astype("f8") / white, IMAGE[..., 0]) > 31
    assert np.array_equal(x, original)


def test_outliers_that_dwarf_the_picture():
    x = IMAGE.where(random_mask(IMAGE.shape, 0.05), 1e9)
    assert psnr(restore(x), IMAGE) > 38


def test_a_mask_may_leave_out_the_channels_and_hides_anything():
    mask = random_mask(IMAGE.shape[:2], 0.5)
    restored = restore(IMAGE.where(mask[..., None], torch.nan), mask=mask)
    assert psnr(restored, IMAGE) > 27
    assert torch.equal(restored, restore(IMAGE, mask=mask[..., None].numpy()))


def test_a_hole_in_a_pattern_is_filled_with_the_pattern():
    board, mask = checkerboard(64, 8), central_hole((64, 64), 24)
    assert psnr(restore(board * mask, mask=mask), board, ~mask[..., 0]) > 35


def test_lost_rows_and_columns_are_interpolated():
    board, mask = checkerboard(64, 8), central_hole((64, 64), 24)
    mask[3], mask[:, 59] = False, False
    assert psnr(restore(board * mask, mask=mask), board, ~mask[..., 0]) > 25


@pytest.mark.parametrize("grey", [False, True])
def test_a_videos_gaps_are_filled_from_other_frames(grey, monkeypatch):
    monkeypatch.setattr(_restore, "_CHUNK_ENTRIES", 1)
    scene = demo_clip(40, 36, 64).background[:8] / 255
    scene, mask = scene[..., 0] if grey else scene, torch.ones(8, 36, 64, dtype=torch.bool)
    for frame in range(7):
        mask[frame, 10:26, 8 * frame : 8 * frame + 8] = False
    mask[5] = False
    assert psnr(restore(salt_and_pepper(scene, 0.05), mask=mask), scene, ~mask) > 31


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2, 3), (2, 1, 5), (3, 5, 1, 2)])
def test_tiny_pictures(shape):
    x = torch.full(shape, 7.0)
    mask = torch.ones(shape, dtype=torch.bool)
    mask.view(-1)[1::3] = False
    assert torch.allclose(restore(x * mask, mask=mask), x)


@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        (torch.ones(9), None, "x must be"),
        (torch.ones(2, 3, 9, 9), None, "channels last"),
        (torch.ones(9, 9) * torch.nan, None, "contains NaN"),
        (torch.ones(9, 9), torch.ones(8, 8), "does not broadcast"),
        (torch.ones(9, 9), torch.zeros(9, 9), "nothing observed"),
    ],
)
def test_mistakes_are_explained(x, mask, message):
    with pytest.raises(ValueError, match=message):
        restore(x, mask=mask)


def test_a_photograph(real_data):
    clean = real.picture("kodim08.png")[:256, :384]
    x = salt_and_pepper(clean)
    assert psnr(restore(x), clean) > psnr(median_filtered(x), clean) + 4
    assert psnr(restore(clean), clean) > 40


def test_the_facade(real_data):
    clean = real.picture("facade.bmp")
    for mask, least in ((central_hole(clean.shape), 24), (random_mask((256, 256, 1), 0.7), 25.5)):
        assert psnr(restore(clean * mask, mask=mask), clean, ~mask[..., 0]) > least


@pytest.mark.parametrize("channels", [1, 3])
def test_one_pixel_in_a_hundred_does_as_well_as_a_gaussian_mean(channels):
    clean = demo_clip(1, 240, 320).frames[0] / 255
    mask = random_mask((240, 320, channels), 0.99).expand_as(clean)
    means = (
        np.divide(
            *(
                scipy.ndimage.gaussian_filter(p.double(), (s, s, 0), truncate=12)
                for p in (clean * mask, mask)
            )
        )
        for s in (3, 4, 6, 8, 12)
    )
    assert psnr(restore(clean * mask, mask=mask), clean) > max(psnr(m, clean) for m in means)
