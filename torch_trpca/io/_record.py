"""Telling the files that we wrote into a folder from the user's own."""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

RECORD = ".torch-trpca-outputs.json"

_END_BYTES = 1 << 16
# The first release kept no record, and its report tells which of these it wrote.
_EARLY_VIDEO = ("background.mp4", "foreground.mp4", "preview.png", "report.json")
_EARLY_ARRAY = ("low_rank.npy", "sparse.npy", "result.safetensors", "preview.png", "report.json")
_IN_EVERY_REPORT = {"version", "input", "device", "rank", "warnings", "seconds"}
_IN_LATER_REPORTS = {"causes", "uncertainty"}


class Record:
    """Each file that we wrote, by its path from the folder, with a fingerprint if one was kept."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.files: dict[str, str | None] = {}
        with suppress(OSError, ValueError, TypeError):
            self.files = dict(json.loads((folder / RECORD).read_bytes()))
        with suppress(OSError, ValueError, TypeError, KeyError):
            self.files |= dict.fromkeys(_reported(folder))

    def owns(self, name: str) -> bool:
        """Whether we wrote this file, and nobody has changed it since."""
        if name not in self.files or not (self._folder / name).is_file():
            return False
        return self.files[name] is None or self.files[name] == _fingerprint(self._folder / name)

    def write(self, folder: Path, added: Iterable[str], dropped: Iterable[str]) -> None:
        """Put the new record into the folder that holds the added files."""
        files = {name: self.files[name] for name in self.files.keys() - set(dropped)}
        files |= {name: _fingerprint(folder / name) for name in added}
        (folder / RECORD).write_text(json.dumps(files, indent=0, sort_keys=True), encoding="ascii")


def _fingerprint(path: Path) -> str:
    """The size and a checksum of both ends, since an output may be larger than memory."""
    with path.open("rb") as file:
        start, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
        file.seek(max(len(start), size - _END_BYTES))
        return f"{size} {zlib.crc32(start + file.read()):08x}"


def _reported(folder: Path) -> list[str]:
    report = json.loads((folder / "report.json").read_bytes())
    if not set(report) >= _IN_EVERY_REPORT or _IN_LATER_REPORTS & set(report):
        return []
    if "frames" not in report:
        return list(_EARLY_ARRAY)
    masks = (path for path in folder.glob("masks/??????*.png") if path.stem.isdecimal())
    ours = [f"masks/{path.name}" for path in masks if int(path.stem) < report["frames"]]
    return [*_EARLY_VIDEO, *ours, *["input.mp4"] * (Path(report["input"]).name == "input.mp4")]
