from pathlib import Path

import pytest

from torch_trpca.io._staging import staged


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, text, **options):
    with staged(folder, ["a", "b"], **options) as scratch:
        for name in "ab":
            (scratch / name).write_text(text)


def test_outputs_replace_their_namesakes_only(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, "old", force=False)
    write(tmp_path, "new", force=True)
    assert contents(tmp_path) == {"notes": "mine", "a": "new", "b": "new"}


def test_a_failure_leaves_no_trace(tmp_path):
    with pytest.raises(KeyboardInterrupt), staged(tmp_path / "x" / "y", ["a"], force=False):
        raise KeyboardInterrupt
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("failing", range(4))
def test_a_failure_while_moving_restores_the_earlier_outputs(tmp_path, monkeypatch, failing):
    write(tmp_path, "old", force=False)
    rename, calls = Path.rename, iter(range(99))

    def flaky(origin, target):
        if next(calls) == failing:
            raise OSError("disk failed")
        return rename(origin, target)

    monkeypatch.setattr(Path, "rename", flaky)
    with pytest.raises(OSError, match="disk failed"):
        write(tmp_path, "new", force=True)
    assert contents(tmp_path) == {"a": "old", "b": "old"}
