"""A solver as a string, since the compiler's operator takes no other kind of object.

The compiler also watches that one string, where it would make symbols of the settings' numbers.
"""

import ast
import copy
import functools
import inspect
import re
import sys
import weakref
from typing import Any

from torch import nn

_PLAIN = (bool, int, float, str, type(None))
_CUSTOM_SOLVERS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()


def our_base(kind: type) -> type:
    """The class itself, or for a user's subclass, the nearest that this package defines."""
    return next(base for base in kind.__mro__ if base.__module__.startswith("torch_trpca."))


def setting_names(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(our_base(kind)).parameters)


def listed_settings(module: nn.Module) -> str:
    return ", ".join(f"{name}={getattr(module, name)!r}" for name in setting_names(type(module)))


def algorithm_name(kind: type) -> str | None:
    """The name of our class that solves as `kind` does, or None if it has its own way."""
    base = our_base(kind)
    overrides = any(  # a private method or property
        re.match("_[a-z]", name) and hasattr(base, name) and hasattr(item, "__get__")
        for theirs in kind.__mro__
        if theirs not in base.__mro__
        for name, item in vars(theirs).items()
    )
    return None if overrides else base.__name__


def describe(solver: Any) -> str:
    """One of our solvers is its class and settings. A user's is found again by its identity."""
    if solver._algorithm is not None:
        settings = {name: getattr(solver, name, None) for name in solver._setting_names}
        return repr((solver._algorithm, solver._published, settings))
    _CUSTOM_SOLVERS[id(solver)] = solver
    state = {
        name: value if isinstance(value, _PLAIN) else id(value)
        for name, value in vars(solver).items()
        if name != "_description"
    }
    return repr((id(solver), solver._published, repr(state)))


def can_be_rebuilt(description: str) -> bool:
    """Not if a setting was later assigned something that its constructor would not have kept."""
    try:
        described(description)
    except (ValueError, TypeError, SyntaxError):
        return False
    return True


@functools.cache
def described(description: str) -> Any:
    """The solver as it was described, whatever has been assigned to it since."""
    key, published, settings = ast.literal_eval(description)
    if isinstance(key, int):
        return copy.copy(_CUSTOM_SOLVERS[key])
    # By its public name, since an exported program may need a solver that is not yet imported.
    solver = getattr(sys.modules["torch_trpca"], key)(**settings)
    solver._published = published
    return solver
