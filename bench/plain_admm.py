"""What a user would write instead of a solver: robust PCA of pixels × bands, unrolled."""

import torch
from torch import nn


class UnrolledAdmm(nn.Module):
    """Each step's two thresholds are learned. `by_gram` is a quicker way to the same result."""

    def __init__(self, steps=8, by_gram=False):
        super().__init__()
        self.log_levels = nn.Parameter(torch.linspace(2.5, 0.5, steps))
        self.log_clips = nn.Parameter(torch.linspace(0, -1.5, steps))
        self.shrink = _shrink_by_gram if by_gram else _shrink

    def forward(self, x):
        rows = x.flatten(1, -2)
        low_rank = dual = torch.zeros_like(rows)
        for level, clip in zip(self.log_levels.exp(), self.log_clips.exp()):
            target = low_rank + (rows - low_rank + dual).clamp(-clip, clip)
            low_rank = self.shrink(target, level)
            dual = target - low_rank
        return low_rank.view(x.shape)


def _shrink(rows, level):
    u, s, vh = torch.linalg.svd(rows, full_matrices=False)
    return u * (s - level).relu().unsqueeze(1) @ vh


def _shrink_by_gram(rows, level):
    squares, v = torch.linalg.eigh(rows.mT @ rows)
    return rows @ (v * (1 - level / squares.clamp_min(1e-8).sqrt()).relu().unsqueeze(1) @ v.mT)
