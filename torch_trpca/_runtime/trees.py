"""Walking through the tensors of a solver's state, which is a nest of tuples and objects."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Copy a tree, replacing each tensor by `function` of it and of its likes in `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, tuple | list):
        parts = [map_tensors(function, *same) for same in zip(tree, *others, strict=True)]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    if hasattr(tree, "__dict__"):
        tree = copy.copy(tree)
        for name, part in vars(tree).items():
            vars(tree)[name] = map_tensors(function, part, *(vars(o)[name] for o in others))
    return tree


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of a tree, in the order that `map_tensors` visits them."""
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found
