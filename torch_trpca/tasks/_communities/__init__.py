"""Communities in a network, from its third-order adjacency tensor."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._runtime.devices import upload
from ..._runtime.precision import full_precision
from ...kernels._kmeans import kmeans
from ...solvers._rtcur import RTCUR
from ...solvers._verdict.warnings import warn
from ...tensors._checks import check_integer
from ...tensors._sampling import generator
from .graph import adjacency_fibers, checked_adjacency, connected_parts

_SPARE_RANK = 8  # the leading components settle sooner with some behind them
_STEPS = 30
# In a node's norm. Any lower, and the threshold takes ordinary edges for outliers.
_LAST_THRESHOLD = 0.7
_EVERY_FIBER = 1e9
_DAMPING_POWER, _EDGE_FIBER_SCALE = 0.125, 0.7
_STARTS = 24
_SIZEABLE = 0.25  # of the average community: such a part is one, however loosely it is knit


class Components(NamedTuple):
    factor: Tensor  # `(n, r)`, strongest first
    strengths: list[float]


@torch.no_grad()
def find_communities(adjacency: Any, k: int) -> Tensor:
    """Divide a network's nodes into k communities.

    RTCUR is run on the non-empty fibers of the tensor that marks edges and triangles. The ratios
    of its factor's leading columns are then clustered by k-means, which is known as SCORE.

    Args:
        adjacency: `(n, n)` and symmetric, with a positive weight for each edge and 0 elsewhere: a
            tensor or NumPy array, or a sparse matrix of torch or SciPy. The diagonal is ignored.
        k: the number of communities.

    Returns:
        An int64 tensor `(n,)` on adjacency's device. Communities are numbered from 0, largest
        first, and none spans two disconnected parts. The label −1 goes to nodes without an edge
        and, with a warning, to small parts that are not among the k.
    """
    k, weights = check_integer("k", k, 1), checked_adjacency(adjacency)
    parts = connected_parts(weights)
    linked = sum(map(len, parts))
    sizeable = sum(len(part) >= _SIZEABLE * linked / k for part in parts)
    if k > linked:
        raise ValueError(f"k is {k}, but only {linked} nodes have an edge; lower k")
    if k < sizeable or not sizeable:
        raise ValueError(
            f"the network falls into {sizeable or len(parts)} disconnected parts of some size, "
            f"more than k={k}; raise k, or pass one part's rows and columns"
        )
    labels, used = torch.full((len(weights),), -1, device=weights.device), 0
    with full_precision(weights.device):
        found = [_components(weights[part][:, part], k) for part in parts[:k]]
        for part, components, count in zip(parts, found, _shares(found, k, sizeable)):
            if count:
                labels[part] = used + score(components.factor[:, :count])
            used += count
    if left_out := linked - int((labels >= 0).sum()):
        warn(f"{left_out} nodes lie in small parts cut off from the rest, and get the label -1")
    places = labels[labels >= 0].bincount().argsort(descending=True, stable=True).argsort()
    return labels.where(labels < 0, places[labels])


def _components(weights: Tensor, k: int) -> Components:
    """The k leading components of a connected network's adjacency tensor."""
    fibers, first, second = adjacency_fibers(weights)
    # Unscaled, the leading components would describe a few hubs and cliques.
    damping = (weights.sum(1) / weights.sum()).clamp_min(1e-12) ** -_DAMPING_POWER
    fibers *= damping[first] * damping[second] * torch.where(first == second, 1, _EDGE_FIBER_SCALE)
    solver = RTCUR(
        k + _SPARE_RANK,
        sampling="chidori",
        sampling_constant=_EVERY_FIBER,
        threshold=1.0,
        decay=_LAST_THRESHOLD ** (1 / _STEPS),
        tol=None,
        max_iter=_STEPS,
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a tiny part's rank
        low_rank = solver(normalize(fibers, eps=1e-30)).low_rank
    ordered = low_rank.hosvd()
    return Components(ordered.factors[0][:, :k], ordered.core.norm(dim=1)[:k].tolist())


def _shares(found: Sequence[Components], k: int, sizeable: int) -> list[int]:
    """Give each sizeable part one community, and the rest to the strongest components left."""
    claims = [
        (math.inf if part < sizeable and not place else strength, part)
        for part, components in enumerate(found)
        for place, strength in enumerate(components.strengths)
    ]
    winners = [part for _, part in sorted(claims, reverse=True)[:k]]
    return [winners.count(part) for part in range(len(found))]


def score(factor: Tensor) -> Tensor:
    """Jin's SCORE: label the rows of `(n, k)` by their ratios to the first column, `(n,)`.

    The ratios cancel each node's own degree.
    """
    count, k = factor.shape
    limit = math.log(count)
    ratios = (factor[:, 1:] / factor[:, :1]).nan_to_num(0.0).clamp(-limit, limit).double()
    return kmeans(ratios, upload(generator(0, "centres").random((_STARTS, k)), factor.device))
