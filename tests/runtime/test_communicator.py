"""Collectives in a group of one process, and the manual's recipe under torchrun."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributed

from torch_trpca._runtime.communicator import GroupCommunicator
from torch_trpca.datasets import planted_tucker


@pytest.fixture
def group(monkeypatch):
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield distributed.group.WORLD
    distributed.destroy_process_group()


def test_objects_travel_through_the_solves_own_gpu(group, monkeypatch):
    current, seen = [torch.device("cuda:0")], []

    @contextmanager
    def selected(device):
        current.append(device)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", selected)
    for name in ("all_gather_object", "gather_object"):
        monkeypatch.setattr(distributed, name, lambda *_, **__: seen.append(current[-1].index))
    communicator = GroupCommunicator(group, torch.device("cuda:3"))
    monkeypatch.setattr(communicator, "_check_in", lambda: None)
    communicator.all_gather(1)
    communicator.gather(1)
    assert (seen, len(current)) == ([3, 3], 1)


@pytest.mark.parametrize(
    ("cause", "died"),
    [("Duplicate GPU detected", False), ("Connection closed by peer", True), ("Timed out", True)],
)
def test_an_error_keeps_its_cause(cause, died, group, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError(cause)

    monkeypatch.setattr(distributed, "all_reduce", fail)
    with pytest.raises(RuntimeError, match=cause) as caught:
        GroupCommunicator(group, torch.device("cpu")).sum(torch.ones(1))
    assert ("another process died" in str(caught.value)) == died


TWO_GPUS = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")


KINDS = pytest.mark.parametrize("kind", ["cpu", pytest.param("cuda", marks=TWO_GPUS)])
PLANTED = planted_tucker((50, 40, 30), 2)


def run_the_manuals_recipe(kind, folder, edit):
    root = Path(__file__).parents[2]
    manual = (root / "docs" / "large.md").read_text(encoding="utf-8")
    recipe = re.search(r"```py\n(# torchrun .*?)```", manual, re.DOTALL)[1]
    (folder / "solve.py").write_text(edit(recipe))
    np.save(folder / "x.npy", PLANTED.x.numpy())
    env = os.environ | {"PYTHONPATH": str(root)}
    env |= {"CUDA_VISIBLE_DEVICES": ""} if kind == "cpu" else {}
    env |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    options = recipe.splitlines()[0].split()[2:]
    on_loopback = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    command = [sys.executable, "-m", "torch.distributed.run", *on_loopback, *options]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)


@KINDS
def test_the_manuals_recipe_under_torchrun(kind, tmp_path):
    saving = "np.save(f\"{os.environ['RANK']}.npy\", result.split(slab)[0].numpy())\n"
    check = f'assert (result.converged, result.low_rank.device.type) == (True, "{kind}")\n'
    ended = run_the_manuals_recipe(kind, tmp_path, lambda recipe: recipe + saving + check)
    assert ended.returncode == 0, ended.stderr
    found = np.concatenate([np.load(tmp_path / f"{rank}.npy") for rank in range(2)])
    np.testing.assert_allclose(found, PLANTED.low_rank.to_dense(), atol=1e-2)


@KINDS
def test_torchrun_ends_a_process_that_waits_for_a_lost_one(kind, tmp_path):
    """As with NCCL, the survivor gets no error: it would wait for longer than the test does."""
    lose = "import time\ntime.sleep(3600) if dist.get_rank() else os._exit(7)\nresult ="
    ended = run_the_manuals_recipe(kind, tmp_path, lambda text: text.replace("result =", lose))
    assert ended.returncode != 0
    assert re.search(r"exitcode\s*: 7", ended.stderr)
