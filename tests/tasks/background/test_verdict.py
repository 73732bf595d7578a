import numpy as np
import pytest
import torch
from torch.nn.functional import interpolate

from tests import real_data as real
from tests.tasks.background.clips import empty_scene, normal, online, smooth_noise
from torch_trpca import fit_background
from torch_trpca.io._readers import open_frames

LANDSCAPE = 120 + 25 * (smooth_noise(1, 300, 400, 4) + smooth_noise(1, 300, 400, 20, 1))[0]


def pan(down, across):
    return torch.stack(
        [LANDSCAPE[int(k * down) :, int(k * across) :][:96, :128] for k in range(60)]
    )


def zoom():
    views = [LANDSCAPE[None, None, 3 * k : 300 - 3 * k, 4 * k : 400 - 4 * k] for k in range(40)]
    return torch.cat([interpolate(view, (96, 128), mode="bilinear")[0] for view in views])


@pytest.mark.parametrize("frames", [pan(0, 0.5), pan(2, 4), zoom()], ids=["slow", "fast", "zoom"])
def test_a_moving_camera_is_named(frames):
    frames = frames + 2 * normal(*frames.shape)
    with pytest.warns(UserWarning, match="the camera moves") as caught:
        fit_background(frames)
    assert [warning.filename for warning in caught] == [__file__]
    assert online(frames[..., None])[1].camera_moves


@pytest.mark.parametrize(("slope", "noise"), [(0, 0), (0, 2), (1, 2)])
def test_an_object_on_a_plain_scene_is_no_moving_camera(slope, noise, recwarn):
    frames = 80 + slope * torch.arange(64.0) + noise * normal(24, 48, 64)
    for k, frame in enumerate(frames):
        frame[16:26, 2 * k : 2 * k + 10] = 230
    fit_background(frames)
    assert not recwarn.list
    assert not online(frames[..., None])[1].camera_moves


def test_a_cut_is_named_with_its_frame():
    frames = empty_scene(80).mean(3)
    frames[50:] = LANDSCAPE[:96, :128] + 2 * normal(30, 96, 128)
    with pytest.warns(UserWarning, match="the scene cuts at or shortly before frame 50,"):
        fit_background(frames)
    assert online(frames[..., None])[1].cuts == (50,)


def test_a_scene_that_is_rarely_seen_is_named():
    frames = empty_scene(120)
    hidden = smooth_noise(120, 96, 128, 60) > -1.2
    frames[hidden] = (
        (100 + 60 * smooth_noise(360, 96, 128, 30, 1)).view(3, -1)[:, hidden.flatten()].mT
    )
    with pytest.warns(UserWarning, match="too rarely seen|always hidden"):
        fit_background(frames)


def test_a_restless_scene_is_named():
    with pytest.warns(UserWarning, match="too restless"):
        fit_background(120 + 40 * smooth_noise(60, 96, 128, 8))


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("name", real.MOVING_CAMERAS)
def test_real_moving_cameras_are_named(name):
    frames, _ = real.labelled_video(name)
    with pytest.warns(UserWarning, match="the camera moves"):
        fit_background(frames)
    assert online(frames)[1].camera_moves


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("name", ["car-detection.mp4", "one-by-one-person-detection.mp4"])
def test_real_fixed_cameras_draw_no_warning(name, recwarn):
    _, frames = open_frames(real.DATA / "video" / name).sample(128, lambda: None)
    fit_background(np.asarray(frames))
    assert not recwarn.list
