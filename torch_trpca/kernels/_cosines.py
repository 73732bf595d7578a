"""The orthonormal cosine transform (DCT-II), the basis of an ordered mode."""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime.devices import constant, spans


def cosine_basis(size: int, **options: Any) -> Tensor:
    """Its rows, by rising frequency. For a long mode, use `to_cosines`."""
    steps = torch.arange(size, dtype=torch.float64, device="cpu")
    rows = torch.outer(steps, (steps + 0.5) * (math.pi / size)).cos() * (2 / size) ** 0.5
    rows[0] /= 2**0.5
    return rows.to(**options)


def mirrored(x: Tensor) -> Tensor:
    """Lengthen the last axis a little, to a product of 2, 3 and 5, which an FFT is quick at."""
    size = x.shape[-1]
    odd = (3**a * 5**b for a in range(6) for b in range(5))
    more = min(n << (-(-size // n) - 1).bit_length() for n in odd) - size
    return torch.cat([x, x[..., size - more :].flip(-1)], -1) if more else x


def to_cosines(x: Tensor) -> Tensor:
    """Transform the last axis, by one real FFT of its length (Makhoul 1980)."""
    size, turns = x.shape[-1], constant(_turns, x.shape[-1], 1, like=x)

    def transformed(rows: Tensor) -> Tensor:
        half = torch.fft.rfft(torch.cat([rows[:, ::2], rows[:, 1::2].flip(1)], 1)) * turns
        return torch.cat([half.real, half.imag[:, 1 : (size + 1) // 2].flip(1).neg()], 1)

    return torch.cat([transformed(rows) for rows in _blocks(x)]).view(x.shape)


def from_cosines(x: Tensor) -> Tensor:
    """Undo `to_cosines`."""
    size, turns = x.shape[-1], constant(_turns, x.shape[-1], -1, like=x)
    count, evens = len(turns), (size + 1) // 2

    def restored(rows: Tensor) -> Tensor:
        mirrored = torch.cat([0 * rows[:, :1], rows[:, size - count + 1 :].flip(1).neg()], 1)
        mixed = torch.fft.irfft(torch.complex(rows[:, :count], mirrored) * turns, size)
        odds = torch.cat([mixed[:, evens:].flip(1), mixed[:, : size % 2]], 1)
        return torch.stack([mixed[:, :evens], odds], 2).flatten(1)[:, :size]

    return torch.cat([restored(rows) for rows in _blocks(x)]).view(x.shape)


def _turns(size: int, power: int, **options: Any) -> Tensor:
    steps = torch.arange(size // 2 + 1, **options)
    lengths = (((steps > 0).to(steps) + 1) / size) ** (power / 2)
    angles = steps * (-power * math.pi / 2 / size)
    return torch.complex(lengths * angles.cos(), lengths * angles.sin())


def _blocks(x: Tensor) -> list[Tensor]:
    """Runs of rows whose temporaries stay in the cache."""
    rows = x.reshape(-1, x.shape[-1])
    return [rows[span] for span in spans(len(rows), rows.shape[1] // 2, x.device)]
