import errno
import json
import os
import signal
import subprocess
import sys
import time

import av
import numpy as np
import pytest
import torch
from PIL import Image

import torch_trpca
from tests.cli.running import VIDEO_FILES, assert_fails, listed, read, run, snapshot
from tests.real_data import f_measure
from torch_trpca.cli._jobs import video_outputs
from torch_trpca.datasets import demo_clip
from torch_trpca.kernels._backends import using

CLIP = demo_clip(24, 61, 81)


@pytest.fixture
def frames(tmp_path):
    folder = tmp_path / "mes images é"
    folder.mkdir()
    for k, frame in enumerate(CLIP.frames.numpy(), 1):
        Image.fromarray(frame).save(folder / f"{k}.png")
    return folder


def preview(folder):
    with Image.open(folder / "preview.png") as image:
        return np.asarray(image)


def test_separate_writes_the_right_outputs(frames, tmp_path):
    out = tmp_path / "out"
    result = run("separate", frames, "-o", out)
    assert (result.exit_code, result.stderr) == (0, "")
    assert str(out / "preview.png") in result.stdout
    assert listed(out) == VIDEO_FILES
    assert f_measure(read(out / "masks")[..., 0] == 255, CLIP.mask * 255) > 0.9
    assert (read(out / "background.mp4") - CLIP.background).abs().mean() < 4
    assert (read(out / "foreground.mp4") - CLIP.frames * CLIP.mask[..., None]).abs().mean() < 4
    report = json.loads((out / "report.json").read_text())
    assert (report["frames"], report["height"], report["width"], report["warnings"]) == (
        24,
        61,
        81,
        [],
    )
    labels, panels = (np.split(part, 3, 1) for part in np.split(preview(out), [-61]))
    assert all(label.min() < 60 and np.median(label) == 255 for label in labels)
    assert len({label.tobytes() for label in labels}) == 3
    assert (panels[0] == CLIP.frames[report["preview_frame"]].numpy()).all()
    assert np.abs(panels[1] - CLIP.background[report["preview_frame"]].float().numpy()).mean() < 3


DEPTHS = {
    "12-bit": lambda frame: frame.astype(np.uint16) * 16,
    "on-a-pedestal": lambda frame: frame.astype(np.uint16) + 29000,
    "small-floats": lambda frame: frame.astype(np.float32) * 1e-4,
    "signed-floats": lambda frame: frame.astype(np.float32) * 50 - 9000,
}


@pytest.mark.parametrize("mode", [(), ("--online",)])
@pytest.mark.parametrize("depth", DEPTHS)
def test_deep_frames_are_shown_in_their_own_range(tmp_path, depth, mode):
    for k, frame in enumerate(CLIP.frames[..., 2].numpy()):
        pixels = DEPTHS[depth](frame)
        pixels[5, 5] = 65535  # stuck
        Image.fromarray(pixels).save(tmp_path / f"{k}.tif")
    out = tmp_path / "out"
    assert run("separate", tmp_path, "-o", out, *mode).exit_code == 0
    time = json.loads((out / "report.json").read_text())["preview_frame"]
    for shown, truth in [
        (read(out / "background.mp4")[-1].numpy(), CLIP.background[-1]),
        (preview(out)[-61:, :81], CLIP.frames[time]),
    ]:
        shown, truth = shown[8:, :, 0].ravel(), truth[8:, :, 2].numpy().ravel()
        assert np.corrcoef(shown, truth)[0, 1] > 0.95
        assert shown.std() > 0.9 * truth.std()


def test_demo_separates_its_clip_into_a_new_folder_each_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trpca-demo").mkdir()
    assert run("demo").exit_code == 0
    masks = read(tmp_path / "trpca-demo-2" / "masks")[..., 0] == 255
    assert f_measure(masks, demo_clip().mask * 255) > 0.93


def test_earlier_outputs_need_force(frames, tmp_path):
    out = tmp_path / "out"
    run("separate", frames, "-o", out)
    before = snapshot(out)
    assert_fails(run("separate", frames, "-o", out), "--force")
    assert_fails(run("separate", out / "masks", "-o", out, "--force"), "would replace the input")
    assert snapshot(out) == before
    (frames / "24.png").unlink()
    assert run("separate", frames, "-o", out, "--force").exit_code == 0
    assert len(list((out / "masks").iterdir())) == 23


@pytest.mark.parametrize(
    ("failure", "message", "status"),
    [
        (OSError(errno.ENOSPC, "No space left"), "No space left", 1),
        (KeyboardInterrupt(), "interrupted", 130),
    ],
)
def test_a_failure_midway_keeps_earlier_outputs(
    frames, tmp_path, monkeypatch, failure, message, status
):
    def fail(*_):
        raise failure

    out = tmp_path / "out"
    run("separate", frames, "-o", out)
    before = snapshot(out)
    monkeypatch.setattr(video_outputs, "write_mask", fail)
    assert_fails(run("separate", frames, "-o", out, "--force"), message, status)
    assert snapshot(out) == before


def test_bad_input_gets_one_line_and_no_output(frames, tmp_path):
    def check(source, message, *options):
        assert_fails(run("separate", source, "-o", tmp_path / "out", *options), message)
        assert not (tmp_path / "out").exists()

    (tmp_path / "junk.mp4").write_bytes(b"not a video")
    check(tmp_path / "absent.mp4", "does not exist")
    check(tmp_path / "junk.mp4", "as a video")
    check(tmp_path, "holds no images")
    check(frames / "1.png", "single frame")
    check(frames, "not available", "--device", "cuda:99")
    check(frames, "--solver is for arrays", "--solver", "tnn")
    Image.new("RGB", (8, 8)).save(frames / "25.png")
    check(frames, "25.png is 8×8")
    (frames / "25.png").write_bytes((frames / "1.png").read_bytes()[:200])
    check(frames, "25.png")


@pytest.mark.parametrize("mode", [(), ("--online",)])
def test_the_verdict_is_printed_and_recorded(frames, tmp_path, mode):
    for k, frame in enumerate(CLIP.frames.numpy()[14:], 15):
        Image.fromarray(frame[::-1, ::-1]).save(frames / f"{k}.png")
    result = run("separate", frames, "-o", tmp_path / "out", *mode)
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert (result.exit_code, report["causes"], report["cuts"]) == (0, ["scene_cuts"], [14])
    assert report["warnings"][0] in result.stderr


def test_a_cut_is_reported(frames, tmp_path):
    for k in (23, 24):
        Image.fromarray(np.random.default_rng(0).integers(0, 256, (61, 81, 3), np.uint8)).save(
            frames / f"{k}.png"
        )
    assert "needs a fixed camera" in run("separate", frames, "-o", tmp_path / "out").stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(frames, tmp_path):
    import pty
    import termios

    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [sys.executable, "-m", "torch_trpca", "separate", frames, "-o", tmp_path / "out"]
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, check=True, timeout=120)
    os.set_blocking(reader, False)
    assert b"separating" in os.read(reader, 1 << 16)


def test_online_writes_the_right_outputs(tmp_path):
    clip = demo_clip(70, 61, 81)
    for k, frame in enumerate(clip.frames.numpy()):
        Image.fromarray(frame).save(tmp_path / f"{k}.png")
    out = tmp_path / "out"
    result = run("separate", tmp_path, "-o", out, "--online")
    assert (result.exit_code, result.stderr) == (0, "")
    assert listed(out) == VIDEO_FILES
    assert f_measure(read(out / "masks")[40:, ..., 0] == 255, clip.mask[40:] * 255) > 0.8
    assert (read(out / "background.mp4") - clip.background)[40:].abs().mean() < 5
    assert json.loads((out / "report.json").read_text())["preview_frame"] >= 40
    before = snapshot(out)
    (tmp_path / "50.png").write_bytes(b"damaged")
    assert_fails(run("separate", tmp_path, "-o", out, "--online", "--force"), "50.png")
    assert snapshot(out) == before


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_leaves_playable_online_outputs(frames, tmp_path):
    for k in range(25, 5000):
        (frames / f"{k}.png").symlink_to(frames / f"{k % 24 + 1}.png")
    out = tmp_path / "out"
    command = [sys.executable, "-m", "torch_trpca", "separate", frames, "-o", out, "--online"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (out / "masks" / "000020.png").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)  # a test runner's children may ignore SIGINT
        message = process.communicate(timeout=120)[1]
    count = json.loads((out / "report.json").read_text())["frames"]
    assert process.returncode == 130
    assert message == f"interrupted; the first {count} frames are in {out}\n"
    assert 20 < count < 4999
    assert [len(read(out / name)) for name in video_outputs.OUTPUTS[:3]] == [count] * 3


def test_a_missing_extra_names_the_install_command():
    code = "import sys; sys.modules['av'] = None; from torch_trpca.cli import main; main()"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "pip install '.[cli]'" in result.stderr


def write_video(path, ticks, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("libx264", 25, height=60, width=80)
        for tick, pixels in zip(ticks, CLIP.frames[:, :60, :80].contiguous().numpy()):
            frame = av.VideoFrame.from_ndarray(pixels)
            frame.pts = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def frame_times(path):
    with av.open(str(path)) as container:
        return [frame.time for frame in container.decode(video=0)]


@pytest.mark.parametrize(("name", "mode"), [("v.mp4", ()), ("v.mkv", ("--online",))])
def test_a_variable_frame_rate_is_kept(tmp_path, name, mode):
    ticks = [k if k < 12 else 5 * k - 48 for k in range(24)]
    write_video(tmp_path / name, ticks)
    assert run("separate", tmp_path / name, "-o", tmp_path / "out", *mode).exit_code == 0
    assert frame_times(tmp_path / "out" / "background.mp4") == pytest.approx(
        [t / 25 for t in ticks]
    )
    assert (
        read(tmp_path / "out" / "background.mp4") - CLIP.background[:, :60, :80]
    ).abs().mean() < 9


@pytest.mark.parametrize("name", ["v.mp4", "v.mkv", "v.avi"])
def test_a_truncated_video_is_refused(tmp_path, name):
    write_video(tmp_path / name, range(24), **({"movflags": "faststart"} if "mp4" in name else {}))
    assert len(read(tmp_path / name)) == 24
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 7 // 10])
    assert_fails(run("separate", tmp_path / name, "-o", tmp_path / "out"), "truncated")
    assert not (tmp_path / "out").exists()


def test_the_version_names_the_back_end():
    with using("torch"):
        result = run("--version")
    assert result.exit_code == 0
    assert result.stdout.startswith(
        f"torch-trpca {torch_trpca.__version__}, torch {torch.__version__}"
    )
    assert "kernels: torch" in result.stdout
