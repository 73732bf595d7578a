"""The order of Tucker and ring contractions, which opt_einsum finds once per shape."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from opt_einsum import get_symbol, paths

Sizes = tuple[int, ...]
Order = TypeVar("Order")

_MOST_SEARCHED_MODES = 10  # the search doubles with each mode of a Tucker tensor
_COPY_COST = 100  # writing and moving one entry takes as long as this many multiplications


def _cached(search: Callable[[Sizes, Sizes], Order]) -> Callable[[Sizes, Sizes], Order]:
    known = functools.lru_cache(maxsize=4096)(search)

    @functools.wraps(search)
    def lookup(first: Sizes, second: Sizes) -> Order:
        if not torch.compiler.is_compiling():
            # Other tracers give sizes that are symbols or tensors.
            return known(tuple(map(int, first)), tuple(map(int, second)))
        from .._runtime.trace_time import as_constant

        # A loop over each size makes it a constant, even if it is symbolic.
        return as_constant(search, *[tuple([len(range(n)) for n in s]) for s in (first, second)])

    return lookup


def _joins(
    operands: Sequence[Sequence[int]], sizes: Sizes, optimizer: Any
) -> list[tuple[Sizes, Sizes]]:
    """Return each pairwise contraction in turn, as the operands that its two sides hold.

    An operand lists its indices, as places in `sizes`. An index that occurs once is kept.
    """
    if len(operands) == 1:
        return []
    # Listed backwards, equal costs are settled from the first mode on, which suits row-major data.
    pending: list[Sizes] = [(k,) for k in reversed(range(len(operands)))]
    inputs = [frozenset(map(get_symbol, operands[k])) for (k,) in pending]
    output = functools.reduce(frozenset.symmetric_difference, inputs)
    path = optimizer(inputs, output, {get_symbol(k): max(n, 1) for k, n in enumerate(sizes)})
    joins = []
    for pair in path:
        first, second = sorted(pending.pop(k) for k in sorted(pair, reverse=True))
        joins.append((first, second))
        pending.append(tuple(sorted(first + second)))
    return joins


def _cheapest(cost: str = "flops") -> Any:
    return paths.DynamicProgramming(minimize=cost, cost_cap=False)


@_cached
def mode_product_order(sizes: Sizes, new_sizes: Sizes) -> Sizes:
    """The order in which to take mode k from `sizes[k]` to `new_sizes[k]`."""
    count = len(sizes)
    operands = [range(count), *((k, count + k) for k in range(count))]
    optimizer = _cheapest() if count <= _MOST_SEARCHED_MODES else paths.greedy
    return tuple(matrix - 1 for _, (matrix,) in _joins(operands, sizes + new_sizes, optimizer))


@_cached
def chain_order(ranks: Sizes, shape: Sizes) -> Sizes:
    """The order in which to close the bonds of a chain of cores `(r_k, d_k, r_{k+1})`.

    Each is given as the place, among the cores that are left, of the one before the bond.
    """
    count = len(shape)
    cores = [(k, k + 1, count + 1 + k) for k in range(count)]
    bonds = [second[0] for _, second in _joins(cores, ranks + shape, _cheapest())]
    return tuple(sum(later < bond for later in bonds[k:]) for k, bond in enumerate(bonds))


@_cached
def ring_arcs(ranks: Sizes, shape: Sizes) -> tuple[Sizes, Sizes]:
    """The modes of the two arcs whose product gives a ring's entries soonest, the longer first."""
    count = len(shape)
    cores = [(k, (k + 1) % count, count + k) for k in range(count)]
    last = _joins(cores, ranks + shape, _cheapest(f"combo-{_COPY_COST}"))[-1]
    starts = [next(k for k in arc if (k - 1) % count not in arc) for arc in last]
    arcs = [tuple((start + k) % count for k in range(len(arc))) for start, arc in zip(starts, last)]
    first, second = sorted(arcs, key=lambda arc: -math.prod(shape[mode] for mode in arc))
    return first, second
