"""The `torch-trpca` command."""

import gc
import io
import signal
import sys

from .._runtime.exhaustion import is_out_of_memory

_EXTRA, _PACKAGES = {"typer", "av", "PIL"}, "typer av pillow"


def main() -> None:
    """Run the command, ending any foreseeable failure with one line and a non-zero status."""
    try:
        _run()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in _EXTRA:
            sys.exit(
                f"error: the command needs {error.name}; run pip install {_PACKAGES}, or in the "
                "checkout, pip install '.[cli]'"
            )
        if is_out_of_memory(error):
            sys.exit("error: out of memory while loading the libraries; raise the limit on memory")
        raise


def _run() -> None:
    from tqdm import tqdm

    from ._commands import app

    tqdm.monitor_interval = 0  # a thread that the bars do not need
    if isinstance(sys.stdout, io.TextIOWrapper):  # a table's names may be in any encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.freeze()  # or every full collection, and the exit, would walk through all of torch
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed
    app()
