"""Turning each library's failures into a message with a cause and a remedy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._runtime.exhaustion import is_out_of_memory
from .._runtime.extras import extra
from .._runtime.memory import readable_size, require_memory


class RefusedError(ValueError):
    """A file that may be intact, but is not to be read."""


def library(name: str, path: Path | str) -> Any:
    """Import what a file needs."""
    advice = ", or for every format, in the checkout, pip install '.[formats]'"
    with warnings.catch_warnings(action="ignore"):
        return extra(name, Path(path).name, advice)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (ImportError, RefusedError, PermissionError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise RefusedError(
            f"cannot read {path}, which is truncated, damaged or of another format ({reason}); "
            "copy or save it again"
        ) from None


def require_room(path: Path, size: float) -> None:
    """Refuse to load a file that declares more than memory holds."""
    remedy = "split it, or save it as .npy, HDF5 or Zarr, which are read in place"
    require_memory(int(size), "cpu", f"loading {path}", remedy)


def require_bytes(claimed: int, held: int, shape: tuple[int, ...]) -> None:
    if claimed > held:
        raise EOFError(
            f"its header claims {readable_size(claimed)}, of shape {shape}, but it holds "
            f"{readable_size(max(0, held))}"
        )
