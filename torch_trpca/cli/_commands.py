"""Arguments and printing."""

import errno
import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import av
import numpy as np
import torch
import typer

from .. import __version__
from ..datasets import demo_clip
from ..io._arrays import FORMATS, holds_arrays, open_array
from ..io._readers import DEFAULT_RATE, open_frames
from ..io._staging import in_place, staged
from ..io._writers import video_writer
from ..kernels._backends import backend_in_use
from ..tensors._checks import check_integer
from ._devices import on_device
from ._jobs.arrays import ARRAY_OUTPUTS, separate_array
from ._jobs.restore import restore_file
from ._jobs.video import separate_online, separate_video
from ._jobs.video_outputs import OUTPUTS
from ._settings import make_solver, parse_rank, read_config

app = typer.Typer(
    help="Split data into a low-rank part and sparse outliers.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

_FORESEEN = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    MemoryError,
    torch.OutOfMemoryError,
    av.FFmpegError,
)

Force = Annotated[bool, typer.Option("--force", help="Replace earlier outputs.")]
_DEVICE_HELP = "cpu, cuda, cuda:1 and so on; auto, the default, takes a GPU if one works."
Device = Annotated[str, typer.Option(help=_DEVICE_HELP)]


def _show_version(asked: bool) -> None:
    if asked:
        with _one_line_errors():
            typer.echo(
                f"torch-trpca {__version__}, torch {torch.__version__}, kernels: {backend_in_use()}"
            )
        raise typer.Exit


@app.callback()
def _options(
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


@app.command()
def separate(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help=f"A video, a folder of frames, or an array in {FORMATS}."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")],
    rank: Annotated[
        str | None,
        typer.Option(
            help="For an array, 3 or 3,3,2 (default: estimated). For a video, the most background "
            "images to learn (default 10)."
        ),
    ] = None,
    solver: Annotated[
        str | None,
        typer.Option(help="For an array: tucker (default), rtcur, awrtrd, sawrtrd, istht or tnn."),
    ] = None,
    key: Annotated[str | None, typer.Option(help="Which array, if the file has several.")] = None,
    mask: Annotated[
        Path | None, typer.Option(help="An array's file that is true where INPUT was observed.")
    ] = None,
    mask_key: Annotated[str | None, typer.Option(help="Which array of the mask's file.")] = None,
    online: Annotated[
        bool,
        typer.Option(
            "--online",
            help="Separate a video in one pass, writing as it goes. Ctrl-C keeps what is done.",
        ),
    ] = False,
    config: Annotated[
        Path | None, typer.Option(help="A TOML file of these options, and the solver's.")
    ] = None,
    device: Annotated[str | None, typer.Option(help=_DEVICE_HELP)] = None,
    force: Force = False,
) -> None:
    """Split a video into background and foreground, or an array into low rank and outliers."""
    given: dict[str, Any] = {"rank": rank, "solver": solver, "key": key, "mask": mask}
    given |= {"mask_key": mask_key, "online": online or None, "device": device}
    with _one_line_errors():
        settings = read_config(config) if config else {}
        settings |= {name: value for name, value in given.items() if value is not None}
        if "rank" in settings:
            settings["rank"] = parse_rank(settings["rank"])
        if not source.exists():
            raise ValueError(
                f"{source} does not exist; give a video, a folder of frames or an array"
            )
        work = _separate_array if holds_arrays(source) else _separate_video
        name = settings.pop("device", "auto")
        on_device(name, lambda chosen: work(source, output, dict(settings), chosen, force))


def _separate_array(
    source: Path, output: Path, settings: dict[str, Any], device: torch.device, force: bool
) -> None:
    if settings.pop("online", False):
        raise ValueError(f"--online is for video, and {source} is an array; leave it out")
    solver, mask_file = make_solver(settings), settings.get("mask")
    if "mask_key" in settings and mask_file is None:
        mask_file = source
    with ExitStack() as stack:
        x, mask = stack.enter_context(open_array(source, settings.get("key"))), None
        if mask_file is not None:
            mask = stack.enter_context(
                open_array(mask_file, settings.get("mask_key"), "--mask-key")
            )
        folder = stack.enter_context(staged(output, ARRAY_OUTPUTS, force=force, source=source))
        report = separate_array(x, mask, solver, folder, device=device, label=source)
    _warn(report["warnings"])
    shape, rank = ("x".join(map(str, np.ravel(report[name]))) for name in ("shape", "rank"))
    typer.echo(
        f"Separated {shape} at rank {rank} in {sum(report['seconds'].values()):.1f} s; "
        f"{report['outlier_share']:.1%} are outliers; {report['missing']} entries were missing.\n"
        f"Look at {output / 'preview.png'} first. Beside it are "
        "low_rank.npy, sparse.npy, result.safetensors and report.json."
    )


def _separate_video(
    source: Path, output: Path, settings: dict[str, Any], device: torch.device, force: bool
) -> None:
    rank, online = settings.pop("rank", None), settings.pop("online", False)
    if settings:
        raise ValueError(f"{min(settings)} is for arrays, and {source} is a video; leave it out")
    rank = None if rank is None else check_integer("a video's rank", rank, 1)
    reader = open_frames(source)
    place, work = (in_place, separate_online) if online else (staged, separate_video)
    with place(output, OUTPUTS, force=force, source=source) as folder:
        report = work(reader, folder, rank=rank, device=device)
    if report.get("interrupted"):
        typer.echo(f"interrupted; the first {report['frames']} frames are in {output}", err=True)
        raise typer.Exit(130)
    _summarise(report, output)


@app.command()
def restore(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An image, a video, or a folder of frames.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The image, video or folder to write.")
    ],
    mask: Annotated[
        Path | None,
        typer.Option(
            help="An image in which white marks the pixels to repair. For a video it applies to "
            "every frame; give a video or a folder to mark each frame apart."
        ),
    ] = None,
    device: Device = "auto",
    force: Force = False,
) -> None:
    """Remove specks and fill gaps in an image or a video."""
    with _one_line_errors():
        report = on_device(
            device, lambda chosen: restore_file(source, output, mask, device=chosen, force=force)
        )
    _warn(report.warnings)
    typer.echo(f"Repaired {report.repaired:.2%} of the values and wrote {output}.")


@app.command()
def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The folder to write into (default: a new trpca-demo)."
        ),
    ] = None,
    device: Device = "auto",
    force: Force = False,
) -> None:
    """Generate a clip and separate it."""
    numbered = (Path(f"trpca-demo-{k}" if k > 1 else "trpca-demo") for k in itertools.count(1))
    folder = output or next(path for path in numbered if not path.exists())

    def job(chosen: torch.device) -> dict[str, Any]:
        with staged(folder, ("input.mp4", *OUTPUTS), force=force) as scratch:
            frames = demo_clip().frames.numpy()
            with video_writer(
                scratch / "input.mp4", frames.shape[1], frames.shape[2], DEFAULT_RATE
            ) as write:
                write(frames)
            reader = open_frames(scratch / "input.mp4")
            return separate_video(
                reader, scratch, rank=None, device=chosen, label=folder / "input.mp4"
            )

    with _one_line_errors():
        report = on_device(device, job)
    _summarise(report, folder)


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("interrupted; nothing was written", err=True)
        raise typer.Exit(130) from None
    except _FORESEEN as error:
        message = " ".join(str(error).splitlines()) or "out of memory"
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        typer.echo(f"error: {message}{'; make room, or choose another output' * full}", err=True)
        raise typer.Exit(1) from None


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)


def _summarise(report: dict[str, Any], folder: Path) -> None:
    _warn(report["warnings"])
    seconds = sum(report["seconds"].values())
    typer.echo(
        f"Separated {report['frames']} frames of {report['width']}x{report['height']} in "
        f"{seconds:.1f} s; {report['foreground_share']:.1%} is foreground.\n"
        f"Look at {folder / 'preview.png'} first. Beside it are "
        "background.mp4, foreground.mp4, masks/ and report.json."
    )
