"""Separating a video as it arrives, from the frames before it alone."""

import torch
from torch import Tensor

from ..._runtime.devices import empty, spans
from ...kernels._image import dilate
from ...solvers._orltm import ORLTM
from .foreground import ForegroundRule, unrest_of
from .ghosts import find_ghosts
from .still_scene import exposure_range

RUN_LENGTH = 16  # frames between updates

_NOISE_MEMORY = 200  # frames
_FIRST_NOISE = 0.02  # of the video's range
_PATIENCE = 3000  # frames, after which a still object is part of the scene
_CUT_SHARE = 0.5  # of a frame
_MARGIN = 3  # pixels around an object that are not learned from either
_SCENE_RATE = 0.3  # per run
_UNREST_STRIDE = 37


class LiveBackground:
    """ORLTM, which is shown the empty scene wherever it finds an object."""

    def __init__(self, rank: int) -> None:
        self._model = ORLTM(rank, batch_size=RUN_LENGTH)
        self._seen = 0

    def __call__(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the backgrounds and bool `(n, H, W)` masks of the next `(n, H, W, C)` frames."""
        self._whole_numbers = not frames.is_floating_point()  # which the model should keep seeing
        parts, first = [], 0
        while first < len(frames):
            # Short runs at first, since a frame is judged by what was learned before its run.
            length = min(RUN_LENGTH, 1 << max(self._seen.bit_length() - 1, 0))
            run = frames[first : first + length - self._seen % length].movedim(3, 1)
            run = empty(run.shape, torch.float32, run.device).copy_(run)
            parts.append(self._separate(run) if self._seen else self._begin(run))
            first += len(run)
        backgrounds, masks = (
            part[0] if len(part) == 1 else torch.cat(part) for part in zip(*parts)
        )
        return backgrounds.movedim(1, 3), masks

    def _begin(self, frame: Tensor) -> tuple[Tensor, Tensor]:
        if frame.any():
            self._model._learn_only(frame)
            self._extremes = torch.stack(frame.aminmax())
            self._noise = torch.ones_like(frame[0, 0]) * exposure_range(frame)[1] * _FIRST_NOISE
            self._covered = torch.zeros_like(self._noise)  # frames in a row under an object
            self._scene = frame[0].clone()  # each pixel's background when it was last in view
            self._seen = 1
        return frame, torch.zeros_like(frame[:, 0], dtype=torch.bool)

    def _separate(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Separate `(n, C, H, W)` frames and learn from them, which overwrites them."""
        self._extremes = torch.stack(
            torch.stack([*self._extremes, *frames[-1].aminmax()]).aminmax()
        )
        black, unit = exposure_range(self._extremes)
        backgrounds, misfits = self._model._low_rank_only(frames)
        rule = ForegroundRule((backgrounds[-1] - black) / unit, self._noise / unit, unit)
        ends = frames[[0, -1]]
        masks, hidden, excess = self._find_objects(frames, backgrounds, rule)

        hidden &= ~misfits.view(-1, 1, 1)
        self._covered = (self._covered + len(frames)) * (masks & hidden).view(torch.uint8).amin(0)
        gains = self._follow_scene(backgrounds, hidden)
        stale = find_ghosts(ends, self._scene, unit, self._covered > 0, masks[-1])
        stale |= self._covered > _PATIENCE
        if stale.any():
            self._model._replace_entries(stale.expand_as(ends[1]), ends[1])
            self._scene = torch.where(stale, ends[1], self._scene)
            hidden &= ~stale
            self._covered *= ~stale
        for frame, gain, objects in zip(frames, gains, hidden):
            shown = self._scene * gain
            frame.lerp_(shown.round_() if self._whole_numbers else shown, objects.float())
        self._noise += excess / min(self._seen + len(frames) + 4, _NOISE_MEMORY)
        self._seen = 0 if self._model._learn_only(frames) else self._seen + len(frames)
        return backgrounds, masks

    def _follow_scene(self, backgrounds: Tensor, hidden: Tensor) -> Tensor:
        """Update the scene where it is in view; return each frame's gain on it, `(n, C, 1, 1)`.

        The model's own guess under an object would drift, with nothing to correct it.
        """
        in_view = 1 - hidden.view(torch.uint8).amax(0).float()
        weights = in_view[::4, ::4] * self._scene[:, ::4, ::4]
        gains = (backgrounds[..., ::4, ::4] * weights).sum((2, 3), keepdim=True)
        gains /= (self._scene[:, ::4, ::4] * weights).sum((1, 2), keepdim=True)
        gains = gains.nan_to_num(1.0, 1.0, 1.0).clamp(0.1, 10)
        self._scene = (self._scene * gains[-1]).lerp_(backgrounds[-1], in_view * _SCENE_RATE)
        return gains / gains[-1]

    def _find_objects(
        self, frames: Tensor, backgrounds: Tensor, rule: ForegroundRule
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the masks, what to hide from the model, and the rest's error beyond the noise."""
        masks = torch.empty_like(frames[:, 0], dtype=torch.bool)
        hidden, excess = torch.empty_like(masks), torch.zeros_like(self._noise)
        usual = rule.noise.flatten()[::_UNREST_STRIDE]
        usual, restless = usual.topk(max(1, len(usual) // 4))
        ceiling = 2 * rule.thresholds()
        for run in spans(len(frames), frames[0].numel() // 3, frames.device):
            residuals = frames[run] - backgrounds[run]
            errors = residuals.abs().amax(1)
            sampled = errors.flatten(1)[:, restless * _UNREST_STRIDE]
            masks[run] = rule(residuals, unrest_of(sampled, usual))
            flags = masks[run].view(torch.uint8)
            # After a cut nearly everything is foreground, and has to be learned.
            whole = flags.flatten(1).sum(1, dtype=torch.int32) > _CUT_SHARE * flags[0].numel()
            hidden[run] = objects = dilate(flags, _MARGIN).mul_(~whole.view(-1, 1, 1))
            excess += errors.clamp_max_(ceiling).sub_(self._noise).mul_(1 - objects).sum(0)
        return masks, hidden, excess
