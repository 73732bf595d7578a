"""`fill` on plain tensors: which gaps to fill, on which grid, and within which bounds."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import upload
from ..._runtime.precision import full_precision
from ...solvers._verdict.warnings import ConvergenceWarning, named_slices, warn
from ...tensors._order import Smooth, ordered_modes
from ...tensors._source import Source
from ...tensors._standard_form import StandardForm
from ...tensors._time import Time, grid_places
from .model import Filler, Filling, Plan

COPIES = 20  # of the tensor, at the peak
_LEAST_HIDDEN = 5  # entries that measure a column's error
_MOST_NAMED = 5


class Layout(NamedTuple):
    """What labels say about an array."""

    time: Time | None = None
    columns: Sequence[str] | None = None  # a table's names; such columns have no order


class Options(NamedTuple):
    replaces: bool = False  # the outliers
    bounds: tuple[float, float] | None = None
    smooth: Smooth = True
    seed: int = 0


class Fills(NamedTuple):
    """The first four have the array's shape."""

    values: Tensor  # which only count where `filled`
    standard_error: Tensor
    filled: Tensor
    outliers: Tensor
    held_out_error: Tensor  # of each column of a matrix, or else of all
    plan: Plan
    is_table: bool


@torch.no_grad()
def fill_dense(
    values: Tensor,
    observed: Tensor,
    where: Tensor | None,
    layout: Layout,
    options: Options,
    tick: Callable[[], object] = bool,
) -> Fills:
    time, smooth = layout.time, options.smooth
    if where is None and time and values.ndim > 2:
        where = observed.any(time.axis, keepdim=True)
    wanted = ~observed if where is None else ~observed & where
    if time and (smooth is True or time.axis in (smooth or ())) and time.stamps is not None:
        grid, fault = grid_places(time.stamps)
        if fault:
            warn(
                f"the time stamps lie on no even grid, since {fault}, so the steps between them "
                "are taken to be equal; resample the data to fill it by its true times"
            )
        places, axis = upload(grid, values.device), time.axis
        shape = [*values.shape[:axis], int(grid.max()) + 1, *values.shape[axis + 1 :]]
        on_grid = (
            p.new_zeros(shape).index_copy_(axis, places, p) for p in (values, observed, wanted)
        )
        fills = _fill(*on_grid, layout=layout, options=options, tick=tick)
        own = {name: getattr(fills, name).index_select(axis, places) for name in fills._fields[:4]}
        return fills._replace(**own)
    return _fill(values, observed, wanted, layout=layout, options=options, tick=tick)


def _fill(
    values: Tensor,
    observed: Tensor,
    wanted: Tensor,
    *,
    layout: Layout,
    options: Options,
    tick: Callable[[], object],
) -> Fills:
    ordered = set(ordered_modes(options.smooth, values[None], observed[None]))
    presumed = set()
    if options.smooth is True:
        presumed = {layout.time.axis} - ordered if layout.time else set()
        ordered = (ordered - ({1} if layout.columns is not None else set())) | presumed
    with full_precision(values.device):
        source = Source(values, observed)
        form = StandardForm(source, COPIES, adapts=False, smooth=tuple(sorted(ordered)))
        wanted = wanted & _knowable(form, observed, wanted, layout.columns)
        filler = Filler(form, form.arranged(wanted[None]), options.seed, tick)
        filling = filler.fill(bool(presumed))
    if not filling.beats_means and wanted.any():
        warn(
            "fill predicts hidden entries no better than each slice's mean does, so the data may "
            "have no pattern to fill its gaps from. See held_out_error, and observe more",
            ConvergenceWarning,
        )
    found, errors = (
        form.unarranged(form.in_units(part.to(values), offsets=offsets))[0]
        for part, offsets in ((filling.values, True), (filling.standard_errors, False))
    )
    if not form.is_table:
        for mode in set(range(values.ndim)) - ordered:
            _fill_empty_slices(found, errors, observed, wanted, mode)
    outliers = form.unarranged(filling.plan.outliers)[0]
    is_table = values.ndim == 2 and (1 not in ordered or layout.columns is not None)
    if options.bounds is None:
        negative = observed & ~outliers & (values < 0)
        found = found.where(negative.any(0) if is_table else negative.any(), found.clamp_min(0))
    else:
        found = found.clamp(*options.bounds)
    filled = wanted | (outliers & options.replaces)
    held_out = _held_out_error(form, filling, errors).where(
        observed.any(0) if is_table else observed.any(), math.nan
    )
    errors = errors.where(filled, 0).where(filled | observed, math.nan)
    return Fills(found, errors, filled, outliers, held_out, filling.plan, is_table)


def _knowable(
    form: StandardForm, observed: Tensor, wanted: Tensor, names: Sequence[str] | None
) -> Tensor:
    """False in a table's columns with no value, whose very unit is unknown."""
    knowable = torch.ones_like(observed)
    if form.is_table and not form.ordered[0]:
        knowable = form.unarranged(form.observed.any(2, keepdim=True).expand_as(form.observed))[0]
    if observed.ndim == 2 and 1 not in form.ordered_modes:
        knowable = knowable & observed.any(0)
    if (left := wanted & ~knowable).any():
        empty = (left.any(0) & ~observed.any(0)).nonzero()[:, 0].tolist() * (observed.ndim == 2)
        listed = ", ".join(repr(names[k]) if names else str(k) for k in empty[:_MOST_NAMED])
        more = f" and {len(empty) - _MOST_NAMED} more" * (len(empty) > _MOST_NAMED)
        what = f"column{'s' * (len(empty) > 1)} {listed}{more}" if empty else "some series"
        warn(f"there is no value in {what} to fill the gaps from, so they stay empty")
    return knowable


def _fill_empty_slices(
    found: Tensor, errors: Tensor, observed: Tensor, wanted: Tensor, mode: int
) -> None:
    """Along a mode with no order, all that is known of such a slice is what the others are like."""
    found, errors, observed, wanted = (
        p.movedim(mode, 0) for p in (found, errors, observed, wanted)
    )
    seen = observed.flatten(1).any(1)
    if (empty := ~seen & wanted.flatten(1).any(1)).any():
        errors[empty] = (found[seen].var(0, False) + errors[seen].square().mean(0)).sqrt()
        found[empty] = found[seen].mean(0)
        slices = named_slices(empty[None], mode)
        warn(f"no entry is observed in {slices}, so the other slices' mean fills it")


def _held_out_error(form: StandardForm, filling: Filling, standard_errors: Tensor) -> Tensor:
    """A column that had too few hidden entries gets the usual size of its standard errors."""
    places, weights, errors = filling.held

    def spread(part: Tensor) -> Tensor:
        return torch.zeros_like(form.values).put_(places, part.to(form.values))

    rest = (0,) if standard_errors.ndim == 2 else tuple(range(standard_errors.ndim))
    sizes = form.unarranged(form.in_units(spread(errors * weights.sqrt()), offsets=False))[0]
    shares = form.unarranged(spread(weights))[0]
    measured = (
        torch.linalg.vector_norm(sizes, 2, rest, dtype=torch.float64) / shares.sum(rest).sqrt()
    )
    enough = (shares > 0).sum(rest) >= _LEAST_HIDDEN
    return measured.to(sizes).where(enough, standard_errors.mean(rest))
