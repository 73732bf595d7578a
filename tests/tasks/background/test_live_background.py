import pytest
import torch

from tests import real_data as real
from tests.tasks.background.clips import online
from torch_trpca.datasets import demo_clip

CLIP = demo_clip(160, 72, 96)
SCENE = (
    CLIP.background[:1]
    + 2 * torch.randn(160, 72, 96, 3, generator=torch.Generator().manual_seed(0))
).byte()


def masks(frames):
    return online(frames)[0]


def test_finds_the_objects_from_the_past_alone(device):
    frames = CLIP.frames.to(device)
    found = masks(frames)
    assert real.f_measure(found[64:], CLIP.mask[64:] * 255) > 0.88
    assert (masks(frames[:10]) != found[:10]).float().mean() < 1e-4


def test_an_object_that_stops_stays_and_one_that_leaves_goes():
    frames = SCENE.clone()
    frames[:60, 10:40, 10:25] = frames[50:, 30:60, 60:80] = 15
    found = masks(frames)
    assert found[-1, 32:58, 62:78].all()
    assert not found[100:, :, :50].any()


def test_a_cut_and_a_black_start():
    frames = SCENE.clone()
    frames[:3], frames[70:] = 0, 255 - frames[70:].flip(1)
    frames[150:, 30:60, 60:80] = 15
    found = masks(frames)
    assert found[130:150].float().mean() < 1e-3
    assert found[-1, 32:58, 62:78].all()


def test_someone_in_the_first_frame_leaves_no_ghost_among_others_who_pass():
    frames = CLIP.frames.clone()
    frames[:40, 20:60, 40:56] = torch.tensor([150, 30, 160]).byte()
    assert real.f_measure(masks(frames)[80:], CLIP.mask[80:] * 255) > 0.88


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("name", "least"), [("caviar2", 0.7), ("foliage", 0.6)])
def test_a_labelled_video(name, least):
    frames, labels = real.labelled_video(name)
    found, verdict = online(frames)
    assert real.f_measure(found, labels) > least
    assert not verdict.causes()


@pytest.mark.slow
@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("names", "least"), [(real.VIDEOS, 0.8), (["canoe"], 0.6)])
def test_the_long_labelled_videos(names, least):
    scores = [real.f_measure(masks(x), labels) for x, labels in map(real.labelled_video, names)]
    assert sum(scores) / len(scores) >= least
