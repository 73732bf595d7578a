"""A Tucker fit in progress, and its residuals.

Each slice may have a scale. The fit is to X divided by them all, in which the noise is about even.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels._batches import per_member
from ...kernels._fibers import along_fibers, fiber_coefficients
from ...kernels._linalg import orthonormal_rows
from ...kernels._products import small_mode_product
from ...kernels._scales import residual_magnitudes, residual_scale
from ...kernels._statistics import max_abs
from ...kernels._weighing import Loss, Rows
from .sample import ModeSample, Samples

_LARGEST_CORE = 1e9


class Probed(NamedTuple):
    """|X − L| on a sample's probe, `(b, d, n)`, and its scale in each slice, `(b, d)`."""

    magnitudes: Tensor
    valid: Tensor | None
    scale: Tensor
    design: Tensor  # its columns there


class State(NamedTuple):
    """L is `unit * core ×_i (scales[i] * bases[i])ᵀ`, and the rest is in the terms of the core."""

    core: Tensor
    bases: tuple[Tensor, ...]  # `(b, r_i, d_i)`, with orthonormal rows
    scales: tuple[Tensor, ...]  # `(b, d_i)`; a first fit has none, which halves its time
    unit: Tensor
    floors: tuple[Tensor, ...]  # each slice's least width; it falls as the slice settles
    noise: Tensor  # the residuals' scale
    core_noise: Tensor  # the deviation that they cause in an entry of the core
    size: Tensor  # of L's variation
    change: Tensor
    residual: Tensor
    slack: Tensor

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(self.core.shape[1:])

    def factors(self) -> tuple[Tensor, list[Tensor]]:
        """Return L's core and factors in X's unit."""
        scaled = [basis * scale.unsqueeze(1) for basis, scale in zip(self.bases, self.scales)]
        core = self.core * per_member(self.unit, self.core)
        return core, [basis.mT.contiguous() for basis in scaled or self.bases]

    def with_scales(self) -> "State":
        ones = (torch.ones_like(basis[:, 0]) for basis in self.bases)
        return self._replace(scales=self.scales or tuple(ones))

    def in_range(self) -> "State":
        """Raise the unit if the core has outgrown it: a peak can be 1e20 typical entries tall."""
        factor = (max_abs(self.core.detach()) / _LARGEST_CORE).clamp_min(1)
        return self._replace(
            core=self.core / per_member(factor, self.core),
            unit=self.unit * factor,
            floors=tuple(floor / factor.unsqueeze(1) for floor in self.floors),
        )

    def with_floor(self, width: Tensor) -> "State":
        return self._replace(floors=tuple(width[:, None].expand_as(b[:, 0]) for b in self.bases))

    def with_factor(self, sample: ModeSample, factor: Tensor) -> "State":
        """Replace a mode's factor, `(b, r, d)`, and make it orthonormal again."""
        basis = orthonormal_rows(factor, sample.across_slices)
        turn = sample.across_slices.sum(torch.bmm(basis, factor.mT))
        return self.with_basis(sample.mode, basis, turn)

    def with_basis(self, mode: int, basis: Tensor, turn: Tensor) -> "State":
        """Replace a mode's factor by `turn.mT @ basis`."""
        core = small_mode_product(self.core, turn, mode)
        return self._replace(core=core, bases=replaced(self.bases, mode, basis))

    def design(self, sample: ModeSample) -> Tensor:
        """The rest of the model, on which the sample's slices are regressed: `(b, r, fibers)`."""
        return fiber_coefficients(self.core, self.bases, sample.fibers)

    def _units(self, sample: ModeSample, probed: bool = False) -> tuple[Tensor, Tensor | None]:
        """What divides X in each slice, and in each fiber."""
        if not self.scales:
            return self.unit.unsqueeze(1), None
        fibers = sample.probe_fibers if probed else sample.fibers
        return self.unit.unsqueeze(1) * self.scales[sample.mode], along_fibers(self.scales, fibers)

    def rows(self, sample: ModeSample, loss: Loss, widths: Tensor) -> Rows:
        return Rows(sample.values, sample.observed, loss, widths, *self._units(sample))

    def fitted(self, sample: ModeSample, design: Tensor) -> Tensor:
        """L with the scales, from `Probed.design`."""
        basis = self.bases[sample.mode]
        if self.scales:
            basis = basis * self.scales[sample.mode].unsqueeze(1)
            design = design * along_fibers(self.scales, sample.probe_fibers)
        return torch.bmm(basis.mT, design)

    def probe(self, sample: ModeSample, design: Tensor) -> Probed:
        basis, design = self.bases[sample.mode], sample.on_probe(design)
        units = self._units(sample, probed=True)
        sizes = residual_magnitudes(sample.probe_values, design, basis, *units)
        valid = sample.probe_observed
        count = sample.total_fibers if sample.observed is None else sample.counts.clamp_min(1)
        scale = residual_scale(sizes, valid, basis.shape[1] / count)
        scale = sample.across_fibers.geometric_mean(scale, sample.fibers.size)
        return Probed(sizes, valid, scale, design)


def empty_state(samples: Samples, unit: Tensor) -> State:
    """L = 0."""
    zero = torch.zeros_like(unit)
    bases = tuple(torch.zeros_like(sample.counts).unsqueeze(1) for sample in samples)
    core = zero.view(-1, *[1] * len(samples))
    return State(core, bases, (), unit, (), zero, zero, zero, zero, zero + 1, zero)


def replaced(items: Sequence[Tensor], mode: int, item: Tensor) -> tuple[Tensor, ...]:
    return (*items[:mode], item, *items[mode + 1 :])
