"""The commands, and what they print."""

import itertools
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer

from .. import __version__
from ..io._arrays import open_array
from ..io._formats import NAMES
from ..io._gaps import frame_gaps
from ..io._readers import frames_in
from ..io._staging import Destination, destination
from ..kernels._backends import backend_in_use
from . import _options as options
from ._devices import Chooser, Passes, on_device
from ._jobs.arrays import PARTS, output_names, separate_array, writers_for
from ._jobs.demo import DEMO_OUTPUTS, FILLED, TABLE_OUTPUTS, fill_a_table, separate_a_clip
from ._jobs.factors import STEMS
from ._jobs.fill import Outputs, fill_file, own_writer, stem_of
from ._jobs.restore import restore_file
from ._jobs.video import separate_online, separate_video
from ._jobs.video_outputs import OUTPUTS
from ._messages import one_line_errors, warn
from ._settings import Settings

app = typer.Typer(
    help="Split data into low rank and outliers, or fill its gaps. Each --help has examples.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _show_version(asked: bool) -> None:
    if asked:
        with one_line_errors():
            typer.echo(
                f"torch-trpca {__version__}, torch {torch.__version__}, kernels: {backend_in_use()}"
            )
        raise typer.Exit


@app.callback()
def _general(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version and the back end in use.",
        ),
    ] = False,
) -> None:
    pass


@app.command(epilog=options.SEPARATE_EPILOG)
def separate(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help=f"We read {NAMES}.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")],
    rank: options.Rank = None,
    solver: options.SolverName = None,
    key: options.Key = None,
    video: options.Video = False,
    online: options.Online = False,
    format: options.Formats = None,
    config: options.Config = None,
    device: options.OptionalDevice = None,
    force: options.Force = False,
    missing: options.Missing = None,
    observed: options.Observed = None,
    damaged: options.Damaged = None,
    mask_key: options.MaskKey = None,
    mask: options.MaskAsObserved = None,
    labels: options.Labels = None,
    header_rows: options.HeaderRows = None,
    decimal: options.Decimal = None,
    pivot: options.Pivot = None,
    nonnegative: options.Nonnegative = False,
) -> None:
    """Split a video into background and foreground, or data into low rank and outliers."""
    given = {name: value for name, value in locals().items() if name not in ("output", "force")}
    with one_line_errors(), _taking(output, force) as place:
        settings = Settings(**given)
        as_array = settings.kind.open is not None and not settings.has("video")
        work = _separate_array if as_array else _separate_video
        summary = on_device(settings.device, partial(work, settings, place))
    if summary is None:
        raise typer.Exit(130)
    typer.echo(summary)


def _separate_array(settings: Settings, place: Destination, choose: Chooser) -> str:
    source, opener = settings.source, settings.kind.open
    assert opener is not None
    settings.refuse(["online"], f"is for video, and {source} is an array; add --video")
    solver, mask, start = settings.solver(), settings.mask(), time.perf_counter()
    with open_array(source, opener, settings.request()) as content:
        if content.table is None:
            settings.require_no_table_options()
        writers = writers_for(content, settings.formats())
        names = output_names(content, writers, solver)
        samples = solver._reads_a_sample and getattr(solver, "rank", None) is not None
        device = choose(
            math.prod(content.array.shape) * (Passes.SAMPLED if samples else Passes.DENSE)
        )
        with place.staged(names, settings.files(), (*PARTS, *STEMS)) as folder:
            report = separate_array(
                content, mask, solver, writers, folder, device=device, label=source, start=start
            )
    warn(report["warnings"])
    if settings.has("missing") and not report["nan"]:
        warn([f"no entry of {source} equals --missing; give the value as it is stored"])
    shape, rank = ("x".join(map(str, np.ravel(report[name]))) for name in ("shape", "rank"))
    return (
        f"Separated {shape} at rank {rank} in {sum(report['seconds'].values()):.1f} s; "
        f"{report['outlier_share']:.1%} are outliers; {report['missing']} entries were missing.\n"
        + _reading(report)
        + _directions(place.folder, names)
    )


def _separate_video(settings: Settings, place: Destination, choose: Chooser) -> str | None:
    """Return the summary, or None if the run was interrupted."""
    source, request, rank = settings.source, settings.request(), settings.video_rank()
    with (
        frames_in(source, request, settings.kind) as reader,
        frame_gaps(reader, request, settings.mask()) as gaps,
    ):
        online = settings.has("online")
        begin, work = (
            (place.in_place, separate_online) if online else (place.staged, separate_video)
        )
        with begin(OUTPUTS, [*settings.files(), *reader.files, *gaps.files]) as folder:
            report = work(reader, folder, gaps=gaps, rank=rank, choose=choose)
    if report.get("interrupted"):
        typer.echo(
            f"interrupted; the first {report['frames']} frames are in {place.folder}", err=True
        )
        return None
    return _video_summary(report, place.folder)


@app.command(epilog=options.FILL_EPILOG)
def fill(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A table or an array.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A file of the input's format, or a folder."),
    ],
    outliers: options.Outliers = "keep",
    bounds: options.Bounds = None,
    key: options.Key = None,
    device: options.Device = "auto",
    force: options.Force = False,
    missing: options.Missing = None,
    observed: options.Observed = None,
    damaged: options.Damaged = None,
    mask_key: options.MaskKey = None,
    labels: options.Labels = None,
    header_rows: options.HeaderRows = None,
    decimal: options.Decimal = None,
    pivot: options.Pivot = None,
) -> None:
    """Fill the gaps in a table or an array, with error bars."""
    given = {name: value for name, value in locals().items() if name not in ("output", "force")}
    target = Path(os.path.abspath(output))
    named = target.name if target.suffix and not target.is_dir() else None
    with one_line_errors(), _taking(output.parent if named else output, force, named) as place:
        settings = Settings(**given)
        summary = on_device(device, partial(_fill, settings, place, named))
    typer.echo(summary)


def _fill(settings: Settings, place: Destination, named: str | None, choose: Chooser) -> str:
    source, kind, request = settings.source, settings.kind, settings.request()
    if kind.open is None:
        raise ValueError(f"{source} is a picture or a video; repair it with torch-trpca restore")
    chosen, mask = settings.fill_options(), settings.mask()
    with open_array(source, kind.open, request) as content:
        if content.table is None:
            settings.require_no_table_options()
        writer, outputs = own_writer(content, kind, request.key), Outputs()
        names, device = outputs.names(writer), choose(math.prod(content.array.shape) * Passes.FILL)
        if named:
            outputs = Outputs.beside(stem_of(named, writer, kind))
            names = [named, *outputs.names(writer)[1:]]
        with place.staged(names, settings.files(), () if named else outputs) as folder:
            report = fill_file(
                content, mask, chosen, writer, folder, outputs, device=device, label=source
            )
            (folder / outputs.names(writer)[0]).rename(folder / names[0])
    return _fill_summary(report, place.folder, names, outputs)


def _fill_summary(
    report: dict[str, Any], folder: Path, names: Sequence[str], outputs: Outputs
) -> str:
    warn(report["warnings"])
    empty = report["left_empty"]
    return (
        f"Filled {report['filled']} entries of {'x'.join(map(str, report['shape']))} in "
        f"{report['seconds']:.1f} s; found {report['outliers']} outliers"
        + (f"; {empty} had nothing to be filled from.\n" if empty else ".\n")
        + _reading(report)
        + _directions(folder, names, f"{outputs.preview}.png")
    )


@app.command(epilog=options.RESTORE_EPILOG)
def restore(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="An image, a video, a folder of frames, or a stack of them."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The image, video, folder or stack to write.")
    ],
    key: options.Key = None,
    device: options.Device = "auto",
    force: options.Force = False,
    missing: options.Missing = None,
    damaged: options.Damaged = None,
    observed: options.Observed = None,
    mask_key: options.MaskKey = None,
    mask: options.MaskAsDamaged = None,
) -> None:
    """Remove specks and fill gaps in an image or a video."""
    given = {name: value for name, value in locals().items() if name not in ("output", "force")}
    target = Path(os.path.abspath(output))
    with one_line_errors(), _taking(target.parent, force, target.name) as place:
        settings = Settings(**given)
        settings.require_key_is_used()
        request, marks = settings.request(), settings.mask(marks_damage=True)
        report = on_device(
            device, partial(restore_file, source, request, marks, place, target.name)
        )
    warn(report.warnings)
    typer.echo(f"Repaired {report.repaired:.2%} of the values and wrote {output}.")


@app.command()
def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The folder to write into (default: a new trpca-demo)."
        ),
    ] = None,
    device: options.Device = "auto",
    force: options.Force = False,
) -> None:
    """Generate a table and fill it, and a clip and separate it."""
    numbered = (Path(f"trpca-demo-{k}" if k > 1 else "trpca-demo") for k in itertools.count(1))
    folder = output or next(path for path in numbered if not path.exists())

    def job(choose: Chooser) -> list[dict[str, Any]]:
        with place.staged(DEMO_OUTPUTS) as scratch:
            return [part(scratch, folder, choose) for part in (fill_a_table, separate_a_clip)]

    with one_line_errors(), _taking(folder, force) as place:
        table, clip = on_device(device, job)
    typer.echo(_fill_summary(table, folder, TABLE_OUTPUTS, FILLED))
    typer.echo(_video_summary(clip, folder))


@contextmanager
def _taking(folder: Path, force: bool, named: str | None = None) -> Iterator[Destination]:
    with destination(folder, force=force, named=named) as place:
        if place.recovered:
            warn([f"a run into {folder} was cut short, and the outputs before it are back"])
        yield place


def _video_summary(report: dict[str, Any], folder: Path) -> str:
    warn(report["warnings"])
    return (
        f"Separated {report['frames']} frames of {report['width']}x{report['height']} in "
        f"{sum(report['seconds'].values()):.1f} s; {report['foreground_share']:.1%} is "
        f"foreground.\n{_directions(folder, OUTPUTS)}"
    )


def _reading(report: dict[str, Any]) -> str:
    """How a table was read."""
    labels, pivot = (report.get("table", {}).get(name) for name in ("labels", "pivot"))
    kept_out = f"Kept out of the numbers, as labels: {', '.join(labels)}.\n" if labels else ""
    return kept_out + (f"Read as a long table, with --pivot {pivot}.\n" if pivot else "")


def _directions(folder: Path, names: Sequence[str], preview: str = "preview.png") -> str:
    *others, last = (name for name in names if name != preview)
    return f"Look at {folder / preview} first. Beside it are {', '.join(others)} and {last}."
