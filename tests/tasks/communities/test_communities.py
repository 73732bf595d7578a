import numpy as np
import pytest
import scipy.sparse
import torch

from tests import real_data as real
from tests.problems import misplaced, planted_network
from torch_trpca import find_communities
from torch_trpca.tasks._communities import graph

ADJACENCY, LABELS = planted_network((40, 30, 20), 0.6, 0.04)


def clique(size):
    return 1 - torch.eye(size)


@pytest.mark.parametrize("seed", range(3))
def test_three_blocks_are_recovered_and_numbered_by_size(seed, device):
    adjacency, labels = planted_network((70, 50, 30), 0.4, 0.03, seed=seed)
    found = find_communities(adjacency.to(device), 3)
    assert found.device.type == device.type
    assert torch.equal(found.cpu(), labels)


@pytest.mark.parametrize(
    ("sizes", "within", "between", "unevenness"),
    [((80, 80, 80), 0.2, 0.015, 0.7), ((30,) * 6, 0.5, 0.03, 0), ((150, 150), 0.05, 0.004, 0)],
)
def test_uneven_many_and_sparse_communities(sizes, within, between, unevenness):
    adjacency, labels = planted_network(sizes, within, between, unevenness=unevenness)
    assert misplaced(find_communities(adjacency, len(sizes)), labels) <= 0.03 * len(labels)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.numpy().astype(np.uint8),
        lambda a: a.double() * 1e200,
        lambda a: a * 1e-30,
        lambda a: a.half() + 5 * torch.eye(90),
        lambda a: a.float().requires_grad_(),
        lambda a: a.float().to_sparse(),
        lambda a: scipy.sparse.csr_array(a.numpy()),
    ],
)
def test_matrices_as_people_bring_them(convert):
    assert torch.equal(find_communities(convert(ADJACENCY), 3), LABELS)


def test_neither_the_input_nor_the_random_state_is_changed():
    given, state = ADJACENCY + torch.eye(90), torch.get_rng_state()
    find_communities(given, 3)
    assert torch.equal(given, ADJACENCY + torch.eye(90))
    assert torch.equal(state, torch.get_rng_state())


def test_weights_count():
    assert torch.equal(find_communities(ADJACENCY + 0.1, 3), LABELS)


def test_nodes_without_an_edge_get_no_community():
    found = find_communities(torch.block_diag(torch.zeros(2, 2), ADJACENCY), 3)
    assert found.tolist() == [-1, -1, *LABELS.tolist()]


def test_disconnected_parts_share_out_the_communities():
    adjacency = torch.block_diag(clique(15), ADJACENCY)
    assert find_communities(adjacency, 4).tolist() == [3] * 15 + LABELS.tolist()
    assert find_communities(adjacency, 2).tolist() == [1] * 15 + [0] * 90


def test_a_stray_pair_does_not_use_up_a_community():
    with pytest.warns(UserWarning, match="2 nodes lie in small parts"):
        found = find_communities(torch.block_diag(ADJACENCY, clique(2)), 3)
    assert found.tolist() == [*LABELS.tolist(), -1, -1]


def test_a_long_path_is_one_part():
    order = torch.randperm(300, generator=torch.Generator().manual_seed(0))
    path = torch.ones(299).diag(1)[order][:, order]
    assert [len(part) for part in graph.connected_parts(path + path.T)] == [300]


@pytest.mark.parametrize(("size", "k"), [(2, 1), (2, 2), (3, 2), (5, 5)])
def test_tiny_networks(size, k):
    assert find_communities(clique(size), k).unique().tolist() == list(range(k))


@pytest.mark.parametrize(
    ("adjacency", "k", "message"),
    [
        (torch.ones(4, 2), 2, "list of edges"),
        (torch.ones(0, 0), 2, "shape"),
        (ADJACENCY.triu(), 3, "directed"),
        (-clique(4), 2, "negative"),
        (clique(4) * torch.nan, 2, "NaN"),
        (torch.eye(4), 2, "no edge"),
        (clique(4), 5, "lower k"),
        (clique(4), 0, "at least 1"),
        (torch.block_diag(*[clique(5)] * 3), 2, "3 disconnected parts"),
        (torch.block_diag(*[clique(2)] * 30), 2, "30 disconnected parts"),
    ],
)
def test_mistakes_are_explained(adjacency, k, message):
    with pytest.raises(ValueError, match=message):
        find_communities(adjacency, k)


def test_a_network_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="part of it"):
        find_communities(scipy.sparse.eye_array(1_000_000), 2)


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("name", "k", "most"), [("karate", 2, 1), ("polbooks", 3, 17)])
def test_real_networks(name, k, most):
    network = real.network(name)
    assert misplaced(find_communities(network["A"], k), network["labels"]) <= most


@pytest.mark.usefixtures("real_data")
def test_the_statisticians_fall_into_the_papers_three_groups():
    network = real.network("statisticians")
    label = dict(zip(network["names"], find_communities(network["A"], 3).tolist()))
    groups = [
        ("Raymond J Carroll", "Peter Hall", "Hans-Georg Muller", "Anastasios A Tsiatis"),
        ("Joseph G Ibrahim", "David Dunson", "Hongtu Zhu", "Alan E Gelfand"),
        ("Jianqing Fan", "Yingying Fan", "Jiancheng Jiang", "Qiwei Yao"),
    ]
    assert sorted(tuple({label[name] for name in group}) for group in groups) == [(0,), (1,), (2,)]


def test_a_large_network_is_divided_without_touching_the_random_state(device):
    adjacency, labels = planted_network((500, 300, 200), 0.1, 0.005)
    state = torch.get_rng_state()
    assert torch.equal(find_communities(adjacency.to(device), 3).cpu(), labels)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("size", [12, 700])
@pytest.mark.parametrize("form", ["clique", "star", "path"])
def test_a_network_without_communities_is_divided_all_the_same(form, size):
    edges = {
        "clique": clique(size),
        "star": torch.zeros(size, size),
        "path": torch.ones(size - 1).diag(1),
    }[form]
    edges[0, 1:] += form == "star"
    assert find_communities(edges + edges.T, 3).unique().tolist() == [0, 1, 2]
