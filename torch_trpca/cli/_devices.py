"""Choosing a command's device, and turning to the CPU when a GPU cannot do the job."""

import traceback
from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

import torch
import typer

from .._runtime.devices import require_float64
from .._runtime.exhaustion import is_out_of_memory

Report = TypeVar("Report")

# From a job's work, which is its entries times its `Passes`, to the device that it runs on.
Chooser = Callable[[int], torch.device]

# Two cores take about ten seconds for this. Less would hardly repay starting a GPU.
_WORTH_A_GPU = 4_000_000_000


class Passes(IntEnum):
    """About how often each kind of job goes over all of its input."""

    SAMPLED, VIDEO, DENSE, RESTORE, FILL = 0, 1, 100, 300, 1000


def on_device(name: str, job: Callable[[Chooser], Report]) -> Report:
    """Run a job that leaves nothing behind if it fails. Only `auto` may change the device."""
    device = torch.device("cpu") if name == "auto" else _named(name)

    def choose(work: int) -> torch.device:
        nonlocal device
        device = _automatic() if name == "auto" and work >= _WORTH_A_GPU else device
        return device

    try:
        return job(choose)
    except RuntimeError as error:
        if device.type == "cpu" or not is_out_of_memory(error):
            raise
        if name != "auto":
            raise MemoryError(f"{device} ran out of memory; use --device cpu") from None
        traceback.clear_frames(error.__traceback__)  # they hold the job's arrays
    typer.echo(f"warning: {device} ran out of memory; starting again on the CPU", err=True)
    return job(lambda _: torch.device("cpu"))


def _gpu() -> str | None:
    return "cuda" if torch.cuda.is_available() else None


def _automatic() -> torch.device:
    if (name := _gpu()) and (fault := _fault(name)):
        typer.echo(f"warning: torch cannot use {name} here ({fault}); using the CPU", err=True)
        name = None
    return torch.device(name or "cpu")


def _named(name: str) -> torch.device:
    if fault := _fault(name):
        raise ValueError(f"device {name!r} is not available here ({fault}); use --device cpu")
    return torch.device(name)


def _fault(name: str) -> str | None:
    """A card that torch was not built for is listed, and fails only when a kernel runs."""
    try:
        require_float64(name)
        ones = torch.ones(2, 2, dtype=torch.float64, device=name)
        (ones @ ones).sum().item()
    except Exception as error:
        if name == "cpu" and is_out_of_memory(error):
            raise
        return (
            (str(error).strip() or type(error).__name__)
            .splitlines()[0]
            .split("; ")[0]
            .split(". ")[0]
        )
    return None
