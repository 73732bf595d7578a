"""Files of `torch.save` that hold only tensors."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .._errors import RefusedError, require_room
from .contents import Content, Contents, Entry, Request


@contextmanager
def open_torch(path: Path, _: Request) -> Iterator[Contents]:
    def read(tensor: torch.Tensor) -> Content:
        if tensor.layout != torch.strided:
            require_room(path, tensor.numel() * tensor.dtype.itemsize)
        return Content(tensor.detach().to_dense())

    def tensors(item: Any, name: str) -> Iterator[tuple[str, Entry]]:
        if isinstance(item, torch.Tensor):
            yield name.lstrip("/"), Entry(tuple(item.shape), lambda: read(item))
        elif isinstance(item, dict | list | tuple):
            for key, value in item.items() if isinstance(item, dict) else enumerate(item):
                yield from tensors(value, f"{name}/{key}")

    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise RefusedError(
            f"{path} holds more than tensors, or is damaged, and unpickling it could run code; "
            "save the tensor alone with torch.save"
        ) from None
    yield dict(tensors(saved, ""))
