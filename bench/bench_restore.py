"""`restore` beside OpenCV and scikit-image. The error column is PSNR in decibels."""

import functools
import time

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bench import peers
from bench.release import ours_and_released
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


@pytest.fixture(scope="module")
def processes():
    with ours_and_released() as pools:
        yield pools


def _restored(x, mask):
    restore(x[:64, :64], mask=None if mask is None else mask[:64, :64] | True)  # loads the code
    start = time.perf_counter()
    return restore(x, mask=mask), time.perf_counter() - start


def _best_gaussian_mean(x, mask, score):
    def blurred(part, width):
        return gaussian_filter(part.astype(float), (width, width, 0), truncate=8)

    return max(score(blurred(x, w) / (blurred(mask, w) + 1e-30)) for w in (1, 2, 3, 4, 6, 8, 11))


@pytest.mark.parametrize("damage", ["salt and pepper", *GAPS, 0.8, 0.99])
def test_against_the_release(figure, processes, damage):
    """A number is the share of the entries that is missing."""
    rows = []
    for clean in map(real.picture, real.KODAK):
        x, mask = salt_and_pepper(clean).numpy(), None
        if damage != "salt and pepper":
            drawn = (
                GAPS[damage](clean.shape) if damage in GAPS else random_mask(clean.shape, damage)
            )
            x, mask = (clean * drawn).numpy(), drawn.expand_as(clean).numpy().copy()
        score = functools.partial(psnr, clean=clean, where=None if mask is None else ~mask)
        runs = [pool.submit(_restored, x, mask).result() for pool in processes]
        peer = _best_gaussian_mean(x, mask, score) if isinstance(damage, float) else np.nan
        rows.append([*(score(found) for found, _ in runs), peer, *(taken for _, taken in runs)])
    ours, released, peers, seconds, their_seconds = np.transpose(rows)
    figure(
        f"{damage}: {ours.round(1)} dB in {seconds.mean():.1f} s; the release {released.round(1)} "
        f"in {their_seconds.sum() / seconds.sum():.2f}×; a Gaussian mean {peers.round(1)}"
    )
