import numpy as np
import pytest
import torch

from tests.real_data import f_measure
from tests.tasks.background.clips import rms, score
from torch_trpca import fit_background
from torch_trpca.datasets import demo_clip


@pytest.fixture(scope="module")
def clip():
    return demo_clip(80, 96, 128)


@pytest.fixture(scope="module")
def model(clip):
    return fit_background(clip.frames)


def test_recovers_background_and_foreground(clip, device):
    frames = clip.frames.to(device)
    model = fit_background(frames)
    background, mask = model.background(frames), model.mask(frames)
    assert (background.dtype, background.shape) == (torch.float32, frames.shape)
    assert (mask.dtype, mask.shape) == (torch.bool, frames.shape[:3])
    assert background.device == mask.device == frames.device
    assert torch.equal(frames.cpu(), clip.frames)
    assert rms(background, clip.background) < 1.5  # half the noise
    assert rms(background.cpu()[clip.mask], clip.background[clip.mask]) < 3
    assert score(mask, clip.mask) > 0.95


def test_frames_it_has_not_seen_even_at_another_exposure(clip):
    model = fit_background(clip.frames[::2])
    unseen = (clip.frames[1::2] * 0.6 + 10).byte()
    assert rms(model.background(unseen), clip.background[1::2] * 0.6 + 10) < 2.5
    assert score(model.mask(unseen), clip.mask[1::2]) > 0.92


def test_a_frame_does_not_depend_on_its_neighbours(clip, model):
    assert rms(model.background(clip.frames[7:8]), model.background(clip.frames)[7:8]) < 1e-2


FORMS = {
    "unit-interval": lambda frames: frames / 255,
    "tiny": lambda frames: frames * 1e-20,
    "huge": lambda frames: frames * 1e20,
    "centred": lambda frames: frames.double() / 127.5 - 1,
    "uint16": lambda frames: frames.numpy().astype(np.uint16) * 257,
    "raised": lambda frames: frames.numpy().astype(np.uint16) + 20000,
    "half": lambda frames: frames.half(),
    "bgr-view": lambda frames: frames.numpy()[..., ::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_any_unit_dtype_and_layout(clip, form):
    frames = FORMS[form](clip.frames)
    model = fit_background(frames)
    truth = torch.from_numpy(np.array(np.asarray(FORMS[form](clip.background)), np.float64))
    assert score(model.mask(frames), clip.mask) > 0.95
    assert rms(model.background(frames).double(), truth) < 0.015 * float(truth.max() - truth.min())


def test_grey_frames(clip):
    frames = clip.frames[..., 2]
    model = fit_background(frames)
    assert rms(model.background(frames), clip.background[..., 2]) < 2
    assert score(model.mask(frames), clip.mask) > 0.85


def test_an_object_that_stands_still_for_most_of_the_clip_stays_foreground(clip):
    frames, truth = clip.frames.clone(), clip.mask.clone()
    frames[:56, 20:70, 30:50], truth[:56, 20:70, 30:50] = 20, True
    model = fit_background(frames)
    assert model.mask(frames)[:56, 22:68, 32:48].all()
    assert score(model.mask(frames), truth) > 0.95


def test_flicker_and_faint_shadows_are_background(clip):
    rng = torch.Generator().manual_seed(0)
    frames = clip.background.float()
    frames[:, :20, :30] += 30 * torch.randn(80, 20, 30, 1, generator=rng)
    frames[40:44, 70:90, 60:100] *= 0.87
    assert fit_background(frames).mask(frames).float().mean((1, 2)).max() < 0.005


def test_a_shaking_camera(clip):
    shifts = torch.randint(0, 4, (80, 2), generator=torch.Generator().manual_seed(0)).tolist()
    frames, truth = (
        torch.stack([image[y : y + 92, x : x + 124] for image, (y, x) in zip(images, shifts)])
        for images in (clip.frames, clip.mask)
    )
    assert score(fit_background(frames).mask(frames), truth) > 0.9


def test_black_frames_do_no_harm(clip):
    frames = clip.frames.clone()
    frames[:5] = 0
    model = fit_background(frames)
    assert score(model.mask(frames[5:]), clip.mask[5:]) > 0.95
    assert model.background(frames[:5]).max() < 1


@pytest.mark.parametrize("shape", [(1, 8, 8, 3), (3, 1, 1), (40, 5, 300, 1), (20, 33, 31, 4)])
@pytest.mark.parametrize("value", [0, 100])
def test_still_and_tiny_videos(shape, value):
    frames = torch.full(shape, value, dtype=torch.uint8)
    model = fit_background(frames)
    assert rms(model.background(frames), frames) < 0.05
    assert not model.mask(frames).any()


def test_rank_limits_what_is_learned(clip, model):
    still = fit_background(clip.frames, rank=1)
    assert still.rank == 1 < model.rank <= 10
    errors = [rms(m.background(clip.frames), clip.background) for m in (still, model)]
    assert errors[0] > 2 * errors[1]


def test_bad_frames_are_explained(clip, model):
    for frames, message in [
        (clip.frames[0, :, :, 0], r"\(T, H, W, C\)"),
        (clip.frames[:0], "none of them 0"),
        (clip.frames.permute(0, 3, 1, 2), "channels first"),
        (torch.full((4, 8, 8), torch.nan), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_background(frames)
    with pytest.raises(ValueError, match="fitted to frames of"):
        model.mask(clip.frames[:, :50])
    with pytest.raises(ValueError, match="rank"):
        fit_background(clip.frames, rank=0)


def thermal(seed):
    """16 bits on a pedestal, and labels that leave out objects as grey as what they hide."""
    clip = demo_clip(60, 90, 120, seed=seed)
    grey = clip.frames.float().mean(-1)
    distinct = (grey - clip.background.float().mean(-1)).abs() > 50
    return (grey.numpy() + 29000).astype("u2"), clip.mask * torch.where(distinct, 255, 128)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("value", [0, 65535])
def test_a_stuck_pixel_changes_no_other(seed, value):
    video, labels = thermal(seed)
    right = fit_background(video).mask(video)
    video[:, 5, 5] = value
    assert (fit_background(video).mask(video) != right).sum() <= 0.02 * right.sum()
    assert f_measure(right, labels) > 0.85


@pytest.mark.parametrize("value", [0, 65535])
def test_a_border_is_background_and_no_measure_of_the_range(value):
    video, labels = thermal(0)
    video = np.pad(video, [(0, 0), (30, 30), (7, 0)], constant_values=value)
    model = fit_background(video)
    assert f_measure(model.mask(video), torch.nn.functional.pad(labels, (7, 0, 30, 30))) > 0.85
    assert (model.background(video)[:, :25] - value).abs().max() < 1


@pytest.mark.parametrize("junk", [np.nan, -9999.0])
def test_a_masked_array_s_hidden_pixels_have_no_say(clip, junk):
    hidden = np.random.default_rng(0).random(clip.mask.shape) < 0.05
    hidden[:, :12, :40] = hidden[10:70, 40:70, 50:90] = hidden[33] = True
    values = np.where(hidden[..., None], np.float32(junk), clip.frames.numpy())
    frames = np.ma.masked_array(values, np.broadcast_to(hidden[..., None], values.shape))
    model = fit_background(frames)
    assert not model.mask(frames)[hidden].any()
    assert score(model.mask(frames), clip.mask & ~torch.from_numpy(hidden)) > 0.95
    behind = slice(40, 70), slice(40, 70), slice(50, 90)
    assert rms(model.background(frames)[behind], clip.background[behind]) < 10


def test_frames_too_large_to_learn_pixel_by_pixel():
    clip = demo_clip(24, 541, 722)
    model = fit_background(clip.frames)
    assert score(model.mask(clip.frames), clip.mask) > 0.95
    assert rms(model.background(clip.frames), clip.background) < 1.5
