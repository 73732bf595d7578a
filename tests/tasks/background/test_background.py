import numpy as np
import pytest
import torch

from tests import real_data as real
from torch_trpca import fit_background
from torch_trpca.datasets import demo_clip


@pytest.fixture(scope="module")
def clip():
    return demo_clip(80, 96, 128)


@pytest.fixture(scope="module")
def model(clip):
    return fit_background(clip.frames)


def score(mask, truth):
    return real.f_measure(torch.as_tensor(mask).cpu(), truth.to(torch.uint8) * 255)


def rms(found, truth):
    return float((found.cpu() - truth).square().mean().sqrt())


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


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("name", "least"), [("cavignal", 0.95), ("caviar2", 0.88)])
def test_labelled_videos(name, least):
    frames, labels = real.labelled_video(name)
    assert real.f_measure(fit_background(frames).mask(frames), labels) > least
