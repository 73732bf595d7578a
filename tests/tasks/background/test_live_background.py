import pytest
import torch

from tests import real_data as real
from torch_trpca.datasets import demo_clip
from torch_trpca.tasks._background.live import LiveBackground

CLIP = demo_clip(160, 72, 96)
SCENE = (
    CLIP.background[:1]
    + 2 * torch.randn(160, 72, 96, 3, generator=torch.Generator().manual_seed(0))
).byte()


def masks(frames, length=16):
    model = LiveBackground(10)
    return torch.cat([model(chunk)[1] for chunk in frames.split(length)]).cpu()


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


@pytest.mark.usefixtures("real_data")
def test_a_labelled_video():
    frames, labels = real.labelled_video("caviar2")
    assert real.f_measure(masks(frames), labels) > 0.7
