"""Running the command, and looking at what it leaves."""

import json

import numpy as np
import torch
from typer.testing import CliRunner

from torch_trpca.cli._commands import app
from torch_trpca.io._readers import open_frames
from torch_trpca.io._record import RECORD

VIDEO_FILES = {
    "background.mp4",
    "foreground.mp4",
    "masks",
    "frames.csv",
    "preview.png",
    "report.json",
}


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def read(path):
    return torch.from_numpy(np.stack(list(open_frames(path)))).float()


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_fails(result, message, status=1):
    assert result.exit_code == status
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def listed(folder):
    return {path.name for path in folder.iterdir()} - {RECORD}


def succeeds(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, (result.stderr, result.exception)
    return result


def report_in(folder):
    return json.loads((folder / "report.json").read_text())
