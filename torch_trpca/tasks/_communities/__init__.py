"""Communities in a network, by regularised spectral clustering."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._runtime.devices import upload
from ..._runtime.precision import full_precision
from ...kernels._kmeans import kmeans
from ...solvers._verdict.warnings import warn
from ...tensors._checks import check_integer
from ...tensors._labelled import labelled_like
from ...tensors._sampling import draw_normal, generator
from .graph import checked_adjacency, connected_parts

_STARTS = 24
_SIZEABLE = 0.25  # of the average community: such a part is one, however loosely it is knit
_ITERATIVE_FROM = 200  # nodes per eigenvector; with fewer, finding them all is quicker
_LEAST_WEIGHT = 1e-3  # keeps nodes apart when k exceeds the number of positive eigenvalues


class Spectrum(NamedTuple):
    values: Tensor  # `(k,)`, largest first
    vectors: Tensor  # `(n, k)`


@torch.no_grad()
def find_communities(adjacency: Any, k: int) -> Any:
    """Divide a network's nodes into k communities.

    With D the degrees and τ their mean, each node is placed by the k leading eigenvectors of
    (D + τ)^(−1/2) A (D + τ)^(−1/2), times their eigenvalues. k-means then clusters the directions
    of those points, which do not depend on a node's own degree.

    Args:
        adjacency: `(n, n)` and symmetric, with a positive weight for each edge and 0 elsewhere: a
            tensor or NumPy array, or a sparse matrix of torch or SciPy. The diagonal is ignored.
        k: the number of communities.

    Returns:
        An int64 tensor `(n,)` on adjacency's device. Communities are numbered from 0, largest
        first, and none spans two disconnected parts. The label −1 goes to nodes without an edge
        and, with a warning, to small parts that are not among the k.

    Raises:
        ValueError: adjacency is not such a matrix, or k is more than the linked nodes or fewer
            than the disconnected parts.
        MemoryError: the dense matrix would not fit.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> two_cliques = torch.block_diag(torch.ones(4, 4), torch.ones(3, 3))
        >>> two_cliques[3, 4] = two_cliques[4, 3] = 1
        >>> trpca.find_communities(two_cliques, 2)
        tensor([0, 0, 0, 0, 1, 1, 1])

    References:
        Regularised spectral clustering. Cai et al. (2023), Section 4.4, has the task, and the
        manual's page on the papers says why its tensor is not used.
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
        degrees = weights.sum(1)
        scales = (degrees + degrees.sum() / linked).rsqrt()
        affinity = weights.mul_(scales).mul_(scales.unsqueeze(1))
        found = [_leading(affinity[part][:, part], k) for part in parts[:k]]
        for part, (values, vectors), count in zip(parts, found, _shares(found, k, sizeable)):
            if count:
                points = (vectors * values.clamp_min(_LEAST_WEIGHT))[:, :count].double()
                draws = upload(generator(0, "centres").random((_STARTS, count)), points.device)
                labels[part] = used + kmeans(normalize(points, eps=1e-30), draws)
            used += count
    if left_out := linked - int((labels >= 0).sum()):
        warn(f"{left_out} nodes lie in small parts cut off from the rest, and get the label -1")
    places = labels[labels >= 0].bincount().argsort(descending=True, stable=True).argsort()
    return labelled_like(adjacency, labels.where(labels < 0, places[labels]), [0])


def _leading(affinity: Tensor, k: int) -> Spectrum:
    if len(affinity) < _ITERATIVE_FROM * k:
        values, vectors = torch.linalg.eigh(affinity.double())
        return Spectrum(values.flip(0)[:k], vectors.flip(1)[:, :k])
    edges = affinity.to_sparse().double()
    start = draw_normal(generator(0, "eigenvectors"), (len(edges), k), edges)
    return Spectrum(*torch.lobpcg(edges, X=start))


def _shares(found: Sequence[Spectrum], k: int, sizeable: int) -> list[int]:
    """Give each sizeable part one community, and the rest to the largest eigenvalues left."""
    claims = [
        (math.inf if part < sizeable and not place else value, part)
        for part, spectrum in enumerate(found)
        for place, value in enumerate(spectrum.values.tolist())
    ]
    winners = [part for _, part in sorted(claims, reverse=True)[:k]]
    return [winners.count(part) for part in range(len(found))]
