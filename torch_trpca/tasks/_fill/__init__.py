"""Filling the gaps in series, tables and fields."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._runtime.ticker import every_second
from ..._runtime.tracing import refuse_vmap
from ...solvers._plot.picture import Picture
from ...solvers._verdict.warnings import warn_of_gap_codes
from ...tensors._arrays import Array, as_array, as_tensor, observed_in
from ...tensors._checks import check_choice, check_flag, check_integer, check_modes
from ...tensors._labelled import aligned, is_frame, is_instance
from ...tensors._source import Source
from ...tensors._time import time_of
from .dense import COPIES, Fills, Layout, Options, fill_dense
from .filled import Filled


def fill(
    x: Array,
    *,
    mask: Array | None = None,
    where: Array | None = None,
    outliers: str = "keep",
    bounds: tuple[float | None, float | None] | None = None,
    smooth: bool | Sequence[int] = True,
    seed: int = 0,
    progress: bool = False,
    device: torch.device | str | None = None,
) -> Filled:
    """Fill the gaps in a series, a table or a field, and say how far to trust each fill.

    Outliers have no say in the fills. Observed values come back bit for bit.

    Args:
        x: of any shape: a tensor, a NumPy array, a DataFrame, a Series or a DataArray. NaN is
            missing. It is not modified, and no gradient flows to it.
        mask: true where an entry was observed; broadcasts to x's shape.
        where: true at the gaps to fill; broadcasts to x's shape. The others stay NaN. By default
            that is all, but for a field's cells that were never seen along its time coordinate.
        outliers: "keep" them, or "replace" them as if they were gaps.
        bounds: the least and the greatest fill, either of which may be None. By default, data or
            a table's column with no negative value gets no negative fill.
        smooth: the modes whose neighbouring slices are alike, as along time or space. True finds
            them, and False is for data with no order.
        seed: fixes which entries are hidden to choose the model and to measure its errors.
        progress: count the steps on standard error.
        device: where to compute, if not where x is. The result is where x is.

    Returns:
        A `Filled`, whose parts have x's shape, type and labels. Integers come back as floats.

    Raises:
        TypeError: x is not an array of real numbers, or an option has the wrong type.
        ValueError: nothing is observed, an observed entry is infinite, or an option is unfit.
        MemoryError: x is too large to be held with its working copies.

    Warns:
        ConvergenceWarning: the fills are no better than the slices' means.
        UserWarning: a column has no value, or the time stamps lie on no even grid.

    Examples:
        >>> import numpy as np, torch_trpca as trpca
        >>> truth = np.sin(np.arange(400)[:, None] / 9 + np.arange(3))
        >>> x = truth.copy()
        >>> x[100:130, 0] = x[250] = np.nan
        >>> np.allclose(trpca.fill(x).values, truth, atol=0.02)
        True

    References:
        The method is `ShrinkageTucker`'s, with the ending in the manual's page on filling gaps.
    """
    options = Options(
        check_choice("outliers", outliers, ("keep", "replace")) == "replace",
        check_bounds(bounds),
        check_modes("smooth", smooth, "the ordered"),
        check_integer("seed", seed, 0),
    )
    refuse_vmap(x)
    table: Any = x.to_frame() if is_instance(x, "pandas", "Series") else x  # type: ignore[union-attr]
    given = as_tensor(as_array(table)).detach().reshape(x.shape)
    if not given.ndim:
        raise ValueError("x is a single number; give a series, a table or a field")
    observed = observed_in(x, _flags_for(x, mask), given.shape, given.device)
    try:
        wanted = observed_in(given, _flags_for(x, where), given.shape, given.device)
    except (TypeError, ValueError) as error:
        message = str(error).replace("mask", "where").replace("an observed entry", "a gap to fill")
        raise type(error)(message) from None
    if given.ndim == 1:
        given = given[:, None]
        observed, wanted = (p if p is None else p.reshape(-1, 1) for p in (observed, wanted))
    layout = Layout(time_of(table), list(map(str, table.columns)) if is_frame(table) else None)
    with counting(check_flag("progress", progress)) as tick:
        picture, fills = fill_array(given, observed, wanted, layout, options, device, tick)
    held_out_error = fills.held_out_error.cpu().numpy()
    return Filled(x, picture.labelled_as(table), held_out_error, fills.is_table)


def fill_array(
    given: Tensor,
    observed: Tensor | None,
    wanted: Tensor | None,
    layout: Layout,
    options: Options,
    device: torch.device | str | None,
    tick: Callable[[], object],
) -> tuple[Picture, Fills]:
    """For two or more axes. The picture's arrays are floats that hold every given value exactly."""
    if not given.is_floating_point():
        given = given.to(torch.float32 if given.itemsize <= 2 else torch.float64)
    observed = ~given.isnan() if observed is None else observed & ~given.isnan()
    source = Source(given, observed, device=device)
    values, seen = source.whole(COPIES)
    source.require_finite()
    assert seen is not None
    if not seen.any():
        raise ValueError("x has no observed entry; it is all NaN, or mask is false everywhere")
    warn_of_gap_codes(source, options.seed)
    wanted = None if wanted is None else wanted.to(source.device)
    fills = fill_dense(values[0], seen[0], wanted, layout, options, tick)
    kept = given.to(source.device, source.dtype).where(seen[0], math.nan)
    own, fitted, errors, filled, outliers = (
        part.cpu().numpy() for part in (kept, fills.values.where(fills.filled, kept), *fills[1:4])
    )
    return Picture(own, fitted, errors, filled, outliers), fills


def check_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or not all(b is None or isinstance(b, numbers.Real) for b in bounds):
        raise TypeError(f"bounds must be (low, high), each a number or None; got {bounds!r}")
    low, high = (end if b is None else float(b) for b, end in zip(bounds, (-math.inf, math.inf)))
    if not low <= high:
        raise ValueError(f"bounds must be (low, high), with low at most high; got {bounds!r}")
    return low, high


@contextmanager
def counting(shown: bool | None) -> Iterator[Callable[[], object]]:
    """Give a function to call after each step. None shows the count only on a terminal."""
    if shown is False:
        yield bool
        return
    from tqdm.auto import tqdm  # slow to import

    bar = tqdm(desc="fill", unit=" steps", disable=False if shown else None, leave=bool(shown))
    with bar, every_second(bar.refresh):
        yield bar.update


def _flags_for(x: Any, flags: Any) -> Any:
    """A Series of flags goes with a Series, or a DataFrame's rows or columns, by its labels."""
    if not is_instance(flags, "pandas", "Series"):
        return aligned(flags, x)
    if hasattr(x, "index") and flags.index.equals(x.index):
        return flags.to_numpy().reshape(-1, *[1] * (x.ndim - 1))
    if is_frame(x) and flags.index.equals(x.columns):
        return flags.to_numpy()
    raise ValueError(
        "a Series of flags must have x's index, or its columns; reindex it, or pass it with "
        "to_numpy() to go by position"
    )
