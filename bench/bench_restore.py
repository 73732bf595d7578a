"""`restore` beside OpenCV and scikit-image. The error column is PSNR in decibels."""

import functools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bench import peers
from tests import real_data as real
from tests.problems import central_hole, psnr, random_mask, salt_and_pepper
from torch_trpca import restore

pytestmark = pytest.mark.usefixtures("real_data")

GAPS = {"80×80 hole": central_hole, "70% missing": lambda shape: random_mask((*shape[:2], 1), 0.7)}


@pytest.mark.parametrize("who", ["restore", "median", "biharmonic", "biharmonic, told"])
@pytest.mark.parametrize("whole_pixels", [False, True])
@pytest.mark.parametrize("name", real.KODAK)
def test_salt_and_pepper(race, name, whole_pixels, who, device):
    clean = real.picture(name)
    x = salt_and_pepper(clean, whole_pixels=whole_pixels).to(device)
    extreme, changed = (x == 0) | (x == 1), x.cpu() != clean
    if whole_pixels:
        extreme, changed = (x == 0).all(2, True) | (x == 1).all(2, True), changed.any(2, True)
    method = {
        "restore": restore,
        "median": peers.median_filter,
        "biharmonic": functools.partial(peers.biharmonic, hit=extreme),
        "biharmonic, told": functools.partial(peers.biharmonic, hit=changed),
    }[who]
    title = f"{name}, salt and pepper on {'pixels' if whole_pixels else 'entries'}"
    score = functools.partial(psnr, clean=clean)
    race(title, who, lambda: method(x), score, peer=method is not restore)


@pytest.mark.parametrize("name", real.KODAK)
def test_scarce_and_clean(figure, name):
    clean = real.picture(name)
    mask = GAPS["70% missing"](clean.shape)
    scarce = restore(salt_and_pepper(clean, whole_pixels=True) * mask, mask=mask)
    figure(
        f"{name}: {psnr(scarce, clean):.1f} dB from 30% of the pixels with salt and pepper, "
        f"{psnr(restore(clean), clean):.1f} dB from the clean image"
    )


@pytest.mark.parametrize("who", ["restore", *peers.INPAINTERS])
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", ["facade.bmp", *real.KODAK])
def test_inpainting(race, name, gaps, who, device):
    clean = real.picture(name)
    mask = GAPS[gaps](clean.shape)
    title, score = f"{name}, {gaps}", functools.partial(psnr, clean=clean, where=~mask[..., 0])
    if who == "restore":
        x = (clean * mask).to(device)
        race(title, who, lambda: restore(x, mask=mask), score)
    else:
        race(
            title, who, lambda: peers.inpaint(clean, mask, peers.INPAINTERS[who]), score, peer=True
        )


def _best_gaussian_mean(x, mask, score):
    def blurred(part, width):
        return gaussian_filter(part.astype(float), (width, width, 0), truncate=8)

    return max(score(blurred(x, w) / (blurred(mask, w) + 1e-30)) for w in (1, 2, 3, 4, 6, 8, 11))


@pytest.mark.parametrize("missing", [0.8, 0.99])
def test_few_entries(figure, missing):
    rows = []
    for clean in map(real.picture, real.KODAK):
        drawn = random_mask(clean.shape, missing)
        x, mask = (clean * drawn).numpy(), drawn.numpy()
        score = functools.partial(psnr, clean=clean, where=~mask)
        rows.append([score(restore(x, mask=mask)), _best_gaussian_mean(x, mask, score)])
    ours, means = np.transpose(rows).round(1)
    figure(f"{missing:.0%} of the entries missing: {ours} dB; a Gaussian mean {means}")
