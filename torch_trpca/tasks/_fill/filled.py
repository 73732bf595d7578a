"""What `fill` returns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.extras import extra
from ...solvers._plot.maps import MAPS_SIZE, draw_maps
from ...solvers._plot.picture import Picture
from ...solvers._plot.series import draw_series, series_size
from ...tensors._labelled import is_frame, is_instance, is_labelled, labelled_like


class Filled:
    """Data with its gaps filled, and how far to trust each fill. `fill` makes it.

    Attributes:
        values: the data, with x's shape, type and labels. A gap that was not filled is NaN.
        standard_error: likewise. Nine errors in ten are under 1.645 of them. It is 0 where x's own
            value was kept, and NaN where `values` is.
        outliers: likewise; true at the observed entries that the others contradict.
        held_out_error: the root mean square error, in the data's unit, on entries that were hidden
            like the real gaps. A matrix has one for each column; other data has one float.

    Examples:
        >>> import numpy as np, torch_trpca as trpca
        >>> x = np.sin(np.arange(400)[:, None] / 9 + np.arange(3))
        >>> x[100:130, 0] = np.nan
        >>> filled = trpca.fill(x)
        >>> filled, filled.held_out_error.shape
        (Filled(shape=(400, 3), filled=30, outliers=0), (3,))

    References:
        The manual's page on filling gaps.
    """

    def __init__(
        self, x: Any, picture: Picture, held_out_error: np.ndarray, is_table: bool
    ) -> None:
        self._picture, self._is_table = picture, is_table
        self.values: Any = _like(x, picture.fitted)
        self.standard_error: Any = _like(x, picture.standard_error)
        self.outliers: Any = _like(x, picture.outliers)
        self.held_out_error: Any = labelled_like(x, held_out_error, [1]) if x.ndim == 2 else None
        if x.ndim != 2:
            self.held_out_error = held_out_error.item()
        elif isinstance(x, Tensor):
            self.held_out_error = torch.from_numpy(held_out_error).to(x.device)
        if is_frame(x):
            self.values = _with_own_dtypes(self.values, x, picture)

    def plot(self) -> Any:
        """Draw a table's columns as series, or one slice of a field as maps.

        Returns:
            A Matplotlib figure, with the fills, their 90% band or standard error, and the outliers.

        Raises:
            ImportError: Matplotlib is not installed.
        """
        figure = extra("matplotlib.pyplot", "Filled.plot").figure()
        return draw(figure, self._picture, self._is_table)

    def __repr__(self) -> str:
        filled, outliers = self._picture.filled.sum(), self._picture.outliers.sum()
        return f"Filled(shape={tuple(self.values.shape)}, filled={filled}, outliers={outliers})"


def draw(figure: Any, picture: Picture, is_table: bool) -> Any:
    figure.set_layout_engine("constrained")
    figure.set_size_inches(series_size(picture.given.shape[1]) if is_table else MAPS_SIZE)
    (draw_series if is_table else draw_maps)(figure, picture)
    return figure


def _like(x: Any, part: Any) -> Any:
    part = part.reshape(x.shape)
    if isinstance(x, Tensor):
        dtype = x.dtype if x.is_floating_point() and part.dtype.kind == "f" else None
        return torch.from_numpy(part).to(x.device, dtype)
    if is_instance(x, "pandas", "Series"):
        return type(x)(part, x.index, name=x.name)
    if is_labelled(x):
        return labelled_like(x, part)
    part = part.astype(x.dtype, copy=False) if x.dtype.kind == part.dtype.kind else part
    return np.ma.masked_invalid(part, copy=False) if np.ma.isMaskedArray(x) else part


def _with_own_dtypes(frame: Any, x: Any, picture: Picture) -> Any:
    """Columns of floats keep their kind of float, and unchanged columns whatever they were."""
    changed = (picture.filled | np.isnan(picture.fitted)).any(0)
    for k, dtype in enumerate(x.dtypes):
        if not changed[k]:
            frame.isetitem(k, x.iloc[:, k].array.copy())
        elif dtype.kind == "f" and dtype != frame.dtypes.iloc[k]:
            frame.isetitem(k, frame.iloc[:, k].astype(dtype).array)
    return frame
