"""Saving and loading results, factorised tensors and background models."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..solvers._result import Result, pack_result, unpack_result
from ..tasks._background import BackgroundModel, format_1
from ..tasks._background.fit import Background
from ..tensors._factorized import FactorizedTensor
from ..tensors._packing import pack, unpack
from ._container import read_container, write_container


def save(obj: Result | FactorizedTensor | BackgroundModel, path: str | os.PathLike) -> None:
    """Write a file in the safetensors format, with no pickle in it.

    Args:
        obj: a `Result`, a factorised tensor or a `fit_background` model.
        path: the file. It appears whole or not at all, and replaces any of that name.

    Raises:
        TypeError: obj is of another kind.
        OSError: the file cannot be written.

    Examples:
        >>> import tempfile, torch, torch_trpca as trpca
        >>> x, _ = trpca.datasets.planted_tucker((20, 20, 20), 1)
        >>> result = trpca.decompose(x, 1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     trpca.save(result, f"{folder}/result.safetensors")
        ...     loaded = trpca.load(f"{folder}/result.safetensors")
        >>> torch.equal(loaded.split(x)[1], result.split(x)[1])
        True

    References:
        The manual's page on large data describes the format.
    """
    description: dict[str, Any]
    version = 1  # the earliest that can hold it, so that earlier releases open what they can
    if isinstance(obj, Result):
        form, parts = pack_result(obj)
        description = {"holds": "result", "form": form, "mask_shape": None}
        if obj._mask is not None:
            description["mask_shape"] = list(obj._mask.shape)
            parts["mask_bits"] = torch.from_numpy(np.packbits(obj._mask.cpu().numpy()))
    elif isinstance(obj, FactorizedTensor):
        form, parts = pack(obj)
        description = {"holds": "tensor", "form": form}
    elif isinstance(obj, BackgroundModel):
        description, parts = {"holds": "background"}, obj._parts._asdict()
        version = 2 if isinstance(obj._parts, Background) else 1
    else:
        raise TypeError(
            f"cannot save a {type(obj).__name__}; save(obj, path) takes a Result, a factorised "
            "tensor or a background model. For a solver or ORLTM, save its state_dict()"
        )
    version = 3 if description.get("form", {}).get("kind") == "cp" else version
    write_container(Path(path), parts, {**description, "format": version})


def load(path: str | os.PathLike) -> Any:
    """Read what `save` wrote.

    Args:
        path: the file.

    Returns:
        The object, on the CPU, with the same shapes and bits.

    Raises:
        FileNotFoundError: there is no such file.
        ValueError: the file is damaged, is not ours, or has a newer format.

    Examples:
        >>> import tempfile, torch_trpca as trpca
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     trpca.save(trpca.datasets.planted_ring((4, 5, 6), 2).low_rank, f"{folder}/ring")
        ...     trpca.load(f"{folder}/ring")
        RingTensor(shape=(4, 5, 6), rank=(2, 2, 2), dtype=torch.float32, device='cpu')

    References:
        The manual's page on large data describes the format.
    """
    parts, description = read_container(Path(path))
    if description["holds"] == "background":
        kind = format_1.Background if description["format"] == 1 else Background
        return BackgroundModel(kind(**parts))
    if description["holds"] == "tensor":
        return unpack(description["form"], parts)
    mask = None
    if (shape := description["mask_shape"]) is not None:
        flags = np.unpackbits(parts["mask_bits"].numpy(), count=math.prod(shape))
        mask = torch.from_numpy(flags).view(torch.bool).view(shape)
    return unpack_result(description["form"], parts, mask)
