from types import SimpleNamespace
from typing import NamedTuple

import torch

from torch_trpca._runtime.trees import leaves, map_tensors


class State(NamedTuple):
    first: torch.Tensor
    rest: tuple


def tree(a, b, c):
    a, b, c = map(torch.tensor, (a, b, c))
    return State(a, ([b, None], SimpleNamespace(values=c, rank=3)))


def test_trees_are_combined_leaf_by_leaf_and_left_unchanged():
    first = tree(1, 2, 3)
    assert map_tensors(torch.add, first, tree(10, 20, 30)) == tree(11, 22, 33)
    assert type(map_tensors(torch.neg, first)) is State
    assert leaves(first) == [1, 2, 3]
