"""Validation of options and ranks."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

Rank = int | tuple[int, ...]


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, minimum: int) -> int:
    if not _is_integer(value):
        raise TypeError(f"{name} must be an integer of at least {minimum}; got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(value)


def check_positive(name: str, value: Any, below: float = math.inf) -> float:
    wanted = "a positive, finite number" if below == math.inf else f"above 0 and below {below:g}"
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be {wanted}; got {value!r}")
    if not 0 < float(value) < below:
        raise ValueError(f"{name} must be {wanted}; got {value}")
    return float(value)


def check_optional(name: str, value: Any, below: float = math.inf) -> float | None:
    return None if value is None else check_positive(name, value, below)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return value


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        listed = ", ".join(map(repr, choices[:-1]))
        raise ValueError(f"{name} must be {listed} or {choices[-1]!r}; got {value!r}")
    return str(value)


def check_modes(name: str, value: Any, which: str = "some") -> bool | tuple[int, ...]:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(
            f"{name} must be True, False, or {which} modes, such as (0,); got {value!r}"
        )
    return tuple(sorted({check_integer(f"every mode in {name}", mode, 0) for mode in value}))


def named_modes(name: str, modes: bool | tuple[int, ...], shape: Sequence[int]) -> tuple[int, ...]:
    """What `check_modes` gave, for a tensor of this shape. True stands for all."""
    if isinstance(modes, bool):
        return tuple(range(len(shape) * modes))
    if modes and max(modes) >= len(shape):
        raise ValueError(
            f"{name} names mode {max(modes)}, but x of shape {tuple(shape)} has only the modes 0 "
            f"to {len(shape) - 1}"
        )
    return modes


def check_rank(rank: Any) -> Rank:
    """Check what can be checked before the tensor's shape is known."""
    if _is_integer(rank):
        return check_integer("rank", rank, 1)
    if isinstance(rank, str) or not isinstance(rank, Iterable):
        raise TypeError(f"rank must be an integer, or a tuple with one per mode; got {rank!r}")
    entries = rank.tolist() if hasattr(rank, "tolist") else rank
    return tuple(check_integer("every rank", entry, 1) for entry in entries)


def check_single_rank(kind: str, rank: Any) -> int:
    if isinstance(rank, tuple | list):
        raise TypeError(f"a {kind} rank is one integer, not one per mode; got {rank!r}")
    return check_integer("rank", rank, 1)


def require_third_order(shape: Sequence[int]) -> None:
    if len(shape) != 3:
        raise ValueError(
            f"the t-SVD needs three modes, (m, n, tube); got shape {tuple(shape)}. Add an axis to "
            "a matrix with x[..., None]; merge further modes with reshape, or set batch_dims"
        )


def tubal_rank(rank: int, shape: Sequence[int]) -> int:
    require_third_order(shape)
    return min(rank, *shape[:2])


def attainable(rank: Sequence[int]) -> tuple[int, ...]:
    """Cut each rank to the product of the others, which no Tucker rank exceeds."""
    return tuple(min(r, math.prod(rank) // r) for r in rank)


def parameter_count(rank: Sequence[int], shape: Sequence[int]) -> int:
    """The degrees of freedom of a Tucker tensor."""
    return math.prod(rank) + sum(r * (size - r) for r, size in zip(rank, shape))


def _check_one_per_mode(rank: tuple[int, ...], shape: Sequence[int]) -> None:
    if len(rank) != len(shape):
        raise ValueError(
            f"rank {rank} has {len(rank)} entries but the tensor, of shape {tuple(shape)}, has "
            f"{len(shape)} modes; give one rank per mode, and set batch_dims for a batch"
        )


def ring_rank(rank: Rank, shape: Sequence[int]) -> tuple[int, ...]:
    """Return one rank per mode. Those of a tuple may exceed the modes' sizes."""
    if isinstance(rank, int):
        return tuple(min(rank, size) for size in shape)
    _check_one_per_mode(rank, shape)
    return rank


def tucker_rank(rank: Rank, shape: Sequence[int]) -> tuple[int, ...]:
    """Return one rank per mode, or explain why no tensor of this shape has that rank."""
    if isinstance(rank, int):
        return attainable([min(rank, size) for size in shape])
    _check_one_per_mode(rank, shape)
    for mode, (r, size) in enumerate(zip(rank, shape)):
        if r > size:
            raise ValueError(
                f"rank {r} exceeds the size {size} of mode {mode}; lower it, or give an integer "
                "rank, which is cut to each mode's size"
            )
    if attainable(rank) != rank:
        raise ValueError(
            f"no tensor has Tucker rank {rank}, since a mode's rank is at most the product of the "
            f"others; use {attainable(rank)}"
        )
    return rank
