"""Contractions of tensor-ring cores, each `(b, r_k, d_k, r_{k+1})`."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._runtime.devices import spans
from ._fibers import Fibers

Item = TypeVar("Item")

_COPY_COST = 100  # writing and moving one entry takes as long as this many multiplications


class Cut(NamedTuple):
    """A ring cut into two arcs, which makes the tensor one product of two matrices."""

    rows: tuple[int, ...]  # the modes along each arc
    columns: tuple[int, ...]


def around(items: Sequence[Item], mode: int) -> tuple[Item, ...]:
    """The other items in ring order, from the one after `mode` to the one before it."""
    return (*items[mode + 1 :], *items[:mode])


def merge(cores: Sequence[Tensor]) -> Tensor:
    """Join neighbouring cores into one, `(b, r_first, Π d, r_last)`, in row-major order."""
    cores = list(cores)
    while len(cores) > 1:
        sizes = [_merged_size(cores[j], cores[j + 1]) for j in range(len(cores) - 1)]
        k = sizes.index(min(sizes))
        left, right = cores[k : k + 2]
        product = torch.bmm(left.flatten(1, 2), right.flatten(2))
        cores[k : k + 2] = [product.view(*left.shape[:2], -1, right.shape[3])]
    return cores[0]


def _merged_size(left: Tensor, right: Tensor) -> int:
    return math.prod(left.shape[1:3]) * math.prod(right.shape[2:])


def as_rows(core: Tensor) -> Tensor:
    """Flatten each slice of a core into a column: `(b, r, d, s)` → `(b, r·s, d)`."""
    return core.mT.flatten(1, 2)


def from_rows(matrix: Tensor, left_rank: int) -> Tensor:
    """Undo `as_rows`."""
    return matrix.unflatten(1, (left_rank, -1)).mT


def as_columns(core: Tensor) -> Tensor:
    """`(b, s, d, r)` → `(b, r·s, d)`, so that `as_rows(a).mT @ as_columns(b)` closes a ring."""
    return core.permute(0, 3, 1, 2).flatten(1, 2)


def cheapest_cut(shape: tuple[int, ...], rank: tuple[int, ...]) -> Cut:
    """The cut that is quickest to multiply out. Its rows are the longer side."""
    if torch.compiler.is_compiling():  # a loop over each size makes it a constant
        return _search_cuts(*[tuple([len(range(n)) for n in sizes]) for sizes in (shape, rank)])
    return _known_cut(shape, rank)


def _search_cuts(shape: tuple[int, ...], rank: tuple[int, ...]) -> Cut:
    order, entries = len(shape), math.prod(shape)

    def cost(cut: Cut) -> float:
        inner = rank[cut.rows[0]] * rank[cut.columns[0]]
        total = entries * inner
        for arc in cut:
            bond = min([rank[mode] for mode in arc[1:]] or [0])
            total += math.prod([shape[mode] for mode in arc]) * inner * (bond + _COPY_COST)
        return total

    cuts = [
        Cut(tuple(range(start, stop)), (*range(stop, order), *range(start)))
        for start in range(order)
        for stop in range(start + 1, order)
    ]
    costs = [cost(cut) for cut in cuts]
    arcs = cuts[costs.index(min(costs))]
    longer = math.prod([shape[mode] for mode in arcs.rows]) ** 2 >= entries
    return arcs if longer else Cut(arcs.columns, arcs.rows)


_known_cut = functools.lru_cache(maxsize=256)(_search_cuts)


def expand(cores: Sequence[Tensor]) -> Tensor:
    """Return every entry, `(b, d_0, …, d_n)`, perhaps as a permuted view."""
    shape = tuple(core.shape[2] for core in cores)
    rows, columns = cheapest_cut(shape, tuple(core.shape[1] for core in cores))
    arcs = (rows, columns) if rows[0] < columns[0] else (columns, rows)
    first, second = (merge([cores[mode] for mode in arc]) for arc in arcs)
    modes = [*arcs[0], *arcs[1]]
    product = torch.bmm(as_rows(first).mT, as_columns(second))
    product = product.view(-1, *[shape[mode] for mode in modes])
    return product.permute(0, *[1 + modes.index(mode) for mode in range(len(shape))])


def gradient_in_core(gradient: Tensor, arc: Sequence[Tensor], position: int) -> Tensor:
    """Turn a gradient in `merge(arc)` into the gradient in `arc[position]`."""
    batch = len(gradient)
    if position:
        before = merge(arc[:position]).flatten(1, 2)
        gradient = torch.bmm(before.mT, gradient.reshape(batch, before.shape[1], -1))
    if position + 1 < len(arc):
        after = merge(arc[position + 1 :]).flatten(2)
        gradient = torch.bmm(gradient.reshape(batch, -1, after.shape[2]), after.mT)
    return gradient.reshape(arc[position].shape)


def core_gram(core: Tensor) -> Tensor:
    """The paper's Q = Σ_i Z(i) ⊗ Z(i), shaped as a core with one slice: `(b, r², 1, s²)`."""
    batch, left, _, right = core.shape
    rows = as_rows(core)
    gram = torch.bmm(rows, rows.mT).view(batch, left, right, left, right)
    return gram.transpose(2, 3).reshape(batch, left * left, 1, right * right)


def subchain_gram(grams: Sequence[Tensor]) -> Tensor:
    """Return BᵀB, where B is some cores merged, from their `core_gram`s: the paper's FGMC.

    For a chain from rank s to rank r it is `(b, r·s, r·s)`, in the order of `as_columns`.
    """
    product = merge(grams)
    first, last = math.isqrt(product.shape[1]), math.isqrt(product.shape[3])
    product = product.view(-1, first, first, last, last).permute(0, 3, 1, 4, 2)
    return product.reshape(-1, last * first, last * first)


def slice_products(slices: Sequence[Tensor]) -> Tensor:
    """Multiply a chain of small matrices, each `(…, r_k, r_{k+1})`, from its narrower end."""
    if slices[0].shape[-2] <= slices[-1].shape[-1]:
        return functools.reduce(torch.matmul, slices)
    return functools.reduce(lambda product, matrix: matrix @ product, reversed(slices))


def ring_fibers(cores: Sequence[Tensor], fibers: Fibers) -> Tensor:
    """Compute single fibers, `(b, d_mode, fibers.size)`."""
    mode = fibers.mode
    positions = (*fibers.positions[mode:], *fibers.positions[:mode])
    largest = max(core[:, :, 0].numel() for core in around(cores, mode))
    stacks = [core.transpose(1, 2).contiguous() for core in around(cores, mode)]
    parts = []
    for span in spans(fibers.size, largest, cores[0].device):
        slices = [stack.index_select(1, p[span]) for stack, p in zip(stacks, positions)]
        parts.append(slice_products(slices).mT.flatten(2))
    return torch.bmm(as_rows(cores[mode]).mT, torch.cat(parts, 1).mT)
