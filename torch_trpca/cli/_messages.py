"""What the command says when something is wrong: one line, in terms of its own options."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from warnings import WarningMessage

import av
import numpy as np
import typer
from torch import Tensor

from .._runtime.exhaustion import is_out_of_memory
from ..io._array_files.contents import Content
from ..tensors._gap_codes import GapCodeWarning, described

_FORESEEN = (ValueError, TypeError, OSError, ImportError, av.FFmpegError)

# The library's remedies, which name Python's arguments, and the command's for the same.
REMEDIES = {
    "(rank=None estimates it)": "(leave it out to have it estimated)",
    "check the rank": "check --rank",
    "change the rank": "change --rank",
    "Lower the rank": "Lower --rank",
    "lower the rank": "lower --rank",
    "mask any slices that are all outliers": "mark any slices that are all outliers with --damaged",
    "mask any values that stand for no data": "give any value that stands for no data as --missing",
    "set nonnegative": "give --nonnegative",
    "Raise max_iter": "In a --config file, raise max_iter",
    "Lower step_size": "Lower step_size in the --config file",
    "raise sampling_constant": "raise sampling_constant in a --config file",
    "change weight": "change weight in a --config file",
    "See held_out_error, and": "See held_out_error in the report, and",
    "use decompose()": "use --solver tucker",
    "use decompose,": "use --solver tucker,",
    "use TNN or decompose": "use --solver tnn or tucker",
    "decompose(x, mask=mask) or RobustTucker": "--solver tucker",
    "use RTCUR, SAWRTRD or a low rank in decompose": "give a low --rank, or use --solver rtcur "
    "or sawrtrd",
    "give one rank per mode, and set batch_dims for a batch": "give --rank one number, or one "
    "rank per mode",
    "Add an axis to a matrix with x[..., None]; merge further modes with reshape, or set "
    "batch_dims": "Use --solver tucker, which takes any number",
    "it must be true where a pixel is good (in a mask file, black)": "--damaged takes a mask in "
    "which good pixels are black, and --observed one in which they are white",
}


def _reworded(message: str) -> str:
    for python, command in REMEDIES.items():
        message = message.replace(python, command)
    return " ".join(message.splitlines())


def reworded(warnings: Iterable[str]) -> list[str]:
    return [_reworded(warning) for warning in dict.fromkeys(warnings)]


def remarks(caught: Iterable[WarningMessage], content: Content) -> list[str]:
    """The library's warnings, with a gap code as it is stored."""
    scale, offset = content.packing.scale, content.packing.offset

    def text(message: Warning | str) -> str:
        if not isinstance(message, GapCodeWarning) or np.size(scale) * np.size(offset) > 1:
            return str(message)
        stored = (
            (code - np.asarray(offset).item()) / np.asarray(scale).item() for code in message.codes
        )
        return described(
            [float(f"{code:.6g}") for code in stored] if content.packing.rescales else message.codes
        )

    return [text(w.message) for w in caught if issubclass(w.category, UserWarning)]


def warn(warnings: Iterable[str]) -> None:
    for warning in reworded(warnings):
        typer.echo(f"warning: {warning}", err=True)


def refuse_infinity(values: Tensor, observed: Tensor | None, label: object) -> None:
    infinite = values.isinf() if observed is None else values.isinf() & observed
    if infinite.any():
        value = float(values[infinite][0])
        raise ValueError(f"{label} contains infinity; if that is a gap, pass --missing {value}")


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("interrupted; nothing was written", err=True)
        raise typer.Exit(130) from None
    except Exception as error:
        message = str(error)
        if is_out_of_memory(error):
            if "; " not in message or not isinstance(error, MemoryError):  # ours has the figures
                message = "out of memory; use a smaller input, free some, or raise the limit on it"
        elif not isinstance(error, _FORESEEN):
            raise
        elif getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message += "; make room, or choose another output"
        typer.echo(f"error: {_reworded(message)}", err=True)
        raise typer.Exit(1) from None
