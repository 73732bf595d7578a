"""Linear measurements of a tensor."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..tensors._arrays import Array, as_array, as_tensor
from ..tensors._checks import check_integer


class Operator(Protocol):
    """A linear map of tensors of one `shape`. It may also have `adjoint(y)`."""

    @property
    def shape(self) -> Sequence[int]: ...

    def __call__(self, x: Tensor) -> Tensor: ...


def checked_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) != 3:
        raise ValueError(f"an operator's shape must be its input's (m, n, tube); got {shape!r}")
    return tuple(check_integer("every size", size, 1) for size in shape)


class DenseOperator:
    """The measurements `matrix @ x.flatten()` of a tensor x, for `ISTHT`.

    Args:
        matrix: `(measurements, m·n·tube)`.
        shape: x's shape, `(m, n, tube)`.

    Raises:
        ValueError: the matrix does not have one column per entry of the shape.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> operator = trpca.DenseOperator(torch.ones(2, 24), (4, 3, 2))
        >>> operator(torch.ones(4, 3, 2)), operator.adjoint(torch.ones(2)).shape
        (tensor([24., 24.]), torch.Size([4, 3, 2]))

    References:
        Grotheer, Li, Ma, Needell and Qin, Iterative Singular Tube Hard Thresholding Algorithms for
        Tensor Recovery, (16).
    """

    def __init__(self, matrix: Array, shape: Sequence[int]) -> None:
        self.matrix, self.shape = as_tensor(as_array(matrix, "matrix")), checked_shape(shape)
        if self.matrix.ndim != 2 or self.matrix.shape[1] != math.prod(self.shape):
            raise ValueError(
                f"matrix must have one row per measurement and {math.prod(self.shape)} columns, "
                f"one per entry of shape {self.shape}; got {tuple(self.matrix.shape)}"
            )

    def __call__(self, x: Tensor) -> Tensor:
        """Measure a tensor.

        Args:
            x: `(*batch, m, n, tube)`.

        Returns:
            `(*batch, measurements)`.
        """
        return x.flatten(-3) @ self.matrix.to(x).mT

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the matrix's transpose.

        Args:
            y: `(*batch, measurements)`.

        Returns:
            `(*batch, m, n, tube)`.
        """
        return (y @ self.matrix.to(y)).unflatten(-1, self.shape)

    def __repr__(self) -> str:
        return f"DenseOperator(measurements={len(self.matrix)}, shape={self.shape})"


class MemberwiseOperator:
    """A user's operator, applied to each member of a batch, with flat measurements."""

    def __init__(self, operator: Any, measured_shape: tuple[int, ...], like: Tensor) -> None:
        if not callable(operator) or not hasattr(operator, "shape"):
            raise TypeError(
                "operator must be a DenseOperator(matrix, shape), or a callable linear map with a "
                f"`shape` attribute that gives its input's shape; got {type(operator).__name__}"
            )
        self.shape = checked_shape(operator.shape)
        self._operator, self._measured_shape = operator, measured_shape
        zeros = like.new_zeros(self.shape)
        if hasattr(operator, "adjoint"):
            output, self._adjoint = operator(zeros), operator.adjoint
        else:  # a linear map's adjoint is its backward pass
            output, backward, *_ = torch.func.vjp(operator, zeros)
            self._adjoint = lambda y: backward(y)[0]
        if tuple(output.shape) != measured_shape:
            raise ValueError(
                f"the operator gives measurements of shape {tuple(output.shape)}, but y has "
                f"{measured_shape}; for a batch, set batch_dims"
            )

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([self._operator(member).flatten() for member in x])

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self._adjoint(member.view(self._measured_shape)) for member in y])
