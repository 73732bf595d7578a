"""What a drawing of data with its fills and outliers is made from."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...tensors._labelled import axis_name, is_labelled, labels_along

GIVEN_COLOUR, FIT_COLOUR, OUTLIER_COLOUR = "0.55", "C0", "C3"


class Picture(NamedTuple):
    """Arrays of one shape. Without a `standard_error`, `fitted` is a low-rank part."""

    given: np.ndarray  # NaN in the gaps
    fitted: np.ndarray
    standard_error: np.ndarray | None
    filled: np.ndarray
    outliers: np.ndarray
    axes: Sequence[str] = ()
    coordinates: Sequence[np.ndarray | None] = ()

    def labelled_as(self, x: Any) -> Self:
        if not is_labelled(x):
            return self
        indexes = [labels_along(x, axis) for axis in range(x.ndim)]
        indexes = [i.tz_localize(None) if getattr(i, "tz", None) else i for i in indexes]
        return self._replace(
            axes=[axis_name(x, axis) for axis in range(x.ndim)],
            coordinates=[None if index is None else index.to_numpy() for index in indexes],
        )

    def name(self, axis: int) -> str:
        return self.axes[axis] if axis < len(self.axes) else f"mode {axis}"

    def labels(self, axis: int) -> np.ndarray:
        own = self.coordinates[axis] if axis < len(self.coordinates) else None
        return np.arange(self.given.shape[axis]) if own is None else own

    def positions(self, axis: int) -> np.ndarray:
        """The labels if they can be an axis of a plot, and otherwise the indices."""
        own = self.labels(axis)
        is_ordered = own.dtype.kind in "iufM" and (
            (own[1:] > own[:-1]).all() or (own[1:] < own[:-1]).all()
        )
        return own if is_ordered else np.arange(len(own))
