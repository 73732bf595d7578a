"""Outputs that appear whole or not at all."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def staged(
    folder: Path, names: Sequence[str], *, force: bool, source: Path | None = None
) -> Iterator[Path]:
    """Give a scratch folder, whose `names` move into `folder` if the block succeeds."""
    with _scratch(folder, names, force, source) as (scratch, set_aside):
        (scratch / "new").mkdir()
        yield scratch / "new"
        _move_all([*set_aside, *((scratch / "new" / name, folder / name) for name in names)])


@contextmanager
def in_place(
    folder: Path, names: Sequence[str], *, force: bool, source: Path | None = None
) -> Iterator[Path]:
    """Give `folder` itself, for outputs that are watched as they grow. A failure is undone."""
    with _scratch(folder, names, force, source) as (scratch, set_aside):
        _move_all(set_aside)
        try:
            yield folder
        except BaseException:
            written = [
                (folder / n, scratch / f"failed-{n}") for n in names if (folder / n).exists()
            ]
            _move_all([*written, *((kept, path) for path, kept in set_aside)])
            raise


@contextmanager
def _scratch(
    folder: Path, names: Sequence[str], force: bool, source: Path | None
) -> Iterator[tuple[Path, list[tuple[Path, Path]]]]:
    """Give a temporary folder inside `folder`, and the moves that put earlier outputs in it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for the outputs")
    existing = [folder / name for name in names if (folder / name).exists()]
    if source is not None and any(source.resolve().is_relative_to(p.resolve()) for p in existing):
        raise ValueError(f"the outputs in {folder} would replace the input; choose another output")
    if existing and not force:
        raise ValueError(f"{existing[0]} already exists; choose another output, or pass --force")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".incomplete-", dir=folder))
    try:
        yield scratch, [(path, scratch / path.name) for path in existing]
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # it holds the outputs
                path.rmdir()


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    done = []
    try:
        for origin, target in moves:
            done.append((origin, target))
            origin.rename(target)
    except BaseException:
        for origin, target in reversed(done):
            if target.exists() and not origin.exists():
                target.rename(origin)
        raise
