"""Thresholding."""

import torch
from torch import Tensor


def _observed(x: Tensor, mask: Tensor | None) -> Tensor:
    return x if mask is None else torch.where(mask.bool(), x, 0)


def hard_threshold(x: Tensor, threshold: float | Tensor, *, mask: Tensor | None = None) -> Tensor:
    """Keep the entries larger in magnitude than the threshold, and zero the rest.

    Args:
        x: a tensor of any shape.
        threshold: a number, or a tensor that broadcasts to x's shape.
        mask: true where an entry was observed; broadcasts to x's shape.

    Returns:
        A tensor of x's shape, which is 0 wherever the mask is false.

    Raises:
        RuntimeError: the threshold or the mask does not broadcast.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.hard_threshold(torch.tensor([-3.0, 0.5, 2.0]), 1.0).tolist()
        [-3.0, 0.0, 2.0]

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, (3.1).
    """
    x = _observed(x, mask)
    # Comparing in place keeps x's dtype, which is several times faster than going through bool.
    return x * x.detach().abs().gt_(threshold)


def soft_threshold(x: Tensor, threshold: float | Tensor, *, mask: Tensor | None = None) -> Tensor:
    """Move every entry toward zero by the threshold, stopping at zero.

    Args:
        x: a tensor of any shape.
        threshold: a number, or a tensor that broadcasts to x's shape.
        mask: true where an entry was observed; broadcasts to x's shape.

    Returns:
        A tensor of x's shape, which is 0 wherever the mask is false.

    Raises:
        RuntimeError: the threshold or the mask does not broadcast.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> trpca.kernels.soft_threshold(torch.tensor([-3.0, 0.5, 2.0]), 1.0).tolist()
        [-2.0, 0.0, 1.0]

    References:
        Li, Feng, Jin, Zhang, Xu and Yan, Online Robust Low-Rank Tensor Learning, (12).
    """
    x = _observed(x, mask)
    return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]
