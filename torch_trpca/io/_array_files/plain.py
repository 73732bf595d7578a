"""Writing one array to a file of a format that has no metadata of ours to keep."""

from pathlib import Path

import numpy as np
import torch

from .._errors import library
from .contents import Writer, each_part


def plain_writer(suffix: str, key: str | None) -> Writer:
    """That of the suffix's format if there is one, and otherwise NumPy's."""

    def write_npz(path: Path, part: np.ndarray) -> None:
        np.savez(path, **{key or path.stem: part})  # type: ignore[arg-type]

    def write_hdf5(path: Path, part: np.ndarray) -> None:
        with library("h5py", path).File(path, "w") as file:
            file[key or path.stem] = part

    if suffix == ".npz":
        return each_part([suffix], write_npz)
    if suffix == ".h5":
        return each_part([suffix], write_hdf5)
    if suffix == ".pt":
        return each_part([suffix], lambda path, part: torch.save(torch.from_numpy(part), path))
    return each_part([".npy"], np.save)
