"""Contractions of tensor-ring cores, each `(b, r_k, d_k, r_{k+1})`."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._runtime.devices import spans
from ._backends import fused, side_by_side
from ._contraction_order import chain_order, ring_arcs
from ._fibers import Fibers

Item = TypeVar("Item")


class Cut(NamedTuple):
    """A ring cut into two arcs, which makes the tensor one product of two matrices."""

    rows: tuple[int, ...]  # the modes along each arc
    columns: tuple[int, ...]


def around(items: Sequence[Item], mode: int) -> tuple[Item, ...]:
    """The other items in ring order, from the one after `mode` to the one before it."""
    return (*items[mode + 1 :], *items[:mode])


def merge(cores: Sequence[Tensor]) -> Tensor:
    """Join neighbouring cores into one, `(b, r_first, Π d, r_last)`, in row-major order."""
    cores, ranks = list(cores), (cores[0].shape[1], *[core.shape[3] for core in cores])
    for k in chain_order(ranks, tuple([core.shape[2] for core in cores])):
        left, right = cores[k : k + 2]
        product = torch.bmm(left.flatten(1, 2), right.flatten(2))
        cores[k : k + 2] = [product.view(*left.shape[:2], -1, right.shape[3])]
    return cores[0]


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
    return Cut(*ring_arcs(rank, shape))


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
    """Multiply a chain of small matrices, each `(…, r_k, r_{k+1})`."""
    slices, ranks = list(slices), (slices[0].shape[-2], *[matrix.shape[-1] for matrix in slices])
    for k in chain_order(ranks, (1,) * len(slices)):
        slices[k : k + 2] = [slices[k] @ slices[k + 1]]
    return slices[0]


@fused
def ring_design(cores: Sequence[Tensor], fibers: Fibers, /) -> Tensor:
    """Return B, `(b, r·s, fibers.size)`, such that the fibers are `as_rows(core).mT @ B`."""
    mode, chain = fibers.mode, around(cores, fibers.mode)
    positions = (*fibers.positions[mode:], *fibers.positions[:mode])
    if fibers.grid:
        design = as_columns(merge([core.index_select(2, p) for core, p in zip(chain, positions)]))
        before = math.prod(len(p) for p in fibers.positions[:mode])  # which the ring has last
        return design.unflatten(2, (-1, before)).mT.flatten(2)
    largest = max(core[:, :, 0].numel() for core in chain)
    stacks = [core.transpose(1, 2).contiguous() for core in chain]
    parts = []
    for span in spans(fibers.size, largest, cores[0].device):
        slices = [stack.index_select(1, p[span]) for stack, p in zip(stacks, positions)]
        parts.append(slice_products(slices).mT.flatten(2))
    return torch.cat(parts, 1).mT


def ring_fibers(cores: Sequence[Tensor], sets: Sequence[Fibers]) -> list[Tensor]:
    """Compute single fibers: for each set, `(b, d_mode, fibers.size)`."""
    designs = side_by_side(ring_design, [(cores, fibers) for fibers in sets])
    return [torch.bmm(as_rows(cores[f.mode]).mT, design) for f, design in zip(sets, designs)]
