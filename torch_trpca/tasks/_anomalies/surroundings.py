"""What a cell of a grid shares with the cells around it, which is no anomaly."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels._statistics import quantile

_COMPONENTS, _REACH = 16, 7
_SHARE = 0.8  # what is left still shows inside an object that is wider than the reach


def remove_surroundings(along: Tensor, present: Tensor, grid: Sequence[int]) -> None:
    """From the leading components, `(cells, k)`: their running medians along each mode."""
    if len(modes := [mode for mode, size in enumerate(grid) if size > _REACH]) < 2:
        return

    def windows(x: Tensor, mode: int) -> Tensor:
        padded = pad(x.reshape(*grid).movedim(mode, -1), (_REACH, _REACH))
        return padded.unfold(-1, 2 * _REACH + 1, 1).movedim(-2, mode).contiguous()

    valid = [windows(present, mode) for mode in modes]
    for component in along.T[:_COMPONENTS]:
        medians = [quantile(windows(component.float(), m), 0.5, v) for m, v in zip(modes, valid)]
        component -= _SHARE * torch.stack(medians).mean(0).flatten().nan_to_num(posinf=0)
