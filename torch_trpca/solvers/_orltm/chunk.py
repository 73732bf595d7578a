"""A chunk of a stream, checked in full before any of it is used."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import spans
from ..._runtime.tracing import is_concrete, refuse_vmap
from ...kernels._statistics import all_finite, max_abs
from ...tensors._arrays import as_array, as_tensor, compute_dtype, observed_in
from ...tensors._labelled import aligned, unlabelled


class Samples(NamedTuple):
    """`(t, n)` each, with 0 where a value is missing. Bytes stay bytes until they are used."""

    values: Tensor
    observed: Tensor | None
    atoms: Tensor | None


class Chunk:
    """Frames `(T, *frame_shape)`, read as flat samples of `subtensor_size` frames each."""

    def __init__(self, frames: Any, mask: Any, dictionary: Any, subtensor_size: int) -> None:
        refuse_vmap(frames)
        frames, mask = unlabelled(frames, "chunk"), aligned(mask, frames)
        values = as_tensor(as_array(frames, "chunk"))
        self.shape, self.frame_shape = tuple(values.shape), tuple(values.shape[1:])
        if values.ndim < 2 or 0 in self.frame_shape:
            raise ValueError(
                f"chunk must have shape (T, *frame_shape), with time first; got {self.shape}. "
                "For one frame, pass frame[None]"
            )
        if len(values) % subtensor_size:
            raise ValueError(
                f"got {len(values)} frames, but a sample is subtensor_size={subtensor_size} of "
                "them; pass a multiple of that"
            )
        self.device, self.dtype = values.device, compute_dtype(values.dtype)
        self.count = len(values) // subtensor_size
        self.entries = subtensor_size * math.prod(self.frame_shape)
        self.values, self._size = values, subtensor_size
        self._mask = observed_in(frames, mask, self.shape, self.device)
        self._atoms = None if dictionary is None else self._checked_atoms(dictionary)

    def _checked_atoms(self, dictionary: Any) -> Tensor:
        atoms = as_tensor(as_array(dictionary, "dictionary")).detach().to(self.device)
        if atoms.shape not in (self.shape, self.frame_shape):
            raise ValueError(
                f"dictionary has shape {tuple(atoms.shape)}; give one atom per frame, "
                f"{self.shape}, or one for all, {self.frame_shape}"
            )
        if not all_finite(atoms):
            raise ValueError("dictionary contains NaN or infinity; replace those entries")
        return atoms

    def require_like(self, frame_shape: tuple[int, ...], basis: Tensor) -> None:
        if self.frame_shape != frame_shape:
            raise ValueError(
                f"the stream's frames have shape {frame_shape}, but this chunk has shape "
                f"{self.shape}; put time first, and pass frame[None] for a single frame"
            )
        if self.device != basis.device:
            raise ValueError(
                f"the chunk is on {self.device} but the model is on {basis.device}; move one of "
                "them with .to(device)"
            )
        if basis.dtype != compute_dtype(basis.dtype):
            raise TypeError(f"the model was cast to {basis.dtype}, too coarse; keep it in float32")

    def read(self, run: slice, dtype: torch.dtype) -> Samples:
        frames = slice(run.start * self._size, run.stop * self._size)
        shape = (run.stop - run.start, self.entries)

        def flat(array: Tensor) -> Tensor:
            return array.expand(self.shape)[frames].reshape(shape)

        values = flat(self.values)
        values = values if values.dtype == torch.uint8 else values.to(dtype)
        atoms = None if self._atoms is None else flat(self._atoms).to(dtype)
        if self._mask is None:
            return Samples(values, None, atoms)
        observed = flat(self._mask)
        return Samples(torch.where(observed, values, 0), observed, atoms)

    def blank_samples(self, dtype: torch.dtype) -> list[bool]:
        """Which samples are 0 wherever observed, and so say nothing. Raises for NaN or inf."""
        if not self.count or not is_concrete(self.values):
            return [False] * self.count
        peaks: list[float] = []
        for run in spans(self.count, self.entries // 4 + 1, self.device):
            values = self.read(run, dtype).values.detach()
            peaks += (max_abs(values) if values.is_floating_point() else values.amax(1)).tolist()
        for index, size in enumerate(peaks):
            if not math.isfinite(size):
                raise ValueError(
                    f"frame {index * self._size} of the chunk contains "
                    f"{'NaN' if math.isnan(size) else 'infinity'}, and nothing was learned; mark "
                    "those entries as missing, as in model(chunk, mask=chunk.isfinite())"
                )
        return [size == 0 for size in peaks]
