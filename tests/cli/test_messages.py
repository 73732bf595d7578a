"""The command speaks of its own options, and ends in one line when memory runs out."""

import ast
import gzip
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import nibabel
import numpy as np
import openpyxl
import pyarrow.parquet
import pytest
import tifffile
import torch
import typer
from PIL import Image

import torch_trpca
from tests.cli.running import assert_fails, run, succeeds
from torch_trpca.cli import _options
from torch_trpca.cli._commands import app
from torch_trpca.cli._jobs import arrays as array_job
from torch_trpca.cli._messages import REMEDIES, reworded
from torch_trpca.cli._settings import SOLVERS

PACKAGE = Path(torch_trpca.__file__).parent
PYTHON = re.compile(r"\w=\w|\w\(|decompose|batch_dims|x\[")


def test_every_rewording_still_has_its_original():
    files = [path for path in PACKAGE.rglob("*.py") if "cli" not in path.relative_to(PACKAGE).parts]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [phrase for phrase in REMEDIES if phrase not in texts] == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_message_speaks_python(tmp_path, solver):
    noise = np.random.default_rng(0).normal(size=(8, 8, 8))
    (tmp_path / "c.toml").write_text("max_iter = 2" + "\nrank = 2" * (solver != "tnn"))
    messages = reworded([SOLVERS[solver]._remedy])
    for array in (noise, noise[0], np.where(noise > 1, np.nan, noise), noise[..., None]):
        np.save(tmp_path / "x.npy", array)
        options = "--solver", solver, "--config", tmp_path / "c.toml", "--force"
        messages.append(run("separate", tmp_path / "x.npy", "-o", tmp_path, *options).stderr)
    assert any(messages[1:])
    assert [message for message in messages if PYTHON.search(message)] == []


@pytest.mark.parametrize("command", ["separate", "restore"])
def test_the_help_has_examples_with_real_options(command):
    shown = " ".join(succeeds(command, "--help").stdout.split())
    epilog = getattr(_options, f"{command.upper()}_EPILOG")
    examples = re.findall(rf"^torch-trpca {command} (.*)", epilog, re.MULTILINE)
    assert len(examples) >= 3
    for example in examples:
        assert example in shown
        typer.main.get_command(app).commands[command].make_context(command, shlex.split(example))
    assert ("Choosing a solver" in shown) == (command == "separate")


@pytest.mark.parametrize(
    "exhaust",
    [lambda: torch.empty(1 << 58), lambda: np.empty(1 << 58), lambda: bytearray(1 << 58)],
    ids=["torch", "numpy", "python"],
)
def test_running_out_of_memory_midway(tmp_path, monkeypatch, exhaust):
    monkeypatch.setattr(array_job, "save", lambda *_: exhaust())
    np.save(tmp_path / "x.npy", np.ones((9, 9)))
    assert_fails(run("separate", tmp_path / "x.npy", "-o", tmp_path / "out"), "out of memory")
    assert not (tmp_path / "out").exists()


def too_large(folder):
    """Files that are small on disk, and need gigabytes."""
    with (folder / "long.csv").open("wb") as file:
        file.write(b"1.5,2.5,3.5\n" * 30_000)
        file.truncate(1 << 30)
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("x", (700,) * 3, "f4", chunks=(50,) * 3, compression="gzip")
    header = nibabel.Nifti1Header()
    header.set_data_shape((1000,) * 3)
    (folder / "x.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(999)))
    openpyxl.Workbook().save(folder / "x.xlsx")
    with zipfile.ZipFile(folder / "x.xlsx", "a") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.filelist[-1].file_size = 3 << 30
    nothing = pyarrow.nulls(30_000_000)
    pyarrow.parquet.write_table(pyarrow.table({"a": nothing, "b": nothing}), folder / "x.parquet")
    tifffile.imwrite(folder / "x.tif", np.zeros((9, 9), "f4"), compression="zlib", metadata=None)
    with tifffile.TiffFile(folder / "x.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(30_000)
    Image.new("1", (12_000, 12_000)).save(folder / "x.png")
    return sorted(folder.iterdir())


UNDER_A_CAP = """
import resource, sys, pathlib, h5py, nibabel, openpyxl, pyarrow.parquet, tifffile
from tests.cli.running import run
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
for path in sys.argv[2:]:
    result = run("separate", path, "-o", sys.argv[1])
    print(result.exit_code, result.stderr, end="")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_what_cannot_fit_under_a_cap_is_refused_from_its_declared_size(tmp_path):
    files = too_large(tmp_path)
    command = [sys.executable, "-c", UNDER_A_CAP, tmp_path / "out", *files]
    lines = subprocess.check_output(
        command, text=True, timeout=120, cwd=PACKAGE.parent
    ).splitlines()
    assert len(lines) == len(files)
    assert [
        line for line in lines if not re.match(r"1 error: .* needs? (about )?[\d.]+ GB", line)
    ] == []
