"""Restoring an image, a video or a folder of frames on disk."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ...io._masks import MaskFile
from ...io._pictures import IMAGE_SUFFIXES, Picture, check_writable, read_picture, write_picture
from ...io._readers import FolderReader, VideoReader
from ...io._staging import staged
from ...io._writers import video_writer
from ...tasks._restore import Restorer, frames_per_chunk

_VIDEO_SUFFIXES = (".avi", ".mkv", ".mov", ".mp4")
_QUANTISER = 12  # so that encoding does not undo the repair

Repair = Callable[[np.ndarray], np.ndarray]


class Report(NamedTuple):
    repaired: float  # the share of the entries
    warnings: list[str]


def restore_file(
    source: Path, output: Path, mask: Path | None, *, device: torch.device, force: bool
) -> Report:
    """Write the repaired source to `output`, which appears whole or not at all."""
    if not source.exists():
        raise ValueError(f"{source} does not exist; give an image, a video or a folder of frames")
    if output.exists() and output.is_dir() != source.is_dir():
        kind = "folder" if source.is_dir() else "file"
        raise ValueError(f"{output} is not a {kind}, as the input is; choose another output")
    masks, restorer = None if mask is None else MaskFile(mask), Restorer()
    warnings = []

    def repair(frames: np.ndarray) -> np.ndarray:
        observed = None if masks is None else torch.from_numpy(masks.observed(frames.shape))
        return restorer(torch.from_numpy(frames).to(device), observed).cpu().numpy()

    output = output.absolute()
    with staged(output.parent, [output.name], force=force, source=source) as scratch:
        if source.is_dir():
            _restore_folder(FolderReader(source), scratch / output.name, repair, replaced=output)
        elif source.suffix.lower() in IMAGE_SUFFIXES:
            _restore_pictures([read_picture(source)], [scratch / output.name], repair)
        else:
            reader = VideoReader(source)
            _restore_video(reader, scratch / output.name, repair)
            warnings += ["the sound was not copied"] * reader.has_sound
        if masks is not None:
            masks.require_used_up()
            warnings += [f"{mask} has no white, so it marks nothing"] * (not masks.marked_any)
    return Report(restorer.repaired / restorer.entries, warnings)


def _restore_pictures(pictures: list[Picture], paths: list[Path], repair: Repair) -> None:
    for picture, path in zip(pictures, paths):
        check_writable(picture, path)
    repaired = repair(np.stack([picture.colour for picture in pictures]))
    for picture, path, colour in zip(pictures, paths, repaired):
        write_picture(path, picture._replace(colour=colour))


def _restore_folder(reader: FolderReader, folder: Path, repair: Repair, *, replaced: Path) -> None:
    """Frames keep their names and formats."""
    names = {file.name for file in reader.files}
    if replaced.exists() and (others := {path.name for path in replaced.iterdir()} - names):
        raise ValueError(
            f"{replaced} holds {min(others)}, which would be lost; choose a new folder"
        )
    folder.mkdir()
    first = read_picture(reader.files[0]).colour
    files = iter(reader.files)
    with reader.progress("restoring") as bar:
        while chunk := list(itertools.islice(files, frames_per_chunk(first.size))):
            pictures = [read_picture(file) for file in chunk]
            for file, picture in zip(chunk, pictures):
                if (picture.colour.shape, picture.colour.dtype) != (first.shape, first.dtype):
                    raise ValueError(
                        f"{file.name} differs from {reader.files[0].name} in size, channels or "
                        "depth; restore unrelated images one by one"
                    )
            _restore_pictures(pictures, [folder / file.name for file in chunk], repair)
            bar.update(len(chunk))


def _restore_video(reader: VideoReader, path: Path, repair: Repair) -> None:
    if path.suffix.lower() not in _VIDEO_SUFFIXES:
        raise ValueError(
            f"{path.name} cannot hold a video; end the name in {', '.join(_VIDEO_SUFFIXES)}"
        )
    first = next(iter(reader), None)
    if first is None:
        raise ValueError(f"{reader.path} has no frames; check that it plays")
    with (
        video_writer(
            path,
            first.shape[0],
            first.shape[1],
            reader.rate,
            quantiser=_QUANTISER,
            time_base=reader.time_base,
        ) as write,
        reader.progress("restoring") as bar,
    ):
        for chunk in reader.chunks(frames_per_chunk(first.size)):
            write(repair(chunk), reader.ticks)
            bar.update(len(chunk))
