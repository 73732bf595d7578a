"""Everything that ORLTM remembers, as the buffers of a module that loads at any size."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from .state import Subspace

_FORMAT = 1
# Samples wait here until they make a start or a batch. `coefficients` and `misfit` are per mode.
_WAITING = ("samples", "observed", "atoms", "coefficients", "misfit")


@dataclass
class Counters:
    warmup: int = 0  # samples per start
    seen: int = 0  # samples learned from
    waiting: int = 0
    gaps: int = 0  # whether a waiting sample has missing entries
    starting: int = 1  # whether the waiting samples are for a start
    sketched: int = 0  # how many of those the provisional start rests on
    misfits: int = 0  # how many samples in a row did not fit
    starts: int = 0


class StreamMemory(nn.Module):
    """Each field of `Subspace` stacked over the modes, the waiting samples, and the counters."""

    basis: Tensor
    probe: Tensor
    samples: Tensor
    observed: Tensor
    atoms: Tensor
    coefficients: Tensor
    misfit: Tensor

    def __init__(self, layout: dict[str, int]) -> None:
        super().__init__()
        self._layout = layout  # the settings without which the buffers mean nothing
        self.counters = Counters()
        self.frame_shape: tuple[int, ...] | None = None
        self.provisional: list[Subspace] | None = None  # a cache: it follows from the samples
        for name in (*Subspace._fields, *_WAITING, "probe"):
            self.register_buffer(name, torch.empty(0))

    def allocate(
        self,
        frame_shape: tuple[int, ...],
        blanks: Sequence[Subspace],
        probe: Tensor,
        warmup: int,
        batch_size: int,
    ) -> None:
        basis, rows = blanks[0].basis, max(warmup, batch_size)
        self.subspaces, self.probe = list(blanks), probe
        self.samples = basis.new_zeros((rows, basis.shape[1]))
        self.observed = torch.ones_like(self.samples, dtype=torch.bool)
        self.atoms = basis.new_zeros((0, basis.shape[1]))
        self.coefficients = basis.new_zeros((len(blanks), batch_size, len(basis)))
        self.misfit = basis.new_zeros((len(blanks), batch_size))
        self.frame_shape, self.counters = frame_shape, Counters(warmup)

    @property
    def subspaces(self) -> list[Subspace]:
        stacks = [getattr(self, name) for name in Subspace._fields]
        return [Subspace(*(stack[mode] for stack in stacks)) for mode in range(len(self.basis))]

    @subspaces.setter
    def subspaces(self, modes: list[Subspace]) -> None:
        stacks = [
            parts[0][None] if len(parts) == 1 else torch.stack(parts) for parts in zip(*modes)
        ]
        self._buffers.update(zip(Subspace._fields, stacks))

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self.provisional = None
        with torch.inference_mode(False):
            return super()._apply(*args, **kwargs)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Copies, since the stream goes on writing into the waiting samples.
        for name, buffer in self.named_buffers():
            destination[prefix + name] = buffer.clone()
        shape = () if self.frame_shape is None else (len(self.frame_shape), *self.frame_shape)
        header = (_FORMAT, *self._layout.values(), *astuple(self.counters), *shape)
        destination[prefix + "header"] = torch.tensor(header, device="cpu")

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        names = (*self._buffers, "header")
        ours = {key for key in state_dict if key.startswith(prefix)}
        header = state_dict[prefix + "header"].tolist() if prefix + "header" in ours else [_FORMAT]
        if header[0] > _FORMAT:
            error_msgs.append(
                f"the state has format {header[0]}, and this release reads up to {_FORMAT}; "
                "upgrade torch_trpca"
            )
            return
        wanted = {prefix + name for name in names}
        unexpected_keys.extend(sorted(ours - wanted))
        if missing := sorted(wanted - ours):  # part of a state is of no use
            missing_keys.extend(missing)
            return
        rest = header[1 + len(self._layout) :]
        for (name, own), saved in zip(self._layout.items(), header[1:]):
            if own != saved:
                error_msgs.append(
                    f"the state was saved with {name}={type(own)(saved)}, but this model has "
                    f"{name}={own}; construct it with the saved value"
                )
                return
        device = self.basis.device
        with torch.inference_mode(False):  # or no gradient could pass through them
            self._buffers.update(
                {name: state_dict[prefix + name].to(device, copy=True) for name in self._buffers}
            )
        self.counters, shape = (
            Counters(*rest[: len(fields(Counters))]),
            rest[len(fields(Counters)) :],
        )
        self.frame_shape, self.provisional = tuple(shape[1:]) if shape else None, None
