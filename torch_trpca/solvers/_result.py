"""What a solver returns."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._runtime.devices import has_float64
from .._runtime.precision import full_precision
from .._runtime.tracing import is_concrete, is_tracked, refuse_vmap, untracked
from .._runtime.trees import leaves, map_tensors
from ..tensors._arrays import Array
from ..tensors._factorized import FactorizedTensor, unflatten
from ..tensors._labelled import axis_of, labelled_like, require_labels
from ..tensors._packing import Form, Parts, pack, unpack
from ..tensors._sampling import others
from ..tensors._source import Source
from ._plot import plot
from ._slices.noise import merged, noise_level
from ._slices.projection import project
from ._slices.scores import slice_scores
from ._split import checked_outputs, split, split_into
from ._verdict.audit import Fault, Verdict

Join = Callable[[Sequence[Any], Sequence[int]], FactorizedTensor]  # of members and a batch shape
_NOTES = ("_measured", "_labels", "_projected")  # saved only where they are set


class Result:
    """A solver's answer. It holds no reference to the data.

    With `tol=None` its verdict may wait until it is first read, and until then it holds a copy.

    For a batch, `converged`, `iterations`, `noise_scale` and `uncertainty` are tensors of the
    batch's shape; otherwise they are Python numbers.

    Attributes:
        low_rank: L, factorised, with x's shape.
        history: the residual that was compared with `tol` after each step, `(*batch, steps)`.
            Members that finished early are padded with NaN.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((40, 40, 40), 2)
        >>> result = trpca.decompose(x)
        >>> low_rank, sparse = result.split(x)
        >>> result.converged, torch.allclose(sparse, x - truth.to_dense(), atol=0.01)
        (True, True)

    References:
        The manual's page on solvers says what `converged` rests on.
    """

    _measured = False  # whether x was an operator's measurements
    _labels: tuple[str, ...] = ()  # x's `fingerprints`
    _projected: int | None = None  # the mode whose slices the model did not learn from

    def __init__(
        self,
        low_rank: FactorizedTensor,
        verdict: Verdict | Callable[[], Verdict] | None,
        iterations: Tensor,
        history: Tensor,
        mask: Tensor | None,
        measured: bool = False,
    ) -> None:
        self.low_rank = low_rank
        self.history = history
        self._judgement = verdict  # None only on the way to the caller
        self._iterations = iterations
        self._mask = mask
        self._measured = measured

    @property
    def _verdict(self) -> Verdict:
        if not isinstance(self._judgement, Verdict):
            assert self._judgement is not None
            self._judgement = self._judgement()
        return self._judgement

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_judgement"}
        return state | {"_verdict": self._verdict}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._judgement = vars(self).pop("_verdict")

    @property
    def converged(self) -> bool | Tensor:
        """Whether the solver finished, and this is the fit that the data supports."""
        sound = self._verdict.fault == int(Fault.NONE)  # the compiler mistakes an enum here
        return sound if sound.ndim else bool(sound)

    @property
    def iterations(self) -> int | Tensor:
        """The number of steps taken."""
        return self._iterations if self._iterations.ndim else int(self._iterations)

    @property
    def noise_scale(self) -> float | Tensor:
        """The deviation of the noise around L in a typical slice, outliers aside, in x's unit."""
        scale = self._verdict.noise_scale
        return scale if scale.ndim else float(scale)

    @property
    def uncertainty(self) -> float | Tensor:
        """The estimated root mean square error of L, as a share of L's standard deviation.

        It is NaN where it is unknown, as in a result that an earlier release saved.
        """
        share = self._verdict.uncertainty
        share = torch.full_like(self._verdict.noise_scale, math.nan) if share is None else share
        return share if share.ndim else float(share)

    def split(self, x: Any, *, out: Sequence[Any] | None = None) -> tuple[Any, Any]:
        """Compute both parts as dense arrays.

        `sparse` is x − L where that stands out from the noise, and 0 elsewhere, so the noise
        belongs to neither part. The bar follows each slice's own noise. `sparse` is 0 at the
        entries that the solver was told are missing.

        Args:
            x: the array that was solved, of `low_rank`'s shape.
            out: a pair of writable float arrays of x's shape, such as memory maps, HDF5 datasets or
                Zarr arrays. They are filled block by block, without a gradient.

        Returns:
            `(low_rank, sparse)` with x's shape, on its device; or the arrays in `out`. For a
            DataFrame or a DataArray they are of that type, with its labels.

        Raises:
            TypeError: out is not a pair.
            ValueError: a shape differs, x holds NaN or infinity where observed, or the arrays in
                out overlap each other or x.
            MemoryError: the parts cannot fit, and out is not given.
        """
        self._require_solved(x)
        if isinstance(x, Tensor) and not has_float64(x.device):
            parts = self.split(x.cpu(), out=out)
            return (parts[0].to(x.device), parts[1].to(x.device)) if out is None else parts
        source = Source(x, self._mask)
        if out is not None:
            out = checked_outputs(out, source.full_shape, x)
            return split_into(self.low_rank, self._verdict, source, out)
        low_rank, sparse = split(self.low_rank, self._verdict, source)
        return labelled_like(x, low_rank), labelled_like(x, sparse)

    def project(self, x: Array, *, mode: int | str = 0, mask: Array | None = None) -> "Result":
        """Fit new slices along a mode, robustly, with everything else held fixed.

        Each slice is fitted by itself, and the bar for its outliers is that of this result.

        Args:
            x: the new slices, with `low_rank`'s shape but for any length along `mode`.
            mode: the mode, counted after any batch axes, or the name of one of x's dimensions.
                A tubal result takes 0 or 1.
            mask: true where an entry was observed; broadcasts to x's shape.

        Returns:
            A `Result` for x. It has converged if this one has and the model explains every slice.

        Raises:
            TypeError: x is not an array of real numbers.
            ValueError: there is no such mode, another mode's length or labels differ, or an
                observed entry is NaN or infinite.

        Warns:
            ConvergenceWarning: some slices do not follow the model, or have too few entries.

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, truth = trpca.datasets.planted_tucker((50, 30, 30), 2)
            >>> later = trpca.decompose(x[:40]).project(x[40:])
            >>> later.converged, torch.allclose(later.split(x[40:])[0], truth[40:], atol=0.01)
            (True, True)
        """
        if torch.compiler.is_compiling():  # it branches on the data
            return torch.compiler.disable(self._project)(x, mode, mask)
        return self._project(x, mode, mask)

    def slice_scores(self, x: Array, mode: int | str = 0) -> Any:
        """Measure how much of each slice the model rejects, so that bad ones can be found.

        A score is the slice's mean |x − L| in multiples of the noise's, so a good slice has about 1
        or less. Added to it is any part of L that the slice shares with hardly another, since a
        high rank can take in a fault.

        Args:
            x: the array that was solved, of `low_rank`'s shape. All of it is read.
            mode: the mode, counted after any batch axes, or the name of one of x's dimensions.

        Returns:
            `(*batch, d_mode)`, higher for worse, and 0 for a slice with no observed entry: a
            tensor, or a `Series` or `DataArray` with x's labels.

        Raises:
            ValueError: there is no such mode, x's shape or labels differ, or an observed entry is
                NaN or infinite.

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, _ = trpca.datasets.planted_tucker((30, 30, 30), 2, outlier_rate=0, noise=0.01)
            >>> x[7, :10] += 1
            >>> int(trpca.decompose(x).slice_scores(x).argmax())
            7
        """
        self._require_solved(x)
        axis, batch, device = self._axis(x, mode), self._iterations.shape, self.low_rank.device
        source, along = Source(x, self._mask, len(batch), device), axis - len(batch)
        verdict = merged(self._verdict, source)
        scales, learned = verdict.slice_scales.split(source.shape, 1), along != self._projected
        with full_precision(device):
            noise = noise_level(verdict, self.low_rank)
            scores = slice_scores(self.low_rank, noise, scales, source, along, learned)
        return labelled_like(x, unflatten(scores, batch), [*range(len(batch)), axis])

    def plot(self, x: Array, *, modes: tuple[int | str, int | str] | None = None) -> Any:
        """Draw the input, L and S, each mode's spectrum or CP factors, and the history.

        The pictures are cuts through the middle of the other modes, of a batch's first member.
        Of a long axis only every so many slices are drawn, and the spectra come from a sample.

        Args:
            x: the array that was solved, of `low_rank`'s shape.
            modes: those to draw down and across, by number or name. None takes the two neighbours
                that make the largest square picture.

        Returns:
            A Matplotlib `Figure`.

        Raises:
            ImportError: Matplotlib is not installed.
            ValueError: x's shape or labels differ, or `modes` does not name two modes.
        """
        self._require_solved(x)
        batch_dims, chosen = self._iterations.ndim, None
        if modes is not None:
            given = modes if isinstance(modes, tuple | list) else ()
            chosen = [self._axis(x, mode) - batch_dims for mode in given]
            if len(chosen) != 2 or chosen[0] == chosen[1]:
                raise ValueError(
                    f"modes must be two different modes, such as (0, 1); got {modes!r}"
                )
        source = Source(x, self._mask, batch_dims, self.low_rank.device)
        verdict = merged(self._verdict, source)
        return plot(self.low_rank, verdict, self.history, source, x, chosen)

    def _project(self, x: Any, mode: Any, mask: Any, warns: bool = True) -> "Result":
        refuse_vmap(x)
        shape, batch_dims = tuple(self.low_rank.shape), self._iterations.ndim
        axis, given = self._axis(x, mode), tuple(getattr(x, "shape", shape))
        if len(given) != len(shape) or others(given, axis) != others(shape, axis):
            wanted = ", ".join("n" if k == axis else str(size) for k, size in enumerate(shape))
            raise ValueError(
                f"x has shape {given}, but n new slices along mode {mode} have shape ({wanted}); "
                "set mode to the one that is new, and keep that axis for a single slice"
            )
        labels = require_labels(x, self._labels, axis)
        source = Source(x, mask, batch_dims, self.low_rank.device)
        source.scan_if_small()
        low_rank, verdict = self.low_rank.to(source.dtype), merged(self._verdict, source)
        tracked = source.tracked or is_tracked(*leaves(low_rank))
        with full_precision(source.device), nullcontext() if tracked else untracked():
            found = project(low_rank, verdict, source, axis - batch_dims, warns)
        result = Result(*found, source.mask)
        result._labels, result._projected = labels, axis - batch_dims
        return result

    def _require_solved(self, x: Any) -> None:
        shape = self.low_rank.shape
        if tuple(getattr(x, "shape", shape)) != shape:
            remedy = (
                "it came from an operator's measurements, which have no sparse part to split off. "
                "Use result.low_rank.to_dense() for the recovered tensor"
                if self._measured
                else "pass the array that was solved, or for new slices call project first"
            )
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but this result is for shape {tuple(shape)}; "
                f"{remedy}"
            )
        require_labels(x, self._labels)

    def _axis(self, x: Any, mode: Any) -> int:
        return axis_of(x, mode, len(self.low_rank.shape), self._iterations.ndim)

    def __repr__(self) -> str:
        if not is_concrete(self._iterations):
            return f"Result(low_rank={self.low_rank})"
        if self._iterations.ndim == 0:
            status = f"converged={self.converged}, iterations={self.iterations}, noise_scale="
        else:
            sound = int(torch.as_tensor(self.converged).sum())
            status = (
                f"converged={sound}/{self._iterations.numel()}, "
                f"iterations≤{int(self._iterations.max())}, noise_scale≤"
            )
        uncertainty = float(torch.as_tensor(self.uncertainty).max())
        return (
            f"Result({status}{float(self._verdict.noise_scale.max()):.2g}, "
            f"uncertainty{status[-1]}{uncertainty:.2g}, "
            f"shape={tuple(self.low_rank.shape)}, rank={self.low_rank.rank})"
        )


def stack_results(results: Sequence[Result], source: Source, join: Join) -> Result:
    """Join the results of a batch's members."""

    def stacked(parts: Iterable[Tensor]) -> Tensor:
        return unflatten(torch.stack(list(parts)), source.batch_shape)

    history = pad_sequence([result.history for result in results], True, math.nan)
    return Result(
        join([result.low_rank for result in results], source.batch_shape),
        map_tensors(lambda *parts: stacked(parts), *(result._verdict for result in results)),
        stacked(result._iterations for result in results),
        unflatten(history, source.batch_shape),
        source.mask,
    )


def pack_result(result: Result) -> tuple[Form, Parts]:
    """All of a result but its mask."""
    form, parts = pack(result.low_rank)
    notes = {name[1:]: getattr(result, name) for name in _NOTES}
    form = form | {key: note for key, note in notes.items() if note != getattr(Result, f"_{key}")}
    status = {"iterations": result._iterations, "history": result.history}
    fields = {} if result._judgement is None else result._verdict._asdict()
    verdict = {name: part for name, part in fields.items() if part is not None}
    return form, parts | verdict | status


def unpack_result(form: Form, parts: Parts, mask: Tensor | None) -> Result:
    fields = [parts[name] for name in Verdict._fields if name in parts]
    verdict = Verdict(*fields) if fields else None
    result = Result(unpack(form, parts), verdict, parts["iterations"], parts["history"], mask)
    for name in _NOTES:
        if name[1:] in form:
            setattr(result, name, form[name[1:]])
    return result
