"""A network's adjacency matrix, its connected parts, and the fibers of its adjacency tensor."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime.memory import require_memory
from ...kernels._statistics import all_finite
from ...tensors._arrays import as_real
from ...tensors._sampling import draw_rows, generator

_COPIES = 16  # of the adjacency matrix, at the peak
_EDGE_FIBER_ENTRIES = 1 << 22


def checked_adjacency(adjacency: Any) -> Tensor:
    """Return dense weights of at most 1, without self-loops."""
    shape = tuple(getattr(adjacency, "shape", ()))
    size = 4 * _COPIES * math.prod(shape)
    device = adjacency.device if isinstance(adjacency, Tensor) else "cpu"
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


def adjacency_fibers(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the adjacency tensor's non-empty fibers T[:, j, k] with j ≤ k as columns, j and k.

    T is symmetric. T[i, j, j] is the weight of an edge, and T[i, j, k] the geometric mean of a
    triangle's. A large network gets a sample of the fibers with j < k, of which each edge has one.
    """
    count, device = len(weights), weights.device
    j, k = weights.triu().nonzero(as_tuple=True)
    most = max(count, _EDGE_FIBER_ENTRIES // count)
    (chosen,) = draw_rows(generator(0, "edges"), [len(j)], [most], device)
    j, k, nodes = j[chosen], k[chosen], torch.arange(count, device=device)
    roots = weights ** (1 / 3)
    fibers = roots[j].mul_(roots[k]).mul_(roots[j, k].unsqueeze(1))
    fibers.scatter_(1, torch.stack([j, k], 1), weights[j, k].unsqueeze(1).expand(-1, 2))
    return torch.cat([weights, fibers.mT], 1), torch.cat([nodes, j]), torch.cat([nodes, k])
