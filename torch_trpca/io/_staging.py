"""Outputs that appear whole or not at all, and replace nothing but earlier outputs."""

import json
import os
import re
import shutil
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ._record import RECORD, Record

_NUMBERED = re.compile(r"\d{6,}\.png")


class Destination:
    """A folder that one run writes into. A name that ends in / is a folder of numbered images.

    Until the run is complete, the files that it replaces wait in a scratch folder beside its plan,
    so that the next run can put them back even after a kill.

    If the user `named` the outputs, `force` replaces whatever has those names. If we chose the
    names, it replaces only what the folder's record shows to be ours.
    """

    def __init__(self, folder: Path, scratch: Path, force: bool, named: bool) -> None:
        self.folder, self._force, self._named = folder, force, named
        self._new, self._earlier = scratch / "new", scratch / "earlier"
        self._plan, self._discarded = self._earlier / ".plan", scratch / "discarded"
        self.recovered = self._undo(killed=True)

    @contextmanager
    def staged(
        self, names: Sequence[str], inputs: Iterable[Path] = (), stems: Collection[str] = ()
    ) -> Iterator[Path]:
        """Give a scratch folder, whose `names` move into place if the block succeeds.

        Earlier outputs with one of the `stems` go too, or they would pass for this run's.
        """
        inputs = list(inputs)
        self._replaced(names, inputs, stems)
        shutil.rmtree(self._new, ignore_errors=True)
        self._new.mkdir()
        yield self._new
        replaced = self._replaced(names, inputs, stems)  # the folder may have changed meanwhile
        written = _present(self._new, names)
        if not self._named:
            Record(self.folder).write(self._new, written, replaced)
        with self._replacing(names, replaced, growing=False):
            for name in [*written, *[RECORD] * (not self._named)]:
                _move(self._new / name, self.folder / name)

    @contextmanager
    def in_place(self, names: Sequence[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
        """Give the folder itself, for outputs that are watched as they grow."""
        replaced, record = self._replaced(names, inputs), Record(self.folder)
        with self._replacing(names, replaced, growing=True):
            yield self.folder
            record.write(self.folder, _present(self.folder, names), replaced)

    def _replaced(
        self, names: Sequence[str], inputs: Iterable[Path], stems: Collection[str] = ()
    ) -> list[str]:
        """The files that have to make way. Raise if one of them may not."""
        replaced, record = _present(self.folder, names), Record(self.folder)
        stale = (n for n in record.files.keys() - set(replaced) if n.partition(".")[0] in stems)
        replaced += sorted(filter(record.owns, stale))
        targets = {(self.folder / name).resolve() for name in replaced}
        for path in inputs if targets else ():
            if path.resolve() in targets:
                raise ValueError(
                    f"the outputs in {self.folder} would replace the input {path}; choose another "
                    "output"
                )
        for name in replaced:
            if (self.folder / name).is_dir() or not (self._named or record.owns(name)):
                origin = "was changed since we wrote it" if name in record.files else "is not ours"
                raise ValueError(
                    f"{self.folder / name} already exists and {origin}, so not even --force "
                    "replaces it; move it, or choose another output"
                )
        taken = [
            name for name in (*_folders(names), *replaced) if os.path.lexists(self.folder / name)
        ]
        if taken and not self._force:
            raise ValueError(
                f"{self.folder / taken[0]} already exists; choose another output, or pass --force"
            )
        return replaced

    @contextmanager
    def _replacing(
        self, names: Sequence[str], replaced: list[str], *, growing: bool
    ) -> Iterator[None]:
        record = [RECORD] * (not self._named)
        plan = {
            "names": [*names, *record],
            "made": [name for name in _folders(names) if not (self.folder / name).exists()],
            "keep": growing and not replaced,
        }
        try:
            self._earlier.mkdir()
            for name in [*replaced, *_present(self.folder, record)]:
                _move(self.folder / name, self._earlier / name)
            # From here on, whatever has one of the names is this run's.
            self._discarded.write_text(json.dumps(plan), encoding="ascii")
            self._discarded.rename(self._plan)
            yield
            self._earlier.rename(self._discarded)
        except BaseException:
            self._undo(killed=False)
            raise
        shutil.rmtree(self._discarded, ignore_errors=True)

    def _undo(self, *, killed: bool) -> bool:
        """Return whether files were put back. It can be cut short and done again."""
        partial: list[str] = []
        if self._plan.exists():
            plan = json.loads(self._plan.read_bytes())
            written = _present(self.folder, plan["names"])
            if killed and plan["keep"]:  # it replaced nothing, and what it wrote can be played
                partial = [name for name in written if name != RECORD]
            for name in set(written) - set(partial):
                (self.folder / name).unlink()
            for name in plan["made"]:
                with suppress(OSError):
                    (self.folder / name).rmdir()
            self._plan.unlink()
        waiting = [path for path in self._earlier.rglob("*") if not path.is_dir()]
        for path in waiting:
            target = self.folder / path.relative_to(self._earlier)
            if os.path.lexists(target):
                raise ValueError(
                    f"an unfinished run set {target} aside as {path}, and another file has taken "
                    "its place; move or delete one of the two"
                )
            _move(path, target)
        if partial:
            Record(self.folder).write(self.folder, partial, ())
        for path in (self._new, self._earlier, self._discarded):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        return any(path.name != RECORD for path in waiting)


@contextmanager
def destination(folder: Path, *, force: bool, named: str | None = None) -> Iterator[Destination]:
    """Take a folder for one run, after undoing what a killed run left there.

    `named` is the output that the user named. Runs with different ones can share the folder.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for the outputs")
    scratch = folder / f".incomplete-{zlib.crc32(os.fsencode(named or '')):08x}"
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    scratch.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(scratch / "lock")
    try:
        with suppress(NotImplementedError):  # some network file systems have no locks
            lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing {folder / (named or '')}; wait for it, or choose another "
            "output"
        ) from None
    try:
        yield Destination(folder, scratch, force, named is not None)
    finally:
        shutil.rmtree(scratch / "new", ignore_errors=True)
        lock.release()
        if not (scratch / "earlier").exists():  # or it holds files that could not be put back
            shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # it holds the outputs
                path.rmdir()


def _present(folder: Path, names: Iterable[str]) -> list[str]:
    found = []
    for name in names:
        if name.endswith("/") and (folder / name).is_dir():
            found += sorted(name + n for n in os.listdir(folder / name) if _NUMBERED.fullmatch(n))
        elif os.path.lexists(folder / name):
            found.append(name.rstrip("/"))
    return found


def _folders(names: Iterable[str]) -> set[str]:
    return {name.partition("/")[0] for name in names if "/" in name}


def _move(origin: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    origin.rename(target)
