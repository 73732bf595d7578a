"""What a solver returns."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._runtime.devices import empty, has_float64, tiles
from .._runtime.memory import require_memory
from .._runtime.tracing import can_write_in_place, is_concrete
from .._runtime.trees import map_tensors
from ..kernels._formulas import formula
from ..tensors._factorized import FactorizedTensor, unflatten
from ..tensors._overlap import overlap, repeats_entries
from ..tensors._packing import Form, Parts, pack, unpack
from ..tensors._source import Source
from ..tensors._stored import boxes, cell_shape, is_stored
from ._verdict.audit import Fault, Verdict

Join = Callable[[Sequence[Any], Sequence[int]], FactorizedTensor]  # of members and a batch shape


class Result:
    """A solver's answer. It holds no reference to the data.

    For a batch, `converged`, `iterations`, `noise_scale` and `uncertainty` are tensors of the
    batch's shape; otherwise they are Python numbers.

    Attributes:
        low_rank: L, factorised, with x's shape.
        history: the residual that was compared with `tol` after each step, `(*batch, steps)`.
            Members that finished early are padded with NaN.

    Example:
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

    def __init__(
        self,
        low_rank: FactorizedTensor,
        verdict: Verdict,
        iterations: Tensor,
        history: Tensor,
        mask: Tensor | None,
        measured: bool = False,
    ) -> None:
        self.low_rank = low_rank
        self.history = history
        self._verdict = verdict
        self._iterations = iterations
        self._mask = mask
        self._measured = measured

    @property
    def converged(self) -> bool | Tensor:
        """Whether the solver finished, and this is the fit that the data supports."""
        sound = self._verdict.fault == Fault.NONE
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
            `(low_rank, sparse)` with x's shape, on its device; or the arrays in `out`.

        Raises:
            TypeError: out is not a pair.
            ValueError: a shape differs, x holds NaN or infinity where observed, or the arrays in
                out overlap each other or x.
            MemoryError: the parts cannot fit, and out is not given.
        """
        shape = self.low_rank.shape
        if tuple(getattr(x, "shape", shape)) != shape:
            remedy = (
                "it came from an operator's measurements, which have no sparse part to split off. "
                "Use result.low_rank.to_dense() for the recovered tensor"
                if self._measured
                else "pass the array that was solved"
            )
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but this result is for shape {tuple(shape)}; "
                f"{remedy}"
            )
        if isinstance(x, Tensor) and not has_float64(x.device):
            parts = self.split(x.cpu(), out=out)
            return (parts[0].to(x.device), parts[1].to(x.device)) if out is None else parts
        source = Source(x, self._mask)
        if out is None:
            size = 2 * math.prod(shape) * self.low_rank.dtype.itemsize
            require_memory(size, source.device, "split", "pass out=, with two arrays on disk")
        if out is None and is_stored(x):
            out = [empty(shape, self.low_rank.dtype, source.device) for _ in range(2)]
        if out is not None:
            return self._split_into(source, x, _checked_outputs(out, shape, x))
        low_rank = self.low_rank.to(source.device).to_dense()
        threshold = self._thresholds(source.device)
        if not source.tracked and can_write_in_place(low_rank):
            sparse = empty(shape, low_rank.dtype, source.device)
            for index in tiles(shape, source.device):
                values, observed = source.tile(index)
                sparse[index] = _outliers(values, low_rank[index], threshold(index), observed)
        else:
            values, observed = source.tile((slice(None),))
            sparse = _outliers(values.to(low_rank.dtype), low_rank, threshold(()), observed)
        source.require_finite()
        return low_rank, sparse

    @torch.no_grad()
    def _split_into(self, source: Source, x: Any, out: Sequence[Any]) -> tuple[Any, Any]:
        low_rank, threshold = self.low_rank.to(source.device), self._thresholds(source.device)
        # Writing part of a chunk costs the most, and reading part of one the next most.
        arrays = [
            array for array in (*out, x) if getattr(array, "chunks", None) and is_stored(array)
        ]
        for box in boxes(source.full_shape, cell_shape((arrays or out)[0])):
            values, observed = source.tile(box)
            source.require_finite()
            fitted = low_rank[box]
            parts = fitted, _outliers(values, fitted, threshold(box), observed)
            for target, part in zip(out, parts):
                target[box] = part if isinstance(target, Tensor) else part.cpu().numpy()
        return out[0], out[1]

    def _thresholds(self, device: torch.device) -> Callable[[tuple[slice, ...]], Tensor]:
        """Return the function that gives the least size of an outlier in a tile."""
        level, scales = self._verdict.threshold.to(device), self._verdict.slice_scales.to(device)
        batch, shape = level.shape, self.low_rank.shape[level.ndim :]
        level = level.reshape(batch + (1,) * len(shape))
        parts = [level]
        if not is_concrete(scales) or (scales != 1).any():
            for mode, scale in enumerate(scales.split(shape, -1)):
                along = [size if axis == mode else 1 for axis, size in enumerate(shape)]
                parts.append(scale.reshape(*batch, *along))

        def in_tile(index: tuple[slice, ...]) -> Tensor:
            cuts = [
                tuple(s if n > 1 else slice(None) for s, n in zip(index, p.shape)) for p in parts
            ]
            return functools.reduce(torch.mul, [part[cut] for part, cut in zip(parts, cuts)])

        return in_tile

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


@formula
def _outliers(values: Tensor, fitted: Tensor, threshold: Tensor, observed: Tensor | None) -> Tensor:
    error = values - fitted
    kept = error.abs() > threshold
    return error * (kept if observed is None else kept & observed)


def _checked_outputs(out: Any, shape: Sequence[int], x: Any) -> Sequence[Any]:
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise TypeError("out must be a pair of arrays, for the low-rank part and the outliers")
    for array in out:
        if tuple(getattr(array, "shape", ())) != tuple(shape) or "float" not in str(
            getattr(array.dtype, "name", array.dtype)
        ):
            raise ValueError(f"each array in out must have shape {tuple(shape)} and a float dtype")
        if isinstance(array, np.ndarray) and not array.flags.writeable:
            raise ValueError('an array in out is read-only; open it with mode "r+" or "w+"')
        if repeats_entries(array):
            raise ValueError("an array in out is an expanded view; allocate one of the full shape")
    if overlap(*out) or any(overlap(array, x) for array in out):
        raise ValueError(
            "the arrays in out must differ from each other and from x, but they overlap, so one "
            "would overwrite another; give each its own memory, file or dataset"
        )
    return out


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
    form = {**form, "measured": True} if result._measured else form
    status = {"iterations": result._iterations, "history": result.history}
    verdict = {name: part for name, part in result._verdict._asdict().items() if part is not None}
    return form, parts | verdict | status


def unpack_result(form: Form, parts: Parts, mask: Tensor | None) -> Result:
    verdict = Verdict(*[parts[name] for name in Verdict._fields if name in parts])
    low_rank, measured = unpack(form, parts), form.get("measured", False)
    return Result(low_rank, verdict, parts["iterations"], parts["history"], mask, measured)


def has_gradient(part: str) -> bool:
    return part.split(".")[0] in ("core", "factor", "left", "right", "sample")
