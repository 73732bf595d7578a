"""k-means, with all its starts as one batch."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_ROUNDS = 40


def _square_distances(points: Tensor, centres: Tensor) -> Tensor:
    """`(n, d)` and `(starts, k, d)` → `(starts, n, k)`."""
    return torch.cdist(points.expand(len(centres), -1, -1), centres).square_()


def kmeans(points: Tensor, draws: Tensor) -> Tensor:
    """Label points, `(n, d)`, by the best of several runs from k-means++ starts.

    `draws`, `(starts, k)`, are uniform in [0, 1) and choose each start's centres.
    """
    starts, k = draws.shape
    gaps = points.new_ones((starts, len(points)))
    centres = points.new_zeros((starts, 0, points.shape[1]))
    for draw in draws.mT:
        totals = gaps.cumsum(1)
        chosen = torch.searchsorted(totals, totals[:, -1:] * draw.unsqueeze(1), right=True)
        centres = torch.cat([centres, points[chosen.clamp_max(len(points) - 1)]], 1)
        gaps = _square_distances(points, centres).amin(2)
    for _ in range(_ROUNDS):
        members = one_hot(_square_distances(points, centres).argmin(2), k).to(points.dtype).mT
        sizes = members.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, members @ points / sizes.clamp_min(1), centres)
    gaps, labels = _square_distances(points, centres).min(2)
    return labels[gaps.sum(1).argmin()]
