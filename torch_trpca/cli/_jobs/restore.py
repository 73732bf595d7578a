"""Restoring an image, a video, a folder of frames or a stack on disk."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..._runtime.memory import require_memory
from ...io._array_files import tiff
from ...io._array_files.contents import Request
from ...io._array_files.npy import create_array
from ...io._frames.reader import Reader
from ...io._frames.stills import FolderReader, StackReader
from ...io._gaps import FrameGaps, frame_gaps
from ...io._masks import MaskFile
from ...io._pictures import check_writable, joined, tiff_form, write_picture
from ...io._pictures.picture import Picture
from ...io._readers import frames_in
from ...io._staging import Destination
from ...io._writers import VIDEO_SUFFIXES, bits_kept, video_writer
from ...tasks._restore import Restorer, frames_per_chunk
from .._devices import Chooser, Passes

_QUANTISER = 12  # so that encoding does not undo the repair
_WORKING_BYTES = 60  # per entry, at the least

Timed = tuple[Picture, int | None]


class Report(NamedTuple):
    repaired: float  # the share of the entries
    warnings: list[str]


def restore_file(
    source: Path,
    request: Request,
    mask: MaskFile | None,
    place: Destination,
    name: str,
    choose: Chooser,
) -> Report:
    """Write the repaired source under this name, which appears whole or not at all."""
    output, restorer = place.folder / name, Restorer()
    with frames_in(source, request) as reader, frame_gaps(reader, request, mask) as gaps:
        is_folder = isinstance(reader, FolderReader) and source.is_dir()
        if output.exists() and output.is_dir() != is_folder:
            kind = "folder" if is_folder else "file"
            raise ValueError(f"{output} is not a {kind}, as the input is; choose another output")
        start = [picture for picture, _ in itertools.islice(reader.pictures(), 2)]
        if not start:
            raise ValueError(f"{source} has no frames; check that it plays")
        names = _frame_names(reader, output) if is_folder else [name]
        device = choose((reader.count or 1) * start[0].colour.size * Passes.RESTORE)
        repaired, warnings = _repaired(reader, gaps, restorer, start[0], device), []
        with place.staged(names, [*reader.files, *gaps.files]) as scratch:
            path, suffix = scratch / name, output.suffix.lower()
            stackable = isinstance(reader, StackReader) and suffix in (".npy", *tiff.SUFFIXES)
            if is_folder:
                path.mkdir()
                _write_pictures([scratch / own for own in names], start[0], repaired)
            elif suffix in VIDEO_SUFFIXES:
                warnings = _write_video(path, reader, start[0], repaired)
            elif len(start) == 1 and not (stackable and suffix == ".npy"):
                _write_pictures([path], start[0], repaired)
            elif stackable and isinstance(reader, StackReader):
                _write_stack(path, reader, start[0], repaired)
            else:
                stacks = [".tif", ".npy"] * isinstance(reader, StackReader)
                raise ValueError(
                    f"{name} cannot hold a video; end the name in "
                    f"{', '.join([*stacks, *VIDEO_SUFFIXES])}"
                )
    warnings += ["the sound was not copied"] * reader.has_sound
    return Report(
        restorer.repaired / restorer.entries, [*reader.warnings, *gaps.warnings(), *warnings]
    )


def _frame_names(reader: Reader, folder: Path) -> list[str]:
    """Frames keep their names and formats."""
    names = [file.name for file in reader.files]
    if folder.exists() and (others := {path.name for path in folder.iterdir()} - {*names}):
        raise ValueError(f"{folder} holds {min(others)}, which would be lost; choose a new folder")
    return [f"{folder.name}/{name}" for name in names]


def _repaired(
    reader: Reader, gaps: FrameGaps, restorer: Restorer, first: Picture, device: torch.device
) -> Iterator[Timed]:
    form, length = (first.colour.shape, first.colour.dtype), frames_per_chunk(first.colour.size)
    size = _WORKING_BYTES * first.colour.size * min(length, reader.count or length)
    require_memory(size, device, f"restoring {reader.path}", "scale it down, or cut it into tiles")
    frames, count = zip(reader.pictures(), gaps()), 0
    with reader.progress("restoring") as bar:
        while chunk := list(itertools.islice(frames, length)):
            for index, ((picture, _), _) in enumerate(chunk, count):
                if (picture.colour.shape, picture.colour.dtype) != form:
                    raise ValueError(
                        f"{reader.source_of(index)} differs from {reader.source_of(0)} in size, "
                        "channels or depth; restore unrelated images one by one"
                    )
            colours = np.stack([picture.colour for (picture, _), _ in chunk])
            missing = np.stack([gaps_in(picture.colour) for (picture, _), gaps_in in chunk])
            for ((picture, tick), _), colour in zip(
                chunk, _repair(restorer, colours, missing, device)
            ):
                yield picture._replace(colour=colour), tick
            count += len(chunk)
            bar.update(len(chunk))
    gaps.require_count(count)


def _repair(
    restorer: Restorer, frames: np.ndarray, missing: np.ndarray, device: torch.device
) -> np.ndarray:
    if frames.dtype.kind == "f":
        missing = missing | ~np.isfinite(frames)
    wide = frames.dtype.kind != "f" and frames.itemsize > 2  # float32 would round these
    given = frames.astype(float) if wide else frames
    observed = torch.from_numpy(~missing) if missing.any() else None
    found = restorer(torch.from_numpy(given).to(device), observed).cpu().numpy()
    return np.where(found == given, frames, found.round().astype(frames.dtype)) if wide else found


def _write_pictures(paths: list[Path], first: Picture, repaired: Iterator[Timed]) -> None:
    check_writable(first, paths[0])
    for (picture, _), path in zip(repaired, paths):
        check_writable(picture, path)
        write_picture(path, picture)


def _write_video(
    path: Path, reader: Reader, first: Picture, repaired: Iterator[Timed]
) -> list[str]:
    """Return any warnings."""
    height, width, channels = first.colour.shape
    if first.colour.dtype not in (np.uint8, np.uint16) or channels not in (1, 3):
        raise ValueError(
            f"{path.name} cannot hold {channels} channels of {first.colour.dtype}; end the name in "
            ".tif or .npy"
        )
    look = reader.look
    look = look._replace(bits=16) if look.bits <= 8 < 8 * first.colour.itemsize else look
    with video_writer(
        path,
        height,
        width,
        reader.rate,
        look=look,
        grey=channels == 1,
        quantiser=_QUANTISER,
        time_base=reader.time_base,
    ) as write:
        for picture, tick in repaired:
            write(picture.colour[None], [tick])
    kept = bits_kept(path, look.bits)
    if kept < look.bits:
        return [f"{path.name} holds {kept} of the input's {look.bits} bits; .mkv holds up to 16"]
    if kept == 16 and look.aspect not in (None, 1):
        return [f"{path.name} does not record that pixels are {look.aspect} as wide as high"]
    return []


def _write_stack(
    path: Path, reader: StackReader, first: Picture, repaired: Iterator[Timed]
) -> None:
    """The stack keeps its axes, and gains one for colour if it had a palette."""
    stack, sides, page = reader.stack, joined(first).shape, reader.page
    order = stack.order + [len(stack.order)] * (sides[2] > 1 and not stack.has_channels)
    sizes = (*stack.frames_shape, *sides)[: len(order)]
    shape, dtype = tuple(sizes[k] for k in np.argsort(order)), first.colour.dtype
    if path.suffix.lower() == ".npy":
        array = create_array(path, shape, dtype)
    else:
        options = tiff_form(first)
        if page is None and not (sides[2] == shape[-1] == 3):
            options["photometric"] = "minisblack"
        array = tiff.create_tiff(path, shape, dtype, page, **options)
    frames = array.transpose(order)
    for (picture, _), index in zip(repaired, np.ndindex(*stack.frames_shape)):
        frames[index] = joined(picture).reshape(frames[index].shape)
    array.flush()
