"""Importing what only some features need."""

import importlib
from typing import Any

_PACKAGES = {"sklearn": "scikit-learn"}


def extra(module: str, feature: str, advice: str = "") -> Any:
    """Import a module, or say in one line what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = (error.name or module).partition(".")[0]
        package = _PACKAGES.get(missing, missing)
        raise ImportError(f"{feature} needs {package}; run pip install {package}{advice}") from None
