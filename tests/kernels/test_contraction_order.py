"""Each order is compared with every other that there is."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from opt_einsum import paths
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from torch_trpca import RingTensor, TuckerTensor
from torch_trpca.kernels._contraction_order import chain_order, mode_product_order, ring_arcs

size = st.integers(1, 60)
pairs = st.lists(st.tuples(size, size), min_size=1, max_size=5)


@given(pairs)
def test_mode_products_take_the_fewest_multiplications(pairs):
    def cost(order):
        shape, total = [old for old, _ in pairs], 0
        for mode in order:
            total += math.prod(shape) * pairs[mode][1]
            shape[mode] = pairs[mode][1]
        return total

    orders = list(itertools.permutations(range(len(pairs))))
    found = mode_product_order(*zip(*pairs))
    assert found in orders
    assert cost(found) == min(map(cost, orders))


@given(pairs, size)
def test_a_chain_is_merged_with_the_fewest_multiplications(pairs, last_rank):
    ranks, shape = zip(*pairs)
    ranks += (last_rank,)

    def cost(order):
        cores, total = list(zip(ranks, shape, ranks[1:])), 0
        for k in order:
            (left, first, bond), (_, second, right) = cores[k : k + 2]
            total += left * first * bond * second * right
            cores[k : k + 2] = [(left, first * second, right)]
        return total

    orders = list(itertools.product(*map(range, range(len(shape) - 1, 0, -1))))
    assert chain_order(ranks, shape) in orders
    assert cost(chain_order(ranks, shape)) == min(map(cost, orders))


def test_a_video_ring_is_cut_at_its_narrowest_bond_and_between_its_large_modes():
    assert ring_arcs((80, 80, 3, 20), (1920, 1080, 3, 50)) == ((2, 3, 0), (1,))


def test_an_order_is_searched_for_once(monkeypatch):
    searches, search = [], paths.DynamicProgramming.__call__
    monkeypatch.setattr(
        paths.DynamicProgramming, "__call__", lambda *given: searches.append(1) or search(*given)
    )
    for batch in (1, 2, 3):
        factors = [torch.ones(batch, d, 2) for d in (101, 3, 7)]
        assert (TuckerTensor(torch.ones(batch, 2, 2, 2), factors).to_dense() == 8).all()
    assert len(searches) == 1


@pytest.mark.parametrize("order", [2, 11, 18])
def test_tensors_of_any_order_are_multiplied_out(order):
    factors = [torch.tensor([[1.0], [2.0]])] * order
    expected = 2.0 ** torch.cartesian_prod(*[torch.arange(2)] * order).sum(1).view([2] * order)
    assert_close(TuckerTensor(torch.ones([1] * order), factors).to_dense(), expected)
    assert_close(RingTensor([factor[None] for factor in factors]).to_dense(), expected)


def test_symbolic_sizes_can_be_traced():
    def product(core, left, right):
        return TuckerTensor(core, [left, right]).to_dense()

    parts = torch.ones(2, 3), torch.ones(4, 2), torch.ones(5, 3)
    assert_close(make_fx(product, tracing_mode="symbolic")(*parts)(*parts), torch.full((4, 5), 6.0))
