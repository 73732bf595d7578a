"""Each command from its files to its files, and what `--device auto` does with a bad GPU."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image

from tests.cli.running import assert_fails, read, run
from tests.problems import relative_error, salt_and_pepper, sensor_table
from tests.real_data import f_measure
from tests.simulated.device import DEVICE, counting, refusing
from torch_trpca.cli import _devices
from torch_trpca.datasets import demo_clip, planted_tucker

CLIP, PLANTED = demo_clip(24, 61, 81), planted_tucker((40, 36, 32), 2)
WORTH_A_GPU = _devices._WORTH_A_GPU
PICTURE = CLIP.background[0].round().byte()


def array(folder, *options):
    np.save(folder / "x.npy", PLANTED.x.numpy())
    result = run("separate", folder / "x.npy", "-o", folder / "out", *options)
    if result.exit_code == 0:
        found = torch.from_numpy(np.load(folder / "out" / "low_rank.npy"))
        assert relative_error(found, PLANTED.low_rank.to_dense()) < 1e-3
    return result


def video(folder, *options):
    (folder / "frames").mkdir()
    for k, frame in enumerate(CLIP.frames.numpy()):
        Image.fromarray(frame).save(folder / "frames" / f"{k}.png")
    result = run("separate", folder / "frames", "-o", folder / "out", *options)
    if result.exit_code == 0:
        least = 0.5 if "--online" in options else 0.9  # a stream starts with nothing learned
        assert f_measure(read(folder / "out" / "masks")[..., 0] == 255, CLIP.mask * 255) > least
    return result


def online(folder, *options):
    return video(folder, "--online", *options)


def picture(folder, *options):
    damaged = (salt_and_pepper(PICTURE / 255) * 255).round().byte()
    Image.fromarray(damaged.numpy()).save(folder / "in.png")
    result = run("restore", folder / "in.png", "-o", folder / "out.png", *options)
    if result.exit_code == 0:
        found = torch.from_numpy(np.array(Image.open(folder / "out.png"))).float()
        assert (found - PICTURE).norm() < (damaged.float() - PICTURE).norm() / 10
    return result


def demo(folder, *options):
    result = run("demo", "-o", folder / "out", *options)
    if result.exit_code == 0:
        masks = read(folder / "out" / "masks")[..., 0] == 255
        assert f_measure(masks, demo_clip().mask * 255) > 0.9
    return result


COMMANDS = [array, video, online, picture, demo]


@pytest.fixture(autouse=True)
def it_is_the_gpu(monkeypatch):
    monkeypatch.setattr(_devices, "_gpu", lambda: str(DEVICE))
    monkeypatch.setattr(_devices, "_WORTH_A_GPU", 0)


def table(folder, *options, command="separate"):
    sensor_table(300, 16, noise=0.05)[0].to_csv(folder / "in.csv")
    return run(command, folder / "in.csv", "-o", folder / "out", *options)


@pytest.mark.parametrize("command", [*COMMANDS, table, partial(table, command="fill")])
def test_auto_leaves_a_small_job_to_the_cpu(command, tmp_path, monkeypatch):
    monkeypatch.setattr(_devices, "_WORTH_A_GPU", WORTH_A_GPU)
    with counting() as counts:
        assert command(tmp_path).exit_code == 0
    assert counts.launches.total() == 0


@pytest.mark.parametrize(
    ("options", "takes_it"),
    [
        ((), True),
        (("--solver", "tnn"), True),
        (("--rank", 2), False),
        (("--solver", "rtcur", "--rank", 2), False),
    ],
)
def test_auto_takes_the_gpu_for_dense_work_that_is_large_enough(
    options, takes_it, tmp_path, monkeypatch
):
    np.save(tmp_path / "x.npy", PLANTED.x.numpy())
    work = PLANTED.x.numel() * _devices.Passes.DENSE
    for least, expected in ((work, takes_it), (work + 1, False)):
        monkeypatch.setattr(_devices, "_WORTH_A_GPU", least)
        run("separate", tmp_path / "x.npy", "-o", tmp_path / "out", "--force", *options)
        report = json.loads((tmp_path / "out" / "report.json").read_text())
        assert (report["device"] != "cpu") == expected


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_runs_on_the_device(command, tmp_path, record_property):
    with counting() as counts:
        result = command(tmp_path)
    assert (result.exit_code, result.stderr) == (0, "")
    launches, waits = counts.launches.total(), counts.waits.total()
    record_property("launches and waits", (launches, waits))
    assert 0 < waits < launches / 10
    assert launches > 500  # the probe alone takes a handful


def no_kernels(name, tensors):
    if not name.startswith("empty"):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")


@pytest.mark.parametrize("command", [array, picture])
def test_auto_passes_over_a_card_that_torch_does_not_support(command, tmp_path):
    with refusing(no_kernels):
        result = command(tmp_path)
    assert (result.exit_code, result.stderr.count("\n")) == (0, 1)
    assert "no kernel image" in result.stderr
    assert "using the CPU" in result.stderr


def memory_for(operations, error=None):
    """Run out part of the way through the job."""
    left = iter(range(operations))

    def rule(name, tensors):
        if next(left, None) is None:
            raise error or torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    return rule


@pytest.mark.parametrize("command", COMMANDS)
def test_auto_starts_again_on_the_cpu_when_memory_runs_out(command, tmp_path):
    with refusing(memory_for(500)):
        result = command(tmp_path)
    assert (result.exit_code, result.stderr.count("\n")) == (0, 1)
    assert "out of memory; starting again on the CPU" in result.stderr
    if command is not picture:
        assert json.loads((tmp_path / "out" / "report.json").read_text())["device"] == "cpu"
    assert not list(tmp_path.rglob(".incomplete*"))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda: no_kernels, "no kernel image"),
        (lambda: memory_for(500), "ran out of memory"),
        (lambda: memory_for(500, RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")), "ran out of memory"),
    ],
)
def test_a_device_that_was_named_is_not_replaced(rule, message, tmp_path):
    with refusing(rule()):
        result = array(tmp_path, "--device", DEVICE)
    assert_fails(result, message)
    assert "use --device cpu" in result.stderr
    assert not (tmp_path / "out").exists()
