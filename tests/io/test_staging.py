import itertools
import json
import os
from pathlib import Path

import pytest

from torch_trpca.io._record import RECORD
from torch_trpca.io._staging import destination

NAMES = ["a.npy", "masks/", "b"]
FILES = ["a.npy", "masks/000000.png", "masks/000001.png", "b"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RECORD)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def write(folder, text, *, force=True, mode="staged", files=FILES, names=NAMES, inputs=()):
    with destination(folder, force=force) as place, getattr(place, mode)(names, inputs) as target:
        for name in files:
            (target / name).parent.mkdir(exist_ok=True)
            (target / name).write_text(text)


both_modes = pytest.mark.parametrize("mode", ["staged", "in_place"])


@both_modes
def test_only_earlier_outputs_are_replaced(tmp_path, mode):
    write(tmp_path, "old", force=False, mode=mode)
    mine = dict.fromkeys(["notes", "a.pdf", "masks/mine.png", "masks/000001-edited.png"], "mine")
    for name in mine:
        (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match="--force"):
        write(tmp_path, "new", force=False, mode=mode)
    fewer = ["a.npy", "masks/000000.png", "b"]
    write(tmp_path, "new", mode=mode, files=fewer)
    assert contents(tmp_path) == mine | dict.fromkeys(fewer, "new")


@both_modes
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["b", "masks/000001.png", "masks/000900.png"])
def test_a_file_of_the_user_under_one_of_our_names_stays(tmp_path, mode, earlier, name):
    if earlier:
        write(tmp_path, "old")
    (tmp_path / "masks").mkdir(exist_ok=True)
    (tmp_path / name).write_text("own")  # of the same size
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="not even --force"):
        write(tmp_path, "new", mode=mode)
    assert contents(tmp_path) == before


def test_an_earlier_output_that_is_now_an_input_stays(tmp_path):
    write(tmp_path / "out", "old")
    (tmp_path / "link").symlink_to(tmp_path / "out" / "b")
    with pytest.raises(ValueError, match="would replace the input"):
        write(tmp_path / "out", "new", inputs=[tmp_path / "link"])


def test_an_earlier_part_in_another_format_goes(tmp_path):
    write(tmp_path, "old", names=["a.npy", "a.csv", "c"], files=["a.npy", "a.csv", "c"])
    with destination(tmp_path, force=True) as place, place.staged(["a.npy"], stems=["a"]) as target:
        (target / "a.npy").write_text("new")
    assert contents(tmp_path) == {"a.npy": "new", "c": "old"}
    write(tmp_path, "newer", names=["c"], files=["c"])


def test_the_outputs_of_the_first_release_are_ours(tmp_path):
    keys = ("version", "input", "device", "rank", "warnings", "seconds")
    write(tmp_path, "earlier", names=["preview.png"], files=["preview.png"])
    (tmp_path / "masks").mkdir()
    (tmp_path / "report.json").write_text(json.dumps({**dict.fromkeys(keys, ""), "frames": 2}))
    for name in ("preview.png", "masks/000000.png", "masks/000001.png", "masks/mine.png"):
        (tmp_path / name).write_text("old")
    names = ["preview.png", "report.json"]
    write(tmp_path, "new", names=[*names, "masks/"], files=names)
    assert contents(tmp_path) == {**dict.fromkeys(names, "new"), "masks/mine.png": "old"}


@both_modes
def test_a_failure_leaves_no_trace(tmp_path, mode):
    with pytest.raises(TypeError):
        write(tmp_path / "x" / "y", None, mode=mode)
    assert not any(tmp_path.iterdir())


def test_two_runs_do_not_share_outputs(tmp_path):
    with destination(tmp_path, force=True), pytest.raises(ValueError, match="another run"):
        write(tmp_path, "new")
    with destination(tmp_path, force=True, named="one.png"):
        write(tmp_path, "new")


def failing_at(monkeypatch, step, failure):
    calls = itertools.count()

    def counted(method):
        return lambda *args, **options: (
            failure() if next(calls) == step else method(*args, **options)
        )

    for name in ("rename", "write_text", "unlink"):
        monkeypatch.setattr(Path, name, counted(getattr(Path, name)))


@both_modes
def test_a_failure_at_any_step_restores_the_earlier_outputs(tmp_path, mode):
    def fail():
        raise OSError("disk failed")

    write(tmp_path, "old")
    for step in itertools.count():
        try:
            with pytest.MonkeyPatch.context() as patch:
                failing_at(patch, step, fail)
                write(tmp_path, "new", mode=mode)
            break
        except OSError:
            assert contents(tmp_path) == dict.fromkeys(FILES, "old"), step
    assert step > len(FILES)
    assert contents(tmp_path) == dict.fromkeys(FILES, "new")


def killed_at(step, job):
    """Run the job in a child that dies there without cleaning up. Return whether it died."""
    if not (child := os.fork()):
        try:
            failing_at(pytest.MonkeyPatch(), step, lambda: os._exit(9))
            job()
        finally:
            os._exit(0)
    return bool(os.waitpid(child, 0)[1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@both_modes
def test_after_a_kill_at_any_step_the_next_run_puts_the_earlier_outputs_back(tmp_path, mode):
    def look():
        with destination(tmp_path, force=False):
            pass

    write(tmp_path, "old")
    (tmp_path / "masks" / "mine.png").write_text("old")
    before = contents(tmp_path)
    for step in itertools.count():
        if not killed_at(step, lambda: write(tmp_path, "new", mode=mode)):
            break
        killed_at(step % 5 + 1, look)  # even if that is killed too
        look()
        if contents(tmp_path)["b"] == "new":  # it was complete
            break
        assert contents(tmp_path) == before, step
    assert step > 2 * len(FILES)
    assert contents(tmp_path) == before | dict.fromkeys(FILES, "new")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_growing_outputs_that_replaced_nothing_outlive_a_kill(tmp_path):
    for step in itertools.count():
        folder = tmp_path / str(step)
        assert killed_at(step, lambda folder=folder: write(folder, "part", mode="in_place"))
        if (folder / FILES[1]).exists():
            break
    with pytest.raises(ValueError, match="or pass --force"):
        write(folder, "new", force=False)
    assert contents(folder) == dict.fromkeys(FILES[:2], "part")
    write(folder, "new")
    assert contents(folder) == dict.fromkeys(FILES, "new")
