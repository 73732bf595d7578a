"""Saving and loading results, factorised tensors and background models."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..solvers._result import Result, pack_result, unpack_result
from ..tasks._background import BackgroundModel
from ..tasks._background.fit import Background
from ..tensors._factorized import FactorizedTensor
from ..tensors._packing import pack, unpack
from ._container import read_container, write_container


def save(obj: Result | FactorizedTensor | BackgroundModel, path: str | os.PathLike) -> None:
    """Write a `Result`, a factorised tensor or a `fit_background` model, of any shape, to a file.

    The file is in the safetensors format, and holds no pickle. It appears whole or not at all,
    and replaces any file of that name.
    """
    description: dict[str, Any]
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
    else:
        raise TypeError(
            f"cannot save a {type(obj).__name__}; save(obj, path) takes a Result, a factorised "
            "tensor or a background model. For a solver or ORLTM, save its state_dict()"
        )
    write_container(Path(path), parts, description)


def load(path: str | os.PathLike) -> Any:
    """Return what `save` wrote, on the CPU, with the same shapes and bits."""
    parts, description = read_container(Path(path))
    if description["holds"] == "background":
        return BackgroundModel(Background(**parts))
    if description["holds"] == "tensor":
        return unpack(description["form"], parts)
    mask = None
    if (shape := description["mask_shape"]) is not None:
        flags = np.unpackbits(parts["mask_bits"].numpy(), count=math.prod(shape))
        mask = torch.from_numpy(flags).view(torch.bool).view(shape)
    return unpack_result(description["form"], parts, mask)
