"""Batched tensor functions that run on any device and never branch on a tensor's value.

Tensors have shape `(*batch, d_0, …, d_n)`, and matrices `(*batch, m, n)`.
"""

from typing import Any

from ._linalg import truncated_pinv
from ._products import fold, mode_product, multi_mode_product, unfold
from ._registry import RUNNERS
from ._threshold import hard_threshold, soft_threshold

__all__ = [
    "fold",
    "hard_threshold",
    "mode_product",
    "multi_mode_product",
    "soft_threshold",
    "truncated_pinv",
    "unfold",
]


def _run_on_triton(name: str, calls: Any) -> Any:
    from ._triton import run  # a solve on the CPU has no need of it

    return run(name, calls)


def _check(name: str, kernel: Any) -> bool:
    from ._examples import matches

    return matches(name, kernel)


RUNNERS.update(triton=_run_on_triton, check=_check)
