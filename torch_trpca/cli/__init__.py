"""The `torch-trpca` command."""

import gc
import signal
import sys

from .._runtime.exhaustion import is_out_of_memory

_EXTRA, _PACKAGES = {"typer", "av", "PIL"}, "typer av pillow"


def main() -> None:
    """Run the command, ending any foreseeable failure with one line and a non-zero status."""
    try:
        from ._commands import app
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA:
            raise
        sys.exit(
            f"error: the command needs {error.name}; run pip install {_PACKAGES}, "
            "or in the checkout, pip install '.[cli]'"
        )
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        sys.exit("error: out of memory while loading the libraries; raise the limit on memory")
    gc.freeze()  # or every full collection, and the exit, would walk through all of torch
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed
    app()
