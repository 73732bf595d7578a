"""Named tensors and a description, in one safetensors file with a version and a checksum."""

import json
import os
import tempfile
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

FORMAT = 3  # the latest
_KEY = "torch_trpca"


def _checksum(tensors: dict[str, Tensor], description: dict[str, Any]) -> int:
    total = zlib.crc32(json.dumps(description, sort_keys=True).encode())
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return total


def write_container(path: Path, tensors: dict[str, Tensor], description: dict[str, Any]) -> None:
    """The description names its `format`. The file appears whole or not at all."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder; give a file's name, such as result.safetensors"
        )
    # Products round differently in another layout, so each tensor's order of axes is kept.
    orders = {
        name: sorted(range(t.ndim), key=lambda k: -t.stride()[k]) for name, t in tensors.items()
    }
    stored = {
        name: t.detach()
        .permute(orders[name])
        .to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, t in tensors.items()
    }
    description = {**description, "axes": orders}
    header = json.dumps({**description, "crc32": _checksum(stored, description)})
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".incomplete-", dir=path.absolute().parent) as scratch:
        try:
            (file := Path(scratch, path.name)).touch()
            mode = file.stat().st_mode
            save_file(stored, file, {_KEY: header})
        except SafetensorError as error:
            raise OSError(f"cannot write {path} ({error}); check the disk's free space") from None
        file.chmod(mode)
        with file.open("r+b") as written:
            os.fsync(written)
        file.replace(path)


def read_container(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; give one that torch_trpca.save wrote")
    damaged = f"{path} is truncated, damaged or not a safetensors file"
    try:
        with safe_open(path, "pt") as file:
            header = (file.metadata() or {}).get(_KEY)
            if header is None:
                raise ValueError(
                    f"{path} was not written by torch_trpca.save; read it with safetensors"
                )
            description = json.loads(header)
            if description["format"] > FORMAT:
                raise ValueError(
                    f"{path} has format version {description['format']}, and this release reads up "
                    f"to version {FORMAT}; upgrade torch_trpca"
                )
            stored = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        intact = description.pop("crc32") == _checksum(stored, description)
    except (SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{damaged} ({error}); restore it from a copy") from None
    if not intact:
        raise ValueError(f"{path} is damaged, since its checksum is wrong; restore it from a copy")
    axes = description["axes"]
    return {
        n: t.permute([axes[n].index(k) for k in range(t.ndim)]) for n, t in stored.items()
    }, description
