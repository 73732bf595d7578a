"""What all factorised tensors share: indexing that computes only what is asked for."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._runtime.precision import full_precision
from ..kernels._fibers import Fibers


class FactorizedTensor(ABC):
    """A tensor, or a batch of them, held as factors."""

    _has_spare_components = False  # whether a fit may have some that the data does not determine

    @property
    @abstractmethod
    def shape(self) -> torch.Size:
        """The dense tensor's shape, batch axes included."""

    @property
    @abstractmethod
    def rank(self) -> int | tuple[int, ...]:
        """One integer per mode for a Tucker tensor or a ring, and a single one for the others."""

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype:
        """The factors' dtype."""

    @property
    @abstractmethod
    def device(self) -> torch.device:
        """The factors' device."""

    @abstractmethod
    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or cast the factors, like `Tensor.to`.

        Args:
            *args: a device, a dtype, or whatever else `Tensor.to` takes.
            **kwargs: the same, by name.

        Returns:
            The same tensor, of this class.
        """

    @abstractmethod
    def to_dense(self) -> Tensor:
        """Multiply the factors out.

        Returns:
            Every entry, as a tensor of shape `self.shape`.
        """

    @abstractmethod
    def _grid(self, positions: Sequence[Tensor]) -> Tensor:
        """Compute every combination of the positions, given one list per axis."""

    @abstractmethod
    def _points(self, coordinates: Sequence[Tensor]) -> Tensor:
        """Compute single entries, given one equally long list of coordinates per axis."""

    @abstractmethod
    def _fibers(self, fibers: Fibers) -> Tensor:
        """Compute single fibers, `(b, d_mode, fibers.size)`, with the batch axes merged."""

    def _fiber_sets(self, sets: Sequence[Fibers]) -> list[Tensor]:
        return list(map(self._fibers, sets))

    @abstractmethod
    def _mean_square(self, unit: Tensor) -> Tensor:
        """The mean square of each member's entries, in a unit that keeps it in range: `(b,)`."""

    @abstractmethod
    def _slice_unknowns(self, mode: int) -> int:
        """How many parameters belong to one slice of a mode alone."""

    @abstractmethod
    def _slice_rows(self, mode: int) -> Tensor:
        """Those parameters, in which each slice is linear: `(b, d_mode, unknowns)`."""

    @abstractmethod
    def _with_slice_rows(self, mode: int, rows: Tensor) -> "FactorizedTensor":
        """The tensor with other slices along a mode, of any number, and all else the same."""

    @abstractmethod
    def _parameter_count(self) -> int:
        """The degrees of freedom of one member."""

    def __getitem__(self, index: Any) -> Tensor:
        """Compute some entries, without the rest.

        Args:
            index: anything that indexes a torch tensor.

        Returns:
            What `self.to_dense()[index]` would give, in the same shape.

        Raises:
            IndexError: the index does not suit the shape.
        """
        items = index if isinstance(index, tuple) else (index,)
        items = tuple(
            torch.as_tensor(item.copy(), device=self.device)
            if isinstance(item, list | np.ndarray) and len(item)
            else item
            for item in items
        )
        axes = [torch.arange(size, device=self.device) for size in self.shape]
        lists = [item for item in items if not _is_basic(item)]
        with full_precision(self.device):
            if len(lists) <= 1 and all(getattr(item, "ndim", 0) == 1 for item in lists):
                positions, shape = _grid_positions(items, axes)
                if 0 not in shape:
                    return self._grid(positions).reshape(shape)
            coordinates = [axis[items] for axis in torch.meshgrid(*axes, indexing="ij")]
            if coordinates[0].numel() == 0:
                return coordinates[0].to(self.dtype)
            return self._points([c.reshape(-1) for c in coordinates]).view(coordinates[0].shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a factorised tensor has no dense array to share; drop copy=False")
        with torch.no_grad():
            return np.asarray(self.to_dense().cpu().numpy(), dtype)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={tuple(self.shape)}, rank={self.rank}, "
            f"dtype={self.dtype}, device='{self.device}')"
        )


def unflatten(part: Tensor, batch_shape: Sequence[int]) -> Tensor:
    """Restore the batch axes that were merged into the first."""
    return part.reshape((*batch_shape, *part.shape[1:]))


def _is_basic(item: object) -> bool:
    if isinstance(item, bool):
        return False
    return item is None or item is Ellipsis or isinstance(item, numbers.Integral | slice)


def _grid_positions(items: tuple, axes: list[Tensor]) -> tuple[list[Tensor], list[int]]:
    """Return the positions that an index selects along each axis, and the result's shape."""
    spare = len(axes) - sum(item is not None and item is not Ellipsis for item in items)
    ellipses = [k for k, item in enumerate(items) if item is Ellipsis]
    if spare < 0 or len(ellipses) > 1:
        raise IndexError(f"too many indices for a tensor with {len(axes)} axes")
    gap = ellipses[0] if ellipses else len(items)
    positions: list[Tensor] = []
    shape: list[int] = []
    for item in (*items[:gap], *[slice(None)] * spare, *items[gap + 1 :]):
        if item is None:
            shape.append(1)
        else:
            chosen = axes[len(positions)][item]
            positions.append(chosen.reshape(-1))
            shape.extend(chosen.shape)
    return positions, shape
