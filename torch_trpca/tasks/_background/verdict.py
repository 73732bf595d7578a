"""Why a video's background may not be trusted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._image import local_mean
from ...kernels._statistics import quantile
from .cells import reduced
from .fit import Findings

_PIXELS, _PAIRS = 16000, 16
_ALIKE, _UNLIKE, _BETTER_ALIGNED = 0.25, 0.05, 0.15  # correlations
_BEYOND_CHANCE = 5.0  # deviations of the correlations at all shifts
_MOST_SHAKE = 0.05  # of the picture's side
_OFTEN = 0.3
_SHOT_FRAMES, _EARLIER_FRAMES, _ACROSS_CUT = 4, 12, 0.45
_RARELY, _RARE_PLACES = 0.12, 0.2
_RESTLESS = 0.1  # of the range, in the quietest quarter of the picture


class ClipFaults(NamedTuple):
    camera_moves: bool = False
    cuts: tuple[int, ...] = ()  # for each, the first frame that is known to follow it
    rarely_seen: bool = False
    restless: bool = False

    def causes(self) -> dict[str, str]:
        """A message for each cause, by its name. The first two explain any others."""
        found = {}
        if self.camera_moves:
            found["camera_moves"] = (
                "the camera moves, and a background needs a fixed camera, so the masks are not to "
                "be trusted. Stabilise the video, or keep to a part in which the camera rests"
            )
        if self.cuts:
            more = f", and {len(self.cuts) - 1} more times" * (len(self.cuts) > 1)
            found["scene_cuts"] = (
                f"the scene cuts at or shortly before frame {self.cuts[0]}{more}, and a background "
                "needs a fixed camera on one scene. Separate each shot by itself"
            )
        if self.rarely_seen and not found:
            found["rarely_seen"] = (
                "much of the scene is too rarely seen to be learned, so the background may hold "
                "objects. Include frames that show it empty"
            )
        if self.restless and not found:
            found["restless"] = (
                "the scene is too restless, or always hidden, so only objects of strong contrast "
                "are found. Use a fixed camera, and include frames that show the scene empty"
            )
        return found


def judge(findings: Findings, times: Sequence[int]) -> ClipFaults:
    """`times` are the numbers of the frames that were learned from."""
    details, found = _details(findings.cells), findings.survey
    rare = (found.clear.mean(0) < _RARELY).to(details.dtype).mean() > _RARE_PLACES
    restless = quantile(found.limits.brightness.view(1, -1), 0.25)[0] > _RESTLESS
    likeness = details.flatten(1) @ details.flatten(1).mT
    cutting = _cuts(likeness)
    travel, aligned = _alignment(details, cutting.cumsum(0))
    moving = (travel > _MOST_SHAKE) | (restless & (aligned > _OFTEN))
    moving |= _view_drifts(likeness) & ~cutting.any()
    moving &= _changes_widely(findings.cells)
    flags = torch.cat([torch.stack([moving, rare, restless]), cutting])
    moves, rarely_seen, restless, *cuts = flags.tolist()
    return ClipFaults(moves, tuple(t for t, cut in zip(times, cuts) if cut), rarely_seen, restless)


def _details(cells: Tensor) -> Tensor:
    """Each frame's edges, `(n, h, w)` of length 1, in which exposure and objects count little."""
    side = max(1, round(math.sqrt(cells[0, 0].numel() / _PIXELS)))
    brightness = reduced(cells.mean(1), side)
    edges = local_mean(brightness, 1) - local_mean(brightness, 5)
    edges = (edges.abs() - 1e-5).clamp_min_(0).sqrt_().copysign_(edges)
    down, across = (
        torch.hann_window(size + 2, False, dtype=edges.dtype, device=edges.device)[1:-1].sqrt()
        for size in edges.shape[1:]
    )
    edges *= down.outer(across)
    return edges / (edges.square().sum((1, 2), keepdim=True).sqrt() + 1e-9)


def _alignment(details: Tensor, shots: Tensor) -> tuple[Tensor, Tensor]:
    """How far the picture steadily shifts, and the share of near frames that a shift aligns."""
    count, height, width = details.shape
    pairs = []
    for lag in (min(count - 1, 1 + count // 16), count // 4, count // 2):
        starts = [(count - 1 - lag) * k // (_PAIRS - 1) for k in range(_PAIRS)]
        pairs += [(start, start + lag) for start in starts]
    first, second = map(list, zip(*pairs))
    earlier, later = torch.fft.rfft2(details[first]), torch.fft.rfft2(details[second])
    correlations = torch.fft.irfft2(earlier * later.conj(), (height, width)).flatten(1)
    best, place = correlations.max(1)
    down = (place // width + height // 2) % height - height // 2
    across = (place % width + width // 2) % width - width // 2
    aligned = (best > _ALIKE) & (best > correlations[:, 0] + _BETTER_ALIGNED)
    aligned &= (best > _BEYOND_CHANCE * correlations.std(1, False)) & (
        shots[first] == shots[second]
    )
    shifts = torch.stack([down, across]).to(best) * aligned / math.sqrt(height * width)
    travel = torch.hypot(*quantile(shifts.view(2, -1, _PAIRS), 0.5)).max()
    return travel, aligned[:_PAIRS].to(best).mean()


def _changes_widely(cells: Tensor) -> Tensor:
    """A camera changes the whole picture. On a plain scene, one object may have all the edges."""
    brightness, half = cells.mean(1).flatten(1), len(cells) // 2
    changes = (brightness[half:] - brightness[: len(cells) - half]).abs()
    return (changes > _RESTLESS / 2).to(cells.dtype).mean() > 0.25


def _view_drifts(likeness: Tensor) -> Tensor:
    """Whether neighbours are alike and distant frames not at all, as in a zoom."""
    near, far = (
        quantile(likeness.diagonal(min(lag, len(likeness) - 1))[None], 0.5)[0]
        for lag in (1, len(likeness) // 2)
    )
    return (near > 2 * _ALIKE) & (far < _UNLIKE)


def _cuts(likeness: Tensor) -> Tensor:
    """For each frame, whether it starts frames that are alike, and unlike those alike before it."""
    count = len(likeness)
    frames = torch.arange(count, device=likeness.device).unsqueeze(1)
    steps = torch.arange(_EARLIER_FRAMES, device=likeness.device)
    before = (frames - 1 - steps).clamp_min(0)
    after = (frames + steps[:_SHOT_FRAMES]).clamp_max(count - 1)

    def between(first: Tensor, second: Tensor) -> Tensor:
        return likeness[first.unsqueeze(2), second.unsqueeze(1)].flatten(1)

    within = torch.minimum(
        *(between(shot[:, :1], shot[:, 1:_SHOT_FRAMES]).amax(1) for shot in (before, after))
    )
    inner = (frames[:, 0] > 1) & (frames[:, 0] < count - 1)
    return inner & (within > _ALIKE) & (between(before, after).amax(1) < _ACROSS_CUT * within)
