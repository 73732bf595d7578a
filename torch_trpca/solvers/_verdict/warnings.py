"""What solvers tell the user when a result is not what it seems."""

import inspect
import os
import warnings
from pathlib import Path

import torch

from ...tensors._gap_codes import gap_code_warning
from ...tensors._source import Source
from .audit import Fault, Verdict

_LIBRARY_FOLDERS = tuple(
    f"{folder}{os.sep}" for folder in (Path(__file__).parents[2], Path(torch.__file__).parent)
)
_SLICES_NAMED = 5


class ConvergenceWarning(UserWarning):
    """A solver returned a fit that is not to be trusted.

    For a batch, `Result.converged`, of the batch's shape, tells which members it concerns.

    Examples:
        >>> import warnings, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tucker((40, 40, 40), 3)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = trpca.RTCUR(1)(x)
        >>> result.converged, caught[0].category.__name__
        (False, 'ConvergenceWarning')

    References:
        The manual's page on solvers lists the reasons.
    """


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however many of our frames and torch's lie between."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_faults(name: str, verdict: Verdict, source: Source, max_iter: int, remedy: str) -> None:
    failed = [Fault(fault) for fault in verdict.fault.flatten().tolist() if fault]
    if not failed:
        return
    fault = max(failed, key=lambda own: own.severity)
    where = f" on {len(failed)} of {source.batch} problems" if source.batch_shape else ""
    assert verdict.uncertainty is not None
    worst = float(verdict.uncertainty[verdict.fault == fault].max())
    off = f", so L may be off by {worst:.0%} of its deviation" if 0.01 <= worst < 1 else ""
    message = {
        Fault.UNFINISHED: f"it had not settled within its steps. Raise max_iter ({max_iter}) or "
        f"tol, or {remedy}",
        Fault.UNEXPLAINED_SLICES: f"some slices do not follow the fit{off}. Try to {remedy}",
        Fault.PATTERN: f"the residual has a pattern, which noise would not{off}. Try to {remedy}",
        Fault.PATTERNED_OUTLIERS: "what it rejects as outliers is itself of low rank, and may be "
        f"signal{off}. Try to {remedy}",
        Fault.UNCERTAIN: "there is too much noise or corruption for the entries read"
        f"{off}. Try to {remedy}",
        Fault.DENSE_OUTLIERS: "the residual is spread evenly, as outliers are, so nearly every "
        f"entry may be one{off}. Mask some of them; if the noise is uniform, go by its uncertainty",
        Fault.AMBIGUOUS: f"other starts gave other fits that explain the data as well{off}. "
        f"Observe more, or try to {remedy}",
        Fault.VAGUE_COMPONENTS: "the data does not determine every component: one is lost in the "
        "noise, or two are alike in some mode, and other factors would give the same L. Lower the "
        "rank, or add slices in which they differ",
        Fault.CANCELLING_COMPONENTS: "two components cancel each other, so neither means anything. "
        "Lower the rank, or set nonnegative if the data is",
        Fault.DISCONNECTED: "the observed entries fall into groups that share no slice, so nothing "
        "determines the gaps between them. Observe some entries there, or solve each group alone",
        Fault.UNOBSERVED: "some slices have no more observed entries than the rank, too few to fit "
        "them. Lower the rank or remove those slices",
        Fault.EMPTY_SLICES: f"no entry is observed in {_empty_slices(source)}, so the low-rank "
        "part means nothing there. The rest is unaffected; remove those slices or ignore them",
        Fault.UNDERDETERMINED: "the fit has about as many parameters as there are observations, "
        "so it would match any data. Lower the rank, or observe more",
        Fault.UNINFORMATIVE: "it predicts hidden entries no better than each slice's typical value "
        "does, so the slices may have nothing in common. Observe more, or use those values",
        Fault.DIVERGED: "it diverged, and L is not finite. Lower step_size if you set one, and "
        "mask any values that stand for no data",
    }[fault]
    if fault != Fault.EMPTY_SLICES and (empty := _empty_slices(source)):
        message += f". Besides, no entry is observed in {empty}"
    warn(f"{name} did not converge{where}: {message}.", ConvergenceWarning)


def warn_of_gap_codes(source: Source, seed: int) -> None:
    if warning := gap_code_warning(source, seed):
        warn(warning)


def warn_of_filled_slices(source: Source) -> None:
    warn(
        f"no entry is observed in {_empty_slices(source)}. The other slices are much alike, so the "
        "low-rank part holds their mean there."
    )


def _empty_slices(source: Source) -> str:
    named = (named_slices(empty, mode) for mode, empty in enumerate(source.empty_slices))
    return " or ".join(filter(None, named))


def named_slices(flags: torch.Tensor, mode: int) -> str:
    """Name the slices that are flagged in any member, `(batch, d)`, if there are any."""
    indices = flags.any(0).nonzero().flatten().tolist()
    listed = ", ".join(map(str, indices[:_SLICES_NAMED]))
    more = f" and {len(indices) - _SLICES_NAMED} more" * (len(indices) > _SLICES_NAMED)
    return f"slice{'s' * (len(indices) > 1)} {listed}{more} of mode {mode}" if indices else ""
