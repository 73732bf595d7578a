"""The tensor-ring solvers. On pictures, the error column is PSNR in decibels."""

import functools
import time
import warnings

import pytest
from torch.nn.functional import interpolate

from bench import memory, peers
from bench.settings import PEERS
from tests import real_data as real
from tests.problems import gaussian_mixture, psnr, random_mask, relative_error, salt_and_pepper
from torch_trpca import AWRTRD, SAWRTRD, ConvergenceWarning
from torch_trpca.datasets import planted_ring

# Real data has no exact rank, so the solvers rightly warn of a pattern in the residual.
pytestmark = pytest.mark.filterwarnings("ignore::torch_trpca.ConvergenceWarning")

IMAGE_RANK, VIDEO_RANK = (3, 40, 3), (3, 10, 30, 3)
CLIPS = {"car-detection.mp4": 60, "one-by-one-person-detection.mp4": 200}  # first frames


@pytest.mark.parametrize("solver", [AWRTRD, SAWRTRD])
@pytest.mark.parametrize(
    ("shape", "rank"), [((90, 76, 104), (2, 3, 2)), ((30, 32, 28, 34), (2, 3, 2, 3))]
)
def test_planted(figure, solver, shape, rank):
    errors, seconds = [], 0
    for seed in range(10):
        x, truth = planted_ring(shape, rank, seed=seed)
        mask, start = random_mask(shape, 0.5, seed), time.perf_counter()
        result = solver(rank)(x, mask=mask)
        seconds += time.perf_counter() - start
        errors.append(relative_error(result.low_rank, truth))
        assert errors[-1] < 1e-3 or not result.converged
    figure(
        f"{solver.__name__} {shape}: {sum(e < 1e-3 for e in errors)} of 10 under 1e-3, "
        f"worst {max(errors):.0e}, {seconds / 10:.2f} s each"
    )


@pytest.mark.parametrize("who", ["SAWRTRD", "AWRTRD", *PEERS["ring"]])
@pytest.mark.parametrize("name", real.KODAK)
@pytest.mark.parametrize("corrupt", [salt_and_pepper, gaussian_mixture])
def test_images(real_data, race, corrupt, name, who, device):
    clean = real.picture(name)
    x, score = corrupt(clean), functools.partial(psnr, clean=clean)
    title = f"{name}, {corrupt.__name__}"
    if solver := {"SAWRTRD": SAWRTRD, "AWRTRD": AWRTRD}.get(who):
        x = x.to(device)
        race(title, who, lambda: solver(IMAGE_RANK)(x).low_rank.to_dense(), score, rounds=3)
    else:
        settings = PEERS["ring"][who]
        race(
            title,
            who,
            lambda: peers.ring_als(x, IMAGE_RANK, **settings).to_dense(),
            score,
            peer=True,
        )


@pytest.mark.parametrize("solver", [SAWRTRD, AWRTRD])
@pytest.mark.parametrize("name", CLIPS)
def test_video(real_data, race, name, solver, device):
    clean = real.clip(name, CLIPS[name])
    x = salt_and_pepper(clean).to(device)
    race(
        name,
        solver.__name__,
        lambda: solver(VIDEO_RANK)(x),
        lambda result: psnr(result.low_rank.to_dense(), clean),
        peer=solver is AWRTRD,
    )


def _largest_case():
    frames = real.clip("car-detection.mp4", CLIPS["car-detection.mp4"]).permute(0, 3, 1, 2)
    clean = interpolate(frames, (1080, 1920), mode="bilinear").permute(3, 2, 1, 0).contiguous()
    x, mask = salt_and_pepper(clean), random_mask((1920, 1080, 1, 50), 0.7)
    solver, start = SAWRTRD((80, 80, 3, 20), samples=30_000), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result, extra = memory.peak_during(lambda: solver(x, mask=mask))
    seconds = time.perf_counter() - start
    decibels = psnr(result.low_rank.to_dense(), clean)
    return f"{result.iterations} steps, {seconds:.0f} s, {extra / 1e9:.2f} GB, {decibels:.1f} dB"


def test_the_papers_largest_case(real_data, figure):
    figure(f"SAWRTRD, 1920×1080×3×50: {memory.in_fresh_process(_largest_case)}")
