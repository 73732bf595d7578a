"""Scenes that objects hide or that never rest. A warning would fail these tests."""

import numpy as np
import pytest
import torch

from tests import real_data as real
from tests.tasks.background.clips import crossing, empty_scene, normal, score, smooth_noise
from torch_trpca import fit_background
from torch_trpca.datasets import demo_clip


def masks(frames):
    return fit_background(frames).mask(frames)


@pytest.mark.parametrize("seed", range(100, 106))
def test_an_object_that_stands_for_most_of_the_clip_stays_foreground(seed):
    """It is black, clipped white or red; others pass it, and the light moves."""
    rng, clip = np.random.default_rng(seed), demo_clip(80, 96, 128, seed=seed)
    top, left = rng.integers(5, 45), rng.integers(5, 100)
    place = (
        slice(0, 56) if seed % 2 else slice(24, 80),
        slice(top, top + 45),
        slice(left, left + 20),
    )
    frames, truth = clip.frames.clone(), clip.mask.clone()
    frames[place] = torch.tensor([(20, 20, 20), (255, 255, 255), (200, 40, 40)][seed % 3]).byte()
    truth[place] = True
    found = masks(frames)
    assert found[place].float().mean() > 0.98  # all but its corners
    assert score(found[:, *place[1:]], truth[:, *place[1:]]) > 0.95


def test_a_scene_that_is_hidden_two_thirds_of_the_time():
    scene = empty_scene(120)
    truth = smooth_noise(120, 96, 128, 40) > -0.35
    leaves = torch.tensor([90.0, 30.0, 70.0]) + 12 * smooth_noise(120, 96, 128, 12, 1)[..., None]
    frames = torch.where(truth[..., None], leaves, scene)
    model = fit_background(frames)
    assert truth.float().mean() > 0.64
    assert score(model.mask(frames), truth) >= 0.8  # as for real leaves
    assert (model.background(frames) - scene)[truth].abs().median() < 2  # the noise


def test_an_object_that_creeps_through_a_short_clip():
    frames, truth = empty_scene(30), torch.zeros(30, 96, 128, dtype=torch.bool)
    for k in range(30):  # each place in its middle is covered in 20 frames
        frames[k, 30:60, 30 + k : 50 + k] = 40 + 15 * normal(30, 20, 1)
        truth[k, 30:60, 30 + k : 50 + k] = True
    assert score(masks(frames), truth) > 0.9


def test_ripples_do_not_hide_an_object_of_another_hue():
    """The boat is nearer to the water's mean than the ripples often are."""
    ripples = 1 + 0.2 * smooth_noise(100, 96, 128, 4)[..., None]
    ripples[:, 64:] = 1  # the shore
    frames, truth = torch.tensor([80.0, 110.0, 140.0]) * ripples, crossing(100, 96, 128, 24)
    frames[truth] = torch.tensor([130.0, 90.0, 100.0])
    assert score(masks(frames + normal(100, 96, 128, 3)), truth) > 0.9


def test_a_faint_object_in_a_quiet_clip():
    frames, truth = empty_scene(60, noise=1).mean(3), crossing(60, 96, 128, 20)
    assert score(masks((frames + 8 * truth).round().byte()), truth) > 0.9  # 4% of the range


def test_noise_alone_is_no_object():
    for noise in (0.3, 2, 10):
        assert masks(empty_scene(60, noise=noise).round()).float().mean() < 1e-4


@pytest.mark.parametrize("crossings", [1, 5])
def test_a_lamp_is_no_object(crossings):
    frames, truth = (
        empty_scene(100),
        crossing(100 // crossings, 96, 128, 20).repeat(crossings, 1, 1),
    )
    frames[truth] = torch.tensor([230.0, 40.0, 40.0])
    frames[60:] *= 1 - 0.45 * torch.linspace(-1, 3, 128).square().neg().exp().unsqueeze(1)
    assert score(masks(frames), truth) > 0.95


@pytest.mark.usefixtures("real_data")
def test_ordinary_labelled_videos():
    scores = {
        name: real.f_measure(masks(frames), labels)
        for name in real.VIDEOS
        for frames, labels in [real.labelled_video(name)]
    }
    assert np.mean(list(scores.values())) >= 0.91
    assert scores["cavignal"] > 0.95
    assert scores["caviar2"] > 0.88


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("start", [0, 4, 12])
def test_a_man_who_stands_by_a_dark_cabinet_while_the_exposure_drifts(start):
    """His legs hide the cabinet's edge, and the empty scene is seen only at other exposures."""
    frames, labels = real.labelled_video("office", slice(start, None, 16))
    frames = frames * torch.linspace(0.7, 1, len(frames)).view(-1, 1, 1, 1)
    frames = (frames + 6 * normal(*frames.shape)).clamp(0, 255).byte()
    assert real.f_measure(masks(frames), labels) >= 0.91


@pytest.mark.usefixtures("real_data")
def test_leaves_in_a_haze():
    frames, labels = real.labelled_video("foliage")
    assert real.f_measure(masks(frames // 4 + 60), labels) >= 0.8


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("name", ["foliage", "canoe"])
def test_leaves_and_water(name):
    frames, labels = real.labelled_video(name)
    assert real.f_measure(masks(frames), labels) >= 0.8


@pytest.mark.usefixtures("real_data")
@pytest.mark.filterwarnings("ignore:the camera moves")  # it drifts in birds
def test_short_labelled_videos():
    clips = map(real.labelled_video, real.SHORT_VIDEOS)
    assert np.mean([real.f_measure(masks(frames), labels) for frames, labels in clips]) >= 0.55
