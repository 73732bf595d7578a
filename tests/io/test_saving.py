import errno
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

from tests.fixtures.make import answers, objects
from torch_trpca import ORLTM, decompose, load, save
from torch_trpca.datasets import planted_tucker
from torch_trpca.io import _container

FOLDERS = sorted(Path(__file__).parents[1].glob("fixtures/format_*"))
SAVED = [p for f in FOLDERS for p in sorted(f.glob("*.safetensors")) if p.stem != "orltm_state"]


def test_what_is_loaded_is_bit_identical(tmp_path):
    for name, (obj, x) in objects().items():
        save(obj, str(tmp_path / "é é.safetensors"))
        loaded = load(tmp_path / "é é.safetensors")
        assert (type(loaded), repr(loaded)) == (type(obj), repr(obj))
        assert_close(answers(loaded, x), answers(obj, x), rtol=0, atol=0)
        assert (FOLDERS[-1] / f"{name}.safetensors").exists()
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_released_format_open_whole(path):
    with np.load(path.with_name("expected.npz")) as expected:
        for k, found in enumerate(answers(load(path), expected[f"{path.stem}.x"])):
            assert_close(
                found, torch.from_numpy(expected[f"{path.stem}.{k}"]), rtol=1e-4, atol=1e-4
            )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_streams_released_state_resumes(folder):
    model = ORLTM(3)
    model.load_state_dict(safetensors.torch.load_file(folder / "orltm_state.safetensors"))
    with np.load(folder / "expected.npz") as expected:
        assert_close(model(expected["orltm.x"])[0].numpy(), expected["orltm.0"], rtol=0, atol=1e-2)


def test_uncertainty_is_saved_and_is_unknown_in_files_without_it(tmp_path):
    result = decompose(planted_tucker((20, 20, 20), 1, noise=0.01).x, 1)
    save(result, tmp_path / "new")
    assert load(tmp_path / "new").uncertainty == result.uncertainty > 0
    save(load(FOLDERS[0] / "result_tucker.safetensors"), tmp_path / "old")
    assert "uncertainty=nan" in repr(load(tmp_path / "old"))


def test_a_file_has_the_earliest_format_that_holds_it():
    for name, version in (("result_tucker", 1), ("background", 2), ("cp", 3), ("result_cp", 3)):
        assert _container.read_container(FOLDERS[2] / f"{name}.safetensors")[1]["format"] == version


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_background_model_is_saved_again_in_its_own_format(folder, tmp_path):
    with np.load(folder / "expected.npz") as expected:
        model, frames = load(folder / "background.safetensors"), expected["background.x"]
    save(model, tmp_path / "again")
    written = _container.read_container(tmp_path / "again")[1]["format"]
    assert written == {"format_1": 1, "format_2": 2, "format_3": 2}[folder.name]
    assert_close(answers(load(tmp_path / "again"), frames), answers(model, frames), rtol=0, atol=0)


def test_a_newer_format_is_refused_by_name(tmp_path):
    _container.write_container(tmp_path / "new", {"x": torch.ones(2)}, {"format": 99})
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        load(tmp_path / "new")


def test_damaged_and_foreign_files_are_refused(tmp_path):
    good, path = SAVED[0].read_bytes(), tmp_path / "file"
    for content, message in [
        (good[:-9], "truncated"),
        (good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (b"\xff" * 64, "not a safetensors file"),
        (safetensors.torch.save({"x": torch.ones(2)}), "not written by"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left")

    (tmp_path / "file").write_bytes(b"earlier")
    with pytest.raises(TypeError, match="state_dict"):
        save(ORLTM(2), tmp_path / "file")
    with pytest.raises(IsADirectoryError):
        save(load(SAVED[0]), tmp_path)
    monkeypatch.setattr(safetensors.torch, "save_file", full)
    with pytest.raises(OSError, match="No space"):
        save(load(SAVED[0]), tmp_path / "file")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]
