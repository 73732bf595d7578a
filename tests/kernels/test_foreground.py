"""The kernels for video."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.backends import (
    BACKENDS,
    DEVICE,
    INTERPRETED,
    Draws,
    assert_agree,
    assert_matches_reference,
    dtypes,
    needs_backend,
    needs_native,
    seeds,
    served_by,
)
from tests.problems import random_mask
from torch_trpca.datasets import demo_clip
from torch_trpca.kernels._backends import using
from torch_trpca.kernels._cells import cell_sums, mixed_frames
from torch_trpca.kernels._foreground import Backgrounds, Limits, draw_backgrounds, foreground
from torch_trpca.kernels._native import builds
from torch_trpca.tasks._background.fit import learn
from torch_trpca.tasks._background.frames import FrameBlock
from torch_trpca.tasks._background.projection import Projector

shapes = st.tuples(
    st.integers(1, 3),
    st.sampled_from([1, 2, 7, *([] if INTERPRETED else [40, 131])]),
    st.sampled_from([1, 3, 16, 33, 95, 270]),
    st.integers(1, 4),
)
sides = st.sampled_from([1, 2, 3, 6])


def problem(draws, shape, side):
    count, height, width, channels = shape
    cells, pixels = (-(-height // side), -(-width // side)), (channels, height, width)
    images = 1 + draws.integer(4)
    parts = Backgrounds(
        draws.normal(*pixels) * 10,
        draws.positive(*pixels) * 120,
        draws.positive(count, channels),
        draws.normal(images, channels, *cells) * 5,
        draws.normal(count, images),
        side,
    )
    limits = Limits(
        draws.positive(channels, *cells), *(draws.positive(*cells) * 10 for _ in range(5))
    )
    return parts, limits, draws.positive(count) + 0.5


@needs_backend
@given(seeds, dtypes, shapes, sides)
def test_backgrounds_match_the_reference(seed, dtype, shape, side):
    parts, _, _ = problem(Draws(seed, dtype), shape, side)
    with using("torch"):
        exact = draw_backgrounds(parts, False)
    for build in BACKENDS:
        found, rounded = (
            served_by(build, "draw_backgrounds", draw_backgrounds, parts, as_bytes)
            for as_bytes in (False, True)
        )
        assert_agree(found, exact)
        assert rounded.dtype == torch.uint8
        assert (rounded - exact.clamp(0, 255)).abs().max() < 0.501


@needs_backend
@given(seeds, dtypes, shapes, sides, st.booleans(), st.integers(0, 2), st.sampled_from([0, 1, 6]))
def test_masks_match_the_reference(seed, dtype, shape, side, as_bytes, vote, closing):
    draws = Draws(seed, dtype)
    parts, limits, unrest = problem(draws, shape, side)
    # From quiet to loud across the picture, so that some of it is on each side of the limits.
    loudness = torch.linspace(0, 25, shape[1] * shape[2]).to(unrest).view(*shape[1:3], 1)
    frames = draw_backgrounds(parts, False) + loudness * draws.normal(*shape)
    frames = draws.laid_out(frames.clamp(0, 255).byte() if as_bytes else frames)
    # Rounding may tip a vote, so a mask lies between those of slightly wider and narrower limits.
    with using("torch"):
        least, most = (
            foreground(
                parts,
                Limits(limits.hue, *(x * k for x in limits[1:])),
                unrest,
                frames,
                vote,
                closing,
            )
            for k in (1 + 1e-4, 1 - 1e-4)
        )
    for build in BACKENDS:
        found = served_by(
            build, "foreground", foreground, parts, limits, unrest, frames, vote, closing
        )
        assert found.dtype == torch.bool
        assert ((least <= found) & (found <= most)).all()


@pytest.mark.skipif("triton" not in BACKENDS, reason="a CPU runs its reference")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("size", "channels", "gaps"), [((9, 14), 1, True), ((20, 25), 4, False), ((40, 50), 3, True)]
)
def test_the_fit_to_a_frames_pixels_matches_the_reference(dtype, size, channels, gaps):
    frames = demo_clip(24, *size).frames.repeat(1, 1, 1, 2)[..., :channels].to(dtype)
    with using("torch"):
        parts = learn(FrameBlock(frames), 4, dtype)[0]
        projector = Projector(type(parts)(*(part.to(DEVICE) for part in parts)))
    frames = (frames[:2] * torch.tensor([0.7, 1.0]).view(2, 1, 1, 1)).to(DEVICE)
    block = FrameBlock(frames, random_mask(frames.shape[:3], 0.2).to(DEVICE) if gaps else None)
    assert_matches_reference(projector.project, block, epsilons=1e4, name="fit_probe")


@pytest.mark.skipif(not builds() or "triton" in BACKENDS, reason="only C++ has these")
@given(seeds, dtypes, shapes, sides, st.booleans())
def test_the_passes_over_a_sample_match_their_references(seed, dtype, shape, side, as_bytes):
    draws = Draws(seed, dtype)
    frames = draws.positive(*shape) * 150
    frames = list(frames.byte() if as_bytes else frames)
    assert_matches_reference(cell_sums, torch.tensor([90, 200], dtype=dtype), frames, side)
    weights = draws.positive(shape[0], *(-(-size // side) for size in shape[1:3]))
    assert_matches_reference(mixed_frames, weights, frames, side)


@pytest.mark.parametrize("backend", ["torch", *builds()])
def test_another_hue_is_found_where_brightness_is_restless(backend):
    """Of three squares, only the last leaves the limits: lighter, darker, and redder."""
    grey, one = torch.full((3, 20, 60), 100.0), torch.ones(20, 60)
    parts = Backgrounds(0 * grey, grey, torch.ones(1, 3), grey[None], torch.zeros(1, 1), 1)
    limits = Limits(grey / 100, 50 * one, 5 * one, one, one, one)
    frames, truth = grey.movedim(0, 2)[None].byte(), torch.zeros(1, 20, 60, dtype=torch.bool)
    frames[:, :, :10], frames[:, :, 20:30] = 140, 60
    frames[:, :, 40:50, 0], truth[:, :, 40:50] = 130, True
    with using(backend):
        assert torch.equal(foreground(parts, limits, torch.ones(1), frames, 1, 1), truth)


@needs_native
@pytest.mark.skipif(DEVICE.type != "cpu", reason="it is for the C++")
def test_what_does_not_fit_is_refused():
    parts, limits, unrest = problem(Draws(0, torch.float32), (2, 8, 9, 3), 2)
    good = [parts, limits, unrest, torch.zeros(2, 8, 9, 3), 1, 1]
    for place, bad in [
        (0, parts._replace(side=1)),
        (0, parts._replace(side=0)),
        (0, parts._replace(gains=parts.gains[:1])),
        (0, parts._replace(unlit=parts.unlit[:2])),
        (0, parts._replace(strengths=parts.strengths.repeat(1, 2))),
        (1, limits._replace(colour=limits.colour[:3])),
        (1, limits._replace(hue=limits.hue[:2])),
        (2, unrest[:1]),
        (3, torch.zeros(2, 8, 8, 3)),
        (4, -1),
        (5, -1),
    ]:
        for module in builds().values():
            with pytest.raises(ValueError, match=r"fit|range|shape|size"):
                module.foreground(*good[:place], bad, *good[place + 1 :])
