"""The modules that pickles from earlier releases name, and where their contents are now."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "solvers._audit": "solvers._verdict.audit",
    "solvers._driver": "solvers._engine.call",
    "solvers._stream_memory": "solvers._orltm.memory",
    "solvers._stream_state": "solvers._orltm.state",
    "solvers._warnings": "solvers._verdict.warnings",
    "tasks._background_fit": "tasks._background.format_1",
    "tasks._foreground": "tasks._background.format_1",
    "tasks._projection": "tasks._background.format_1",
    "tasks._saving": "io._saving",
}


class _Alias(ModuleType):
    """Imports the new module only when a pickle asks for one of its names."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk through sys.modules ask for these
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("torch_trpca.")]
        return getattr(importlib.import_module(f"torch_trpca.{home}"), name)


def register_old_modules() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"torch_trpca.{old}", _Alias(f"torch_trpca.{old}"))
