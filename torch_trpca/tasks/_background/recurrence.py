"""Finding the empty scene as what recurs: at each place, the few frames that agree best.

A median needs the scene in half of the frames, and this in about eight.
"""

from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...kernels._foreground import Limits, deviations
from ...kernels._image import enlarged, local_mean
from ...kernels._statistics import quantile, quantiles
from .frames import temporal_median

_SIDE = 4  # thumbnail pixels; frames are compared over 3×3 such patches
_AGREEING, _MOST_CANDIDATES = 8, 64
_SAME, _FLAT = 0.13, 0.55  # a difference and a texture that count as none, in least contrasts
_MAJORITY, _TEXTURE = 0.3, 0.5  # weights in a candidate's cost
_COHERENCE_RADII = (3, 2, 1)  # patches
_LEAST_SUPPORT = 0.05  # of the frames


class Recurrence:
    """How far each of `(n, C, h, w)` frames is from each other, patch by patch."""

    def __init__(self, frames: Tensor, least_contrast: Tensor, agreeing: int = _AGREEING) -> None:
        count, self._size = len(frames), frames.shape[2:]
        self._stride = -(-count // _MOST_CANDIDATES)
        self._share = min(1.0, min(agreeing, max(1, count // 3)) / max(count - 1, 1) + 1e-6)
        squares = _squared_distances(frames, self._stride)
        self._distances = squares.clamp_min_(0).add_((_SAME * least_contrast) ** 2).log_()
        rows = self._distances.flatten(0, 2)
        nearer, further = quantiles(rows, (self._share / 2, self._share), None)
        looseness = ((nearer + further) / 2).view(self._distances.shape[:3])
        # What is clipped or drawn in has no noise, and is no likelier to be the scene for that.
        looseness = looseness.maximum(quantile(looseness.amin(2).view(1, -1), 0.5))
        # Flat things, such as leaves close to the lens, agree by chance. Detail does not.
        brightness = frames[:: self._stride].mean(1)
        detail = local_mean(self.patches((brightness - local_mean(brightness, 2)).square_()), 1)
        self._costs = (looseness + _MAJORITY * self._distances.mean(3)).movedim(2, 0)
        self._costs = self._costs - _TEXTURE * (detail + (_FLAT * least_contrast) ** 2).log_()
        self._count = count

    @staticmethod
    def patches(images: Tensor) -> Tensor:
        return avg_pool2d(images, _SIDE, ceil_mode=True)

    def calm_frames(self, penalties: Tensor | None = None) -> Tensor:
        """Return 1 for the frames that show the scene at each place, `(n, h, w)`.

        `penalties`, of that shape, count against a frame being chosen to stand for the scene.
        """
        costs = self._costs
        if penalties is not None:
            costs = costs + local_mean(self.patches(penalties[:: self._stride]), 1)
        distances, nearest = self._from_best(costs)
        # Half of an object is no scene: prefer frames that also agree with the neighbours' choice.
        for radius in _COHERENCE_RADII:
            disagreement = distances.maximum(nearest)[:: self._stride]
            distances, nearest = self._from_best(costs + local_mean(disagreement, radius))
        return enlarged((distances <= nearest).to(costs.dtype), _SIDE, self._size)

    def _from_best(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """Each frame's distance from the cheapest candidate, and that of the last that agrees."""
        best = costs.argmin(0)[:, :, None, None].expand(-1, -1, 1, self._count)
        distances = self._distances.gather(2, best).squeeze(2)
        return distances.movedim(2, 0), quantile(distances, self._share)


def consensus(frames: Tensor, votes: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The median of the frames that vote at each place, and where each frame is like it."""
    picture = temporal_median(frames, votes.unsqueeze(1)).nan_to_num(0, 0, 0)
    return picture, deviations(frames - picture, limits) < 1


def supported(votes: Tensor) -> Tensor:
    return votes.sum(0) >= max(2, round(_LEAST_SUPPORT * len(votes)))


def _squared_distances(frames: Tensor, stride: int) -> Tensor:
    """Mean squares between every stride-th frame and all: `(patches down, across, m, n)`."""
    count, channels, height, width = frames.shape
    centred = pad(frames - frames.mean(0), (0, -width % _SIDE, 0, -height % _SIDE), "replicate")
    down, across = centred.shape[2] // _SIDE, centred.shape[3] // _SIDE
    patches = centred.view(count, channels, down, _SIDE, across, _SIDE).permute(2, 4, 0, 1, 3, 5)
    patches = patches.reshape(down * across, count, -1)
    norms = patches.square().sum(2)
    squares = norms[:, ::stride, None] + norms[:, None]
    squares.baddbmm_(patches[:, ::stride], patches.mT, alpha=-2)
    pooled = avg_pool2d(squares.view(1, down, across, -1).movedim(3, 1), 3, 1, 1, False, False)
    return pooled.movedim(1, 3).reshape(down, across, -1, count).div_(patches.shape[2])
