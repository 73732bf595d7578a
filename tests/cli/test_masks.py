"""--observed and --damaged mean the same in both commands, whatever the mask's format."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.cli.running import assert_fails, report_in, run, snapshot, succeeds
from torch_trpca.datasets import planted_tucker

CUBE = planted_tucker((20, 22, 24), 1, outlier_rate=0).x.numpy()
MARKS = np.random.default_rng(0).random((22, 24)) < 0.05
RAMP = np.add.outer(np.arange(22) * 3, np.arange(24) * 4).astype(np.uint8) + 40
SAVERS = {
    "m.npy": np.save,
    "m.png": lambda path, flags: Image.fromarray(flags).save(path),
    "m.tif": lambda path, flags: tifffile.imwrite(path, flags * np.uint8(255)),
    "m.csv": lambda path, flags: np.savetxt(path, flags.astype(str), "%s", ","),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("option", ["--observed", "--damaged", "--mask"])
def test_each_spelling_in_each_command(tmp_path, name, option):
    SAVERS[name](mask := tmp_path / name, (option == "--damaged") == MARKS)
    np.save(tmp_path / "x.npy", np.where(MARKS, 1e3, CUBE))
    succeeds("separate", tmp_path / "x.npy", "-o", tmp_path, option, mask, "--rank", 1)
    assert report_in(tmp_path)["missing"] == 20 * MARKS.sum()
    assert not np.load(tmp_path / "sparse.npy")[:, MARKS].any()
    assert np.abs(np.load(tmp_path / "low_rank.npy") - CUBE).max() < 1e-3 * np.abs(CUBE).max()

    SAVERS[name](mask, (option != "--observed") == MARKS)
    Image.fromarray(RAMP + 9 * MARKS.astype(np.uint8)).save(tmp_path / "x.png")
    succeeds("restore", tmp_path / "x.png", "-o", tmp_path / "y.png", option, mask)
    errors = np.abs(np.asarray(Image.open(tmp_path / "y.png")).astype(int) - RAMP)
    assert errors[MARKS].mean() < 2
    assert not errors[~MARKS].any()


def test_a_picture_masks_every_band_of_a_cube(tmp_path):
    np.save(tmp_path / "x.npy", np.where(MARKS, 1e3, CUBE).transpose(1, 2, 0))
    SAVERS["m.png"](tmp_path / "m.png", MARKS)
    succeeds("separate", tmp_path / "x.npy", "-o", tmp_path, "--damaged", tmp_path / "m.png")
    assert (report_in(tmp_path)["missing"], report_in(tmp_path)["outlier_share"]) == (
        20 * MARKS.sum(),
        0,
    )


def test_mistakes_name_the_options_and_lose_no_mask(tmp_path):
    np.save(cube := tmp_path / "x.npy", CUBE)
    Image.fromarray(RAMP).save(image := tmp_path / "x.png")
    SAVERS["m.png"](marks := tmp_path / "m.png", MARKS)
    np.save(none := tmp_path / "none.npy", np.zeros_like(MARKS))
    np.save(small := tmp_path / "small.npy", ~MARKS[:9])
    np.save(tmp_path / "sparse.npy", ~MARKS)
    before, out = snapshot(tmp_path), ("-o", tmp_path / "out.png")
    for arguments, message in [
        (("separate", cube, *out, "--observed", marks, "--damaged", marks), "keep one"),
        (("separate", cube, *out, "--observed", none), "give it as --damaged"),
        (("restore", image, *out, "--observed", none), "give it as --damaged"),
        (("separate", cube, *out, "--observed", small), "(9, 24) and the input (20, 22, 24)"),
        (
            ("separate", cube, *out, "--damaged", marks, "--solver", "rtcur", "--rank", 1),
            "use --solver tucker",
        ),
        (("separate", cube, *out, "--decimal", ","), "--decimal is for tables"),
        (
            ("separate", cube, "-o", tmp_path, "--mask", tmp_path / "sparse.npy"),
            "replace the input",
        ),
        (("restore", image, "-o", marks, "--mask", marks), "replace the input"),
    ]:
        assert_fails(run(*arguments, "--force"), message)
    assert snapshot(tmp_path) == before
