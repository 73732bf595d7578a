"""Arguments and printing."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import av
import torch
import typer

from ..datasets import demo_clip
from ..io._readers import DEFAULT_RATE, open_frames
from ..io._staging import in_place, staged
from ..io._writers import video_writer
from ..tasks._restore_files import restore_file
from ..tasks._video_files import separate_online, separate_video
from ..tasks._video_outputs import OUTPUTS

app = typer.Typer(
    help="Split data into a low-rank part and sparse outliers.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Force = Annotated[bool, typer.Option("--force", help="Replace earlier outputs.")]
Device = Annotated[str, typer.Option(help="cpu, cuda, cuda:1 and so on; auto takes a GPU if any.")]


@app.command()
def separate(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A video, or a folder of frames.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")],
    rank: Annotated[
        int | None, typer.Option(min=1, help="The most background images to learn (default 10).")
    ] = None,
    online: Annotated[
        bool,
        typer.Option(
            "--online",
            help="Separate in one pass, writing as it goes. Ctrl-C keeps what is done.",
        ),
    ] = False,
    device: Device = "auto",
    force: Force = False,
) -> None:
    """Separate a video from a fixed camera into background and foreground."""
    with _one_line_errors():
        reader, chosen = open_frames(source), _device(device)
        place, work = (in_place, separate_online) if online else (staged, separate_video)
        with place(output, OUTPUTS, force=force, source=source) as folder:
            report = work(reader, folder, rank=rank, device=chosen)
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
        report = restore_file(source, output, mask, device=_device(device), force=force)
    for warning in report.warnings:
        typer.echo(f"warning: {warning}", err=True)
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
    with _one_line_errors():
        chosen = _device(device)
        with staged(folder, ("input.mp4", *OUTPUTS), force=force) as scratch:
            frames = demo_clip().frames.numpy()
            with video_writer(
                scratch / "input.mp4", frames.shape[1], frames.shape[2], DEFAULT_RATE
            ) as write:
                write(frames)
            reader = open_frames(scratch / "input.mp4")
            report = separate_video(
                reader, scratch, rank=None, device=chosen, label=folder / "input.mp4"
            )
    _summarise(report, folder)


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.ones(1, dtype=torch.float64, device=name).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise ValueError(f"device {name!r} is not available here; use --device cpu") from None
    return torch.device(name)


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("interrupted; nothing was written", err=True)
        raise typer.Exit(130) from None
    except (ValueError, OSError, av.FFmpegError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None


def _summarise(report: dict[str, Any], folder: Path) -> None:
    for warning in report["warnings"]:
        typer.echo(f"warning: {warning}", err=True)
    seconds = sum(report["seconds"].values())
    typer.echo(
        f"Separated {report['frames']} frames of {report['width']}x{report['height']} in "
        f"{seconds:.1f} s; {report['foreground_share']:.1%} is foreground.\n"
        f"Look at {folder / 'preview.png'} first. Beside it are "
        "background.mp4, foreground.mp4, masks/ and report.json."
    )
