"""Running the command, and looking at what it leaves."""

import numpy as np
import torch
from typer.testing import CliRunner

from torch_trpca.cli._commands import app
from torch_trpca.io._readers import open_frames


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
