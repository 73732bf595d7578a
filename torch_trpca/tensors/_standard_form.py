"""A tensor without its slices' units and offsets, and with its modes in the order of their use."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.tracing import Held
from ..kernels import mode_product
from ..kernels._fibers import gather_fibers
from ..kernels._formulas import formula
from ..kernels._linalg import cholesky
from ..kernels._shrinkage import Expansion
from ..kernels._statistics import outer, quantile, subsample
from ._entries import Entries
from ._order import Smooth, ordered_modes
from ._sampling import draw_fibers, generator, others
from ._source import Source
from ._tucker import TuckerTensor, from_flat

_FIBERS = 1024  # observed entries that measure a slice
_LEAST_ROWS = 30  # of a wide table whose columns can be measured
_SAME_KIND = 8.0  # slices of a tensor may differ this much and still be in one unit
_FARTHEST = 1e12  # in units; its square must be finite


class Units(NamedTuple):
    """Of a mode's slices, each `(b, d)`."""

    offset: Tensor
    unit: Tensor
    step: Tensor  # between the values that a slice can take, or 0 if they lie on no grid

    @property
    def is_coarse(self) -> Tensor:
        return 4 * self.step > self.unit


def slice_units(values: Tensor, observed: Tensor | None) -> Units:
    """Measure some entries of each slice, `(b, d, n)`. A constant slice has the others' unit."""
    median = quantile(values, 0.5, observed).nan_to_num(posinf=0)
    distances, apart, others, ties, nearest = _distances(values, observed, median)
    unit = quantile(distances, 0.6, apart).where((others > 2) | (ties <= 2), math.inf)
    usual = quantile(unit, 0.5, unit.isfinite()).unsqueeze(1)
    usual = usual.where(usual.isfinite(), median.abs().amax(1, keepdim=True))
    unit = unit.where(unit.isfinite(), usual.where(usual > 0, 1))
    nearest = -nearest.nan_to_num(neginf=0)
    return Units(median, unit, nearest * (ties.minimum(_near(distances, apart, nearest)) > 2))


@formula
def _distances(values: Tensor, observed: Tensor | None, median: Tensor) -> tuple[Tensor, ...]:
    """Also which are not 0, how many are not and are, and the negative of the least that is not."""
    distances = (values - median[:, :, None]).abs()
    apart, tied = distances > 0, distances == 0
    if observed is not None:
        apart, tied = apart & observed, tied & observed
    nearest = (-distances.detach()).where(apart, -math.inf).amax(2)
    return distances, apart, apart.to(values).sum(2), tied.to(values).sum(2), nearest


@formula
def _near(distances: Tensor, apart: Tensor, nearest: Tensor) -> Tensor:
    return (apart & (distances < 1.5 * nearest[:, :, None])).to(distances).sum(2)


@formula
def _mean_distance(values: Tensor, observed: Tensor | None, offset: Tensor) -> Tensor:
    distances = (values - offset[:, :, None]).abs()
    return (distances if observed is None else distances * observed).mean(2)


class StandardForm:
    """All of a source, as (x − offset) / unit, with the offsets and units of one mode's slices.

    A mode that is as long as the others together comes last, and needs no basis. Unless one of the
    others is ordered, they become the columns of a table, each with a unit and an offset. In other
    tensors only those count that set a slice far apart, and if the form `adapts`, the most
    compressible mode comes first.

    Attributes:
        values, observed: `(b, *shape)`; the values are 0 where missing.
        telling: the observed entries that say something of the noise. Those of a constant slice
            or of a region of exact zeros do not.
        steps: between the values of each slice of every mode, `(b, Σ d)`.
        ordered_modes: those of the source that `smooth` stands for.
        ordered: for each mode of this form, whether it is one of those.
        based_modes: how many modes have a basis.
    """

    def __init__(
        self,
        source: Source,
        copies: int,
        *,
        adapts: bool,
        smooth: Smooth,
        held: Held = Tensor.detach,
    ) -> None:
        self._held = held
        self._source, shape, modes = source, source.shape, range(len(source.shape))
        self.values, observed = source.whole(copies)
        source.require_finite()
        everywhere = self.values.new_ones((), dtype=torch.bool).expand_as(self.values)
        self.observed = (everywhere if observed is None else observed).contiguous()
        self.telling = self.observed
        longest, self._order = shape.index(max(shape)), list(modes)
        is_long = shape[longest] ** 2 >= math.prod(shape)
        self.ordered_modes = ordered = ordered_modes(smooth, self.values, self.observed)
        self.is_table = is_long and set(ordered) <= {longest}
        if is_long:
            self._reorder([*others(modes, longest), longest])
        # A wide matrix's own columns are in the second mode here.
        columns = int(len(shape) == 2 and longest == 1 and shape[0] >= _LEAST_ROWS)
        columns *= 1 not in ordered
        self.has_columns_first = self.is_table and not columns
        if self.is_table or columns:
            self.values, self.observed = self.values.flatten(1, -2), self.observed.flatten(1, -2)
            ones = self.values.new_ones((source.batch, self.values.shape[2 - columns]))
            self._units = [Units(ones, ones, 0 * ones)]
            self._units.insert(columns, slice_units(*self._fibers(columns)))
        else:
            self._units = _of_one_mode(
                [self._fibers(mode) for mode in modes], [mode in ordered for mode in self._order]
            )
        offsets, units, _ = zip(*self._units)
        flat = self.values.flatten(2), self.observed.flatten(2)
        fine = outer([(~own.is_coarse).to(self.values) for own in self._units])
        standard = _standard(*flat, *outer(offsets), *outer(units), *fine)
        self.values, self.telling = (part.contiguous().view(self.values.shape) for part in standard)
        self._has_offsets = not adapts or bool(torch.stack([o.any() for o in offsets]).all())
        if adapts and not is_long:
            first = _most_compressible([self._fibers(mode) for mode in modes])
            self._reorder([first, *others(modes, first)])
            self._units = [self._units[mode] for mode in self._order]
        self.shape, self.observed_share = self.values.shape[1:], source.observed_share
        flags = tuple(mode in ordered for mode in self._order)
        self.ordered, self.based_modes = flags[-len(self.shape) :], len(self.shape) - is_long
        self.steps = torch.cat([own.step / own.unit for own in self._units], 1).detach()

    def units_at(self, entries: Entries) -> tuple[Tensor, Tensor]:
        """Their offsets and their units, each `(b, n)` in double precision."""
        offsets, units, _ = (torch.cat(parts, 1).double() for parts in zip(*self._units))
        return entries.of_slices(offsets).prod(1), entries.of_slices(units).prod(1)

    def values_at(self, tensor: TuckerTensor, entries: Entries) -> Tensor:
        """The entries, in this form, of one tensor of the source's shape: `(1, n)`."""
        shape = [self._source.shape[mode] for mode in self._order]
        places = [entries.positions // math.prod(shape[k + 1 :]) % d for k, d in enumerate(shape)]
        core, factors = tensor._flat_parts()
        values = TuckerTensor(core[0], [factor[0] for factor in factors])._points(
            [places[self._order.index(mode)] for mode in range(len(shape))]
        )
        offset, unit = self.units_at(entries)
        return ((values - offset) / unit).to(values)

    def arranged(self, x: Tensor) -> Tensor:
        """Lay out a tensor of the source's shape as `values` is."""
        x = x.reshape(-1, *self._source.shape)
        return x.permute(0, *[1 + mode for mode in self._order]).reshape(self.values.shape)

    def unarranged(self, x: Tensor) -> Tensor:
        x = x.reshape(len(x), *[self._source.shape[mode] for mode in self._order])
        return x.permute(0, *[1 + self._order.index(mode) for mode in range(x.ndim - 1)])

    def in_units(self, x: Tensor, *, offsets: bool) -> Tensor:
        """Give a dense tensor in this form its units back, and maybe its offsets."""
        offset, unit, _ = (outer(parts) for parts in zip(*self._units))
        scaled = x.flatten(2) * unit[0] * unit[1]
        return (scaled.addcmul_(*offset) if offsets else scaled).view(x.shape)

    def without_units(self, x: Tensor) -> Tensor:
        """Undo `in_units` with offsets."""
        offset, unit, _ = (outer(parts) for parts in zip(*self._units))
        return ((x.flatten(2) - offset[0] * offset[1]) / (unit[0] * unit[1])).view(x.shape)

    def _reorder(self, order: list[int]) -> None:
        self._order, axes = order, [0, *[1 + mode for mode in order]]
        self.values, self.telling = (
            part.permute(axes).contiguous() for part in (self.values, self.telling)
        )
        if self._source.masked:
            self.observed = self.observed.permute(axes).contiguous()
        else:
            self.observed = torch.ones_like(self.values, dtype=torch.bool)

    def _fibers(self, mode: int) -> tuple[Tensor, Tensor | None]:
        source, shape = self._source, self.values.shape[1:]
        count = math.ceil(_FIBERS / source.observed_share)
        fibers = draw_fibers(generator(0, "units"), shape, mode, count, source.device)
        observed = gather_fibers(self.observed, fibers).contiguous() if source.masked else None
        return gather_fibers(self._held(self.values), fibers).contiguous(), observed

    def restored(self, low_rank: Expansion, scales: Sequence[Tensor]) -> TuckerTensor:
        """The tensor that, in this form, is `low_rank` times any `scales` of its slices."""
        core, factors = low_rank.core, low_rank.factors()
        if self.based_modes < len(self.shape):
            rows = core.flatten(1, -2)
            core = _identity(rows.shape[1], core).unflatten(1, core.shape[1:-1])
            factors.append(rows.mT)
        units = [own.unit for own in self._units]
        units = [unit * scale for unit, scale in zip(units, scales)] or units
        factors = [factor * unit.unsqueeze(2) for factor, unit in zip(factors, units)]
        if self._has_offsets:  # they are one more component
            corner = [side for r in reversed(core.shape[1:]) for side in (r, 0)]
            one = pad(core.new_ones([1] * core.ndim), corner)
            core = pad(core, (0, 1) * len(factors)) + one
            factors = [torch.cat([f, u.offset[..., None]], 2) for f, u in zip(factors, self._units)]
        shape = [self._source.shape[mode] for mode in self._order]
        if self.is_table and factors[0].shape[2] > factors[0].shape[1]:
            core = _identity(self.shape[0], core)
            factors = [core, factors[1] @ factors[0].mT]
        if len(shape) > len(factors):  # the table's columns are several modes
            core = (factors[0] @ core).view(len(core), *shape[:-1], -1)
            factors = [*[_identity(size, core) for size in shape[:-1]], factors[1]]
        for mode, factor in enumerate(factors):
            if factor.shape[2] > factor.shape[1]:
                core = mode_product(core, factor, mode, batch_dims=1)
                factors[mode] = _identity(factor.shape[1], core)
        places = [self._order.index(mode) for mode in range(len(shape))]
        core = core.permute(0, *[1 + place for place in places]).contiguous()
        return from_flat(core, [factors[p].contiguous() for p in places], self._source.batch_shape)

    def restored_whole(self, x: Tensor) -> TuckerTensor:
        """Likewise for a dense tensor, if no mode is long. It is its own core."""
        core = self.unarranged(self.in_units(x, offsets=True))
        factors = [_identity(size, core) for size in self._source.shape]
        return from_flat(core, factors, self._source.batch_shape)

    def restored_scales(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """From log scales in this form: x's usual scale, `(b,)`, and its slices', `(b, Σ d)`."""
        logs = [log + own.unit.log() for log, own in zip(joined.split(self.shape, 1), self._units)]
        shape = [self._source.shape[mode] for mode in self._order]
        if len(shape) > len(logs):  # the nearest product of one scale for each mode
            merged, mean = logs[0].view(-1, *shape[:-1]), logs[0].mean(1, keepdim=True)
            logs[:1] = [
                merged.movedim(1 + k, 1).flatten(2).mean(2) - mean * (k > 0)
                for k in range(len(shape) - 1)
            ]
        usual = [quantile(log, 0.5).unsqueeze(1) for log in logs]
        places = [self._order.index(mode) for mode in range(len(shape))]
        relative = torch.cat([logs[place] - usual[place] for place in places], 1)
        return torch.cat(usual, 1).sum(1).exp(), relative.exp()


@formula
def _standard(
    x: Tensor,
    observed: Tensor,
    offset: Tensor,
    other_offset: Tensor,
    unit: Tensor,
    other_unit: Tensor,
    fine: Tensor,
    other_fine: Tensor,
) -> tuple[Tensor, Tensor]:
    values = ((x - offset * other_offset) / (unit * other_unit)).clamp(-_FARTHEST, _FARTHEST)
    return values * observed, observed & ~(((x == 0) | (values == 0)) & (fine * other_fine > 0))


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device).expand(len(like), -1, -1)


def _common_units(values: Tensor, observed: Tensor | None) -> Units:
    """One for all slices, since any of their own would break the order."""
    entries = (
        None if x is None else subsample(x, 16 * _FIBERS)[:, None] for x in (values, observed)
    )
    return Units._make(own.expand(values.shape[:2]) for own in slice_units(*entries))  # type: ignore[arg-type]


def _of_one_mode(samples: list[tuple[Tensor, Tensor | None]], ordered: list[bool]) -> list[Units]:
    """Keep the units of the mode whose slices are narrowest, as far as they set a slice apart.

    The other modes get 1, so that an entry's offset and unit are the products over all modes.
    """
    modes = [(_common_units if o else slice_units)(*sample) for sample, o in zip(samples, ordered)]
    widths = torch.stack([own.unit.detach().log().mean(1) for own in modes], 1)
    narrowest, kept = widths.argmin(1, keepdim=True), []
    for mode, ((offset, unit, step), (values, observed)) in enumerate(zip(modes, samples)):
        # A faint slice with outliers as large as the others' has no unit of its own.
        extent = unit.maximum(_mean_distance(values, observed, offset))
        chosen, usual = narrowest == mode, quantile(unit, 0.5).unsqueeze(1)
        offset = offset - offset.clamp(-_SAME_KIND * unit, _SAME_KIND * unit)
        unit = usual.clamp(unit / _SAME_KIND, extent * _SAME_KIND)
        kept.append(Units(offset.where(chosen, 1), unit.where(chosen, 1), step * chosen))
    return kept


@torch.no_grad()
def _most_compressible(samples: list[tuple[Tensor, Tensor | None]]) -> int:
    """The mode whose fibers span the least volume for each dimension, gross outliers aside."""
    values, observed = (None if part is None else subsample(part, _FIBERS) for part in samples[0])
    assert values is not None
    centre = quantile(values, 0.5, observed)
    bound = 3 * quantile((values - centre).abs(), 0.75, observed).clamp_min(1)
    volumes = []
    for values, observed in samples:
        rows = (values - centre).clamp(-bound, bound) * (1 if observed is None else observed)
        gram = (rows @ rows.mT).double() / rows.shape[2]
        gram.diagonal(dim1=1, dim2=2).add_(1e-4)
        volumes.append(cholesky(gram).diagonal(dim1=1, dim2=2).log().mean(1))
    return int(torch.cat(volumes).argmin())
