"""A network's adjacency matrix, checked, and its connected parts."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime.devices import require_float64
from ..._runtime.memory import require_memory
from ...kernels._statistics import all_finite
from ...tensors._arrays import as_real

_COPIES = 16  # of the adjacency matrix, at the peak


def checked_adjacency(adjacency: Any) -> Tensor:
    """Return dense weights of at most 1, without self-loops."""
    shape = tuple(getattr(adjacency, "shape", ()))
    size = 4 * _COPIES * math.prod(shape)
    device = adjacency.device if isinstance(adjacency, Tensor) else "cpu"
    require_float64(device)
    require_memory(size, device, f"a network of shape {shape}", "pass a part of it")
    if hasattr(adjacency, "toarray"):
        adjacency = adjacency.toarray()
    elif isinstance(adjacency, Tensor):
        adjacency = adjacency.detach().to_dense()
    weights = as_real(adjacency, "adjacency")
    if weights.ndim != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"adjacency must have shape (n, n), one row and column per node; got {shape}. For a "
            "list of edges (i, j), set adjacency[i, j] and adjacency[j, i] to 1"
        )
    weights = weights.clone().fill_diagonal_(0)
    if not all_finite(weights) or weights.min() < 0:
        raise ValueError(
            "adjacency contains negative numbers, NaN or infinity; give each edge a positive "
            "weight, and 0 where there is none"
        )
    if not weights.max() > 0:
        raise ValueError("adjacency has no edge between two nodes, so it has no communities")
    weights = (weights / weights.max()).float()
    if not torch.allclose(weights, weights.mT, atol=1e-6):
        raise ValueError(
            "adjacency is not symmetric; for a directed network, pass adjacency + adjacency.T"
        )
    return torch.maximum(weights, weights.mT)


def connected_parts(weights: Tensor) -> list[Tensor]:
    """The nodes of each connected part that has an edge, largest first."""
    i, j = weights.nonzero(as_tuple=True)
    roots = torch.arange(len(weights), device=weights.device)
    while not torch.equal(roots[i], roots[j]):
        roots = roots.scatter_reduce(0, roots[i], roots[j], "amin")
        while not torch.equal(roots, roots[roots]):
            roots = roots[roots]
    parts = roots.argsort(stable=True).split(roots.unique(return_counts=True)[1].tolist())
    return sorted((part for part in parts if len(part) > 1), key=len, reverse=True)
