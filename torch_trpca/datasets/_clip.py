"""A generated video whose background and foreground are known."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..tensors._checks import check_integer

_COLOURS = ((225, 50, 40), (250, 215, 50), (25, 35, 120), (245, 245, 250))
_NOISE = 3.0


class Clip(NamedTuple):
    """uint8 `frames` and `background`, `(T, H, W, 3)`, and the foreground's `mask`, `(T, H, W)`."""

    frames: Tensor
    background: Tensor
    mask: Tensor


def demo_clip(length: int = 120, height: int = 180, width: int = 240, *, seed: int = 0) -> Clip:
    """Make a video of a textured scene with drifting light, moving objects and noise.

    Args:
        length: the number of frames.
        height: in pixels.
        width: in pixels.
        seed: fixes the scene, the paths and the noise.

    Returns:
        `(frames, background, mask)`: the video and its true background as uint8 `(length, height,
        width, 3)`, and the true foreground as bool `(length, height, width)`.

    Raises:
        ValueError: a size is under 1.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> clip = trpca.datasets.demo_clip(10, 36, 48)
        >>> clip.frames.shape, clip.mask.shape
        (torch.Size([10, 36, 48, 3]), torch.Size([10, 36, 48]))

    References:
        `torch-trpca demo` separates this clip.
    """
    sizes = {"length": length, "height": height, "width": width}
    length, height, width = (check_integer(name, size, 1) for name, size in sizes.items())
    rng = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    y, x = torch.meshgrid(torch.arange(height) / height, torch.arange(width) / width, indexing="ij")
    scene = _scene(y, x, rng)
    phases = 2 * math.pi * torch.rand(len(_COLOURS), 2, generator=rng)
    frames, backgrounds, masks = [], [], []
    for k in range(length):
        time = k / length
        sweep = (x - 0.5) * math.sin(2 * math.pi * time)
        light = (0.95 + 0.1 * math.sin(5 * time) + 0.25 * sweep).unsqueeze(2)
        background = scene * light
        frame, mask = background.clone(), torch.zeros(height, width, dtype=torch.bool)
        for n, (colour, (across, down)) in enumerate(zip(_COLOURS, phases.tolist())):
            dx = (x - 0.5 - 0.42 * math.sin((7 + 2 * n) * time + across)) * width / height
            dy = y - 0.5 - 0.36 * math.sin((11 - 2 * n) * time + down)
            inside = dx**2 + dy**2 < 0.08**2 if n % 2 else torch.maximum(dx.abs(), dy.abs()) < 0.07
            frame[inside] = torch.tensor(colour, dtype=frame.dtype)
            mask |= inside
        frames.append(_bytes(frame + _NOISE * torch.randn(frame.shape, generator=rng)))
        backgrounds.append(_bytes(background))
        masks.append(mask)
    return Clip(torch.stack(frames), torch.stack(backgrounds), torch.stack(masks))


def _scene(y: Tensor, x: Tensor, rng: torch.Generator) -> Tensor:
    """Sky, hills and a tiled floor, under a cloudy texture."""
    skyline = 0.36 + 0.06 * torch.sin(7 * x) + 0.03 * torch.sin(17 * x + 1)
    tiles = ((x * 12).floor() + (y * 14).floor()) % 2
    regions = torch.where(y < skyline, 0, torch.where(y < 9 / 14, 1, 2 + tiles.long()))
    scene = torch.tensor([[120.0, 160, 195], [75, 125, 75], [150, 135, 115], [120, 108, 95]])[
        regions
    ]
    for cells in (6, 20, 60):
        grain = torch.randn(1, 1, cells, cells, generator=rng)
        scene = scene + 5 * interpolate(grain, y.shape, mode="bicubic")[0, 0].unsqueeze(2)
    return scene


def _bytes(image: Tensor) -> Tensor:
    return image.round().clamp(0, 255).to(torch.uint8)
