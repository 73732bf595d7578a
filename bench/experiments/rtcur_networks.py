"""Communities: ours, the paper's steps as printed, and SCORE on the adjacency matrix."""

import math

import numpy as np
import torch

from bench.experiments import timed
from tests import real_data as real
from tests.problems import misplaced, planted_network
from torch_trpca import RTCUR, find_communities
from torch_trpca.kernels._kmeans import kmeans

_HUBS, _STARTS = 3, 24


def _score(factor):
    """SCORE: k-means on the ratios of a factor's columns to its first, which cancel the degrees."""
    (count, k), rng = factor.shape, np.random.default_rng(0)
    ratios = (factor[:, 1:] / factor[:, :1]).nan_to_num(0.0)
    ratios = ratios.clamp(-math.log(count), math.log(count)).double()
    return kmeans(ratios, torch.from_numpy(rng.random((_STARTS, k))))


def _as_published(adjacency, k, paper):
    linked = adjacency + torch.eye(len(adjacency))
    tensor = linked[:, :, None] * linked[:, None] * linked
    tensor[(torch.arange(len(tensor)),) * 3] = 0
    low_rank = RTCUR.as_published(k + 1, sampling="chidori", **paper)(tensor).low_rank
    return _score(low_rank.hosvd().factors[0][:, :k])


def _methods(adjacency, k, paper):
    yield "find_communities", *timed(find_communities, adjacency, k)
    vectors = lambda: torch.linalg.eigh(adjacency).eigenvectors.flip(1)[:, :k]  # noqa: E731
    yield "SCORE", *timed(lambda: _score(vectors()))
    yield "as published", *timed(_as_published, adjacency, k, paper)


def shared(networks, paper):
    """Each group is given by its size and its best-connected members."""
    for name, k in networks.items():
        network = real.network(name)
        adjacency = torch.from_numpy(network["A"]).float()
        by_degree = adjacency.sum(1).argsort(descending=True, stable=True)
        for method, found, seconds in _methods(adjacency, k, paper):
            row = {"network": name, "method": method, "seconds": seconds}
            if "labels" in network:
                row["misplaced"] = misplaced(found, network["labels"])
            else:
                groups = (network["names"][by_degree][found[by_degree] == c] for c in range(k))
                row["groups"] = "; ".join(f"{len(g)}: {', '.join(g[:_HUBS])}" for g in groups)
            yield row


def planted(sizes, within, betweens, unevenness, trials, paper):
    for between in betweens:
        wrong = {}
        for seed in range(trials):
            edges, labels = planted_network(
                sizes, within, between, unevenness=unevenness, seed=seed
            )
            linked = edges.any(1)
            for method, found, _ in _methods(edges[linked][:, linked].float(), len(sizes), paper):
                wrong.setdefault(method, []).append(misplaced(found, labels[linked]))
        for method, counts in wrong.items():
            yield {"between": between, "method": method, "misplaced": sum(counts) / trials}
