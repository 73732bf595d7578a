"""The `torch-trpca` command."""

import gc
import signal
import sys

_EXTRA = {"typer", "av", "PIL"}


def main() -> None:
    """Run the command, ending any foreseeable failure with one line and a non-zero status."""
    try:
        from ._commands import app
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA:
            raise
        sys.exit(
            f"error: the command needs {error.name}; in the checkout, run pip install '.[cli]'"
        )
    gc.freeze()  # or every full collection, and the exit, would walk through all of torch
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed
    app()
