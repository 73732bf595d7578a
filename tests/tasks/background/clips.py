"""Clips with a known answer, and how masks are scored."""

import torch
from torch.nn.functional import interpolate

from tests.real_data import f_measure
from torch_trpca.datasets import demo_clip
from torch_trpca.tasks._background.live import RUN_LENGTH, LiveBackground


def score(mask, truth):
    return f_measure(torch.as_tensor(mask).cpu(), truth.to(torch.uint8) * 255)


def rms(found, truth):
    return float((found.cpu() - truth).square().mean().sqrt())


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def smooth_noise(count, height, width, grain, seed=0):
    """`(count, height, width)`, with a deviation near 1 and blobs of about `grain` pixels."""
    coarse = normal(count, 1, height // grain + 2, width // grain + 2, seed=seed)
    return interpolate(coarse, (height, width), mode="bicubic")[:, 0]


def empty_scene(count, height=96, width=128, noise=2.0, seed=0):
    """Float frames of one still scene."""
    scene = demo_clip(1, height, width, seed=seed).background.float()
    return scene + noise * normal(count, height, width, 3, seed=seed)


def crossing(count, height, width, size):
    """Where a square is as it crosses the picture once."""
    lefts = torch.linspace(0, width - size, count).view(-1, 1, 1)
    rows, columns = torch.arange(height).unsqueeze(1) - height // 3, torch.arange(width) - lefts
    return (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)


def online(frames, length=RUN_LENGTH):
    """Return the masks of one pass, and its verdict."""
    model = LiveBackground(10)
    masks = torch.cat([model(chunk)[1] for chunk in frames.split(length)]).cpu()
    return masks, model.final_verdict()
