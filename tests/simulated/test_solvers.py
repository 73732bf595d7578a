import collections
import math

import h5py
import numpy as np
import pytest
import torch

import torch_trpca as trpca
from tests.layers import HIGH_RANK, LAYERS, PUBLISHED
from tests.problems import random_mask, relative_error
from tests.simulated.device import DEVICE, counting, refusing
from tests.verdicts import told
from torch_trpca._runtime import devices, memory
from torch_trpca.datasets import (
    demo_clip,
    planted_ring,
    planted_stream,
    planted_tubal,
    planted_tucker,
)
from torch_trpca.solvers._engine.loop import Run
from torch_trpca.tensors import _reader, _source

CASES = LAYERS | HIGH_RANK | PUBLISHED

# Factorisations per step, as in docs/gpu.md.
WAITS = collections.defaultdict(int, {"ISTHT": 1, "TNN": 1})
WAITS |= {"RTCUR-FF, published": 3, "RTCUR-RC, published": 3, "ISTHT, published": 1}


def placed(where, x, options, folder):
    """The arguments of a solve on the device."""
    if where == "device":
        return x.to(DEVICE), {name: mask.to(DEVICE) for name, mask in options.items()}
    if where == "disk":
        np.save(folder / "x.npy", x.numpy())
        x = np.load(folder / "x.npy", mmap_mode="r")
    return x, options | {"device": DEVICE}


@pytest.mark.parametrize("where", ["device", "host"])
@pytest.mark.parametrize("name", LAYERS)
def test_each_solver_recovers_the_truth(name, where):
    x, options, truth = LAYERS[name].problem((24, 22, 20))
    x, options = placed(where, x, options, None)
    result = LAYERS[name].solver(2)(x, **options)
    assert (result.converged, result.low_rank.device) == (True, DEVICE)
    assert relative_error(result.split(x)[0].cpu(), truth.to_dense()) < 1e-3


@pytest.mark.parametrize("name", LAYERS)
def test_a_training_step_gives_what_it_does_on_the_cpu(name):
    x, options, _ = LAYERS[name].problem(noise=0.02)
    x, found = torch.stack([x, 2 * x]), []
    solver = LAYERS[name].solver(2, tol=None, max_iter=6, gradient="detached")
    for batch, own in ((x, options), placed("device", x, options, None)):
        result = solver(batch.requires_grad_(), batch_dims=1, **own)
        (gradient,) = torch.autograd.grad(result.low_rank.to_dense().square().sum(), batch)
        found.append([gradient.cpu(), result.noise_scale.cpu()])
    assert max(map(relative_error, *found)) < 0.02


def waits_in_steps(solver, x, options):
    """In each of the steps after the second. A first solve makes the constants.

    A verdict that repeats the steps has a run of its own, which must wait no more.
    """
    totals, record = {}, Run._record

    def recording(run, *arguments):
        totals.setdefault(run, []).append(counts.waits.total())
        return record(run, *arguments)

    with counting() as counts, pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "_record", recording)
        for _ in range(2):
            totals.clear()
            solver(x, **options)
    first, *repeats = (np.diff(own[1:]).tolist() for own in totals.values())
    assert all(own == first for own in repeats)
    return first


@pytest.mark.parametrize("where", ["device", "host", "disk"])
@pytest.mark.parametrize("name", CASES)
def test_a_step_waits_only_for_its_factorisations(name, where, tmp_path):
    x, options = placed(where, *CASES[name].problem(noise=0.02)[:2], tmp_path)
    solver = CASES[name].solver(2, tol=None, max_iter=5)
    assert waits_in_steps(solver, x, options) == [WAITS[name]] * 3


@pytest.mark.parametrize("where", ["device", "host"])
@pytest.mark.parametrize(
    ("solver", "planted"), [(trpca.RTCUR, planted_tucker), (trpca.SAWRTRD, planted_ring)]
)
def test_a_tolerance_adds_one_wait_a_step(solver, planted, where):
    x, options = placed(where, planted((60, 60, 60), 2, noise=0.02).x, {}, None)
    with pytest.warns(trpca.ConvergenceWarning, match="not settled"):
        assert waits_in_steps(solver(2, tol=1e-30, max_iter=5), x, options) == [1] * 3


def test_host_data_is_scanned_where_it_is():
    x = planted_tucker((200, 200, 200), 2).x
    with counting() as counts:
        assert trpca.RTCUR(2)(x, device=DEVICE).converged
    assert sum(counts.uploads) < x.nbytes / 10
    x[7, 100, 199] = math.nan
    with pytest.raises(ValueError, match="contains NaN"):
        trpca.RTCUR(2)(x, device=DEVICE)


@pytest.mark.parametrize("kind", ["hdf5", "map"])
@pytest.mark.parametrize(
    ("solver", "planted"), [(trpca.ISTHT(2), planted_tubal), (trpca.AWRTRD(2), planted_ring)]
)
def test_an_array_on_disk_reaches_the_device_in_blocks(
    solver, planted, kind, tmp_path, monkeypatch
):
    x, truth = planted((60, 50, 40), 2, outlier_rate=0)
    mask = random_mask(x.shape, 0.2)
    monkeypatch.setattr(_source, "boxes", lambda *args, boxes=_source.boxes: boxes(*args, 4000))
    as_tensor, held = _reader.as_tensor, []

    def noted(block):
        held.append((block := as_tensor(block)).numel() * (block.device.type == "cpu"))
        return block

    monkeypatch.setattr(_reader, "as_tensor", noted)
    monkeypatch.setattr(_reader, "_SCAN_LIMIT", 0)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("x", data=x.numpy(), chunks=(10, 10, 10))
        stored = stored if kind == "hdf5" else placed("disk", x, {}, tmp_path)[0]
        result = solver(stored, mask=mask, device=DEVICE)
    assert max(held) < x.numel()  # the samples that judge a fit are still read on the host
    assert relative_error(result.low_rank.to_dense().cpu(), truth.to_dense()) < 1e-3


def test_a_sample_that_the_host_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1 << 28)
    with pytest.raises(MemoryError, match="reading this sample"):
        trpca.RTCUR(40, sampling="chidori")(torch.ones(1).expand(2000, 2000, 2000), device=DEVICE)


def test_a_mask_is_counted_in_blocks():
    def largest_count(name, tensors):
        if name in ("count_nonzero", "sum") and tensors[0].dtype == torch.bool:
            assert tensors[0].numel() <= 1 << 22

    x, mask = torch.ones(1, device=DEVICE).expand(300, 300, 300), random_mask((300,) * 3, 0.5)
    with refusing(largest_count):
        share = _source.Source(x, mask.to(DEVICE)).observed_share
    assert share == mask.sum().item() / 300**3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tnn_factorises_only_small_square_matrices_at_a_low_rank(dtype):
    shapes = []

    def note(name, tensors):
        shapes.extend([tensors[0].shape[-2:]] * (name in ("_linalg_svd", "_linalg_eigh")))

    x, truth = planted_tubal((90, 80, 6), 2, outlier_rate=0.05, dtype=dtype)
    with refusing(note):
        found = trpca.TNN()(x.to(DEVICE)).low_rank.to_dense().cpu()
    assert relative_error(found, truth.to_dense()) < 1e-4
    assert shapes
    assert all(m == n <= 32 for m, n in shapes)  # which CUDA takes as one batch


@pytest.mark.parametrize(
    ("solver", "dtype"),
    [(trpca.RobustTucker, torch.float64), (trpca.AWRTRD, torch.float32)],
)
def test_a_failed_cholesky_factorisation_leaves_no_nan(solver, dtype):
    """On constant input rounding decides whether one fails. Here every first attempt does."""
    attempts = []

    def as_on_cuda(name, tensors):
        if name == "linalg_cholesky_ex":
            attempts.append(name)
            lower, info = tensors[-2:]
            info += len(attempts) % 2
            lower[info != 0] = math.nan

    x = torch.ones(20, 20, 20, dtype=dtype, device=DEVICE)
    with refusing(as_on_cuda):
        found = told(solver(6, max_iter=8), x).low_rank.to_dense()
    assert attempts
    assert (found.cpu() - 1).abs().max() < 1e-2


@pytest.fixture
def without_float64(monkeypatch):
    def as_on_mps(name, tensors):
        if any(x.dtype == torch.float64 for x in tensors):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", {DEVICE.type})
    with refusing(as_on_mps):
        yield


@pytest.mark.parametrize(
    "call",
    [
        lambda x: trpca.decompose(x),
        lambda x: trpca.RTCUR(2)(x.cpu(), device=DEVICE),
        lambda x: trpca.TNN()(x),
        lambda x: trpca.ORLTM(2)(x),
        lambda x: trpca.hosvd(x, 2),
        lambda x: trpca.t_svd(x),
        lambda x: trpca.restore(x[..., :3]),
        lambda x: trpca.fit_background(x),
        lambda x: trpca.find_communities(x[0], 2),
    ],
)
def test_a_device_without_float64_is_refused_at_once(call, without_float64):
    x = torch.ones(12, 12, 12, device=DEVICE)
    with pytest.raises(ValueError, match=r'no float64.*device="cpu"'):
        call(x)


def test_the_remedy_for_such_a_device_works(without_float64):
    x, truth = planted_tubal((24, 22, 20), 2, outlier_rate=0.05)
    x = x.to(DEVICE)
    low_rank, _ = trpca.TNN()(x, device="cpu").split(x)
    assert low_rank.device == DEVICE
    assert relative_error(low_rank.cpu(), truth.to_dense()) < 1e-3


def test_a_stream_and_a_video_give_what_they_do_on_the_cpu():
    stream, frames = planted_stream(80, (8, 8)).x, demo_clip(24, 40, 50).frames
    expected = trpca.ORLTM(3, warmup=20)(stream)[0]
    found = trpca.ORLTM(3, warmup=20).to(DEVICE)(stream.to(DEVICE))[0]
    assert relative_error(found.cpu(), expected) < 1e-2
    expected, frames = trpca.fit_background(frames).mask(frames), frames.to(DEVICE)
    assert (trpca.fit_background(frames).mask(frames).cpu() == expected).float().mean() > 0.999


@pytest.mark.parametrize("where", ["device", "host"])
@pytest.mark.parametrize("name", ["RobustTucker", "AWRTRD", "ISTHT"])
def test_new_slices_are_fitted_scored_and_drawn(name, where, figures):
    truth = LAYERS[name].problem((30, 22, 20))[2]
    truth = truth.to_dense()
    fit, new = LAYERS[name].solver(2)(truth[:24].to(DEVICE)), truth[24:].clone()
    new[2] += truth.std() * torch.randn(22, 20) * (torch.rand(22, 20) < 0.5)
    new = new.to(DEVICE) if where == "device" else new
    result = fit.project(new)
    assert result.low_rank.device == DEVICE
    assert relative_error(np.asarray(result.low_rank), truth[24:]) < 1e-3
    assert int(result.slice_scores(new).argmax()) == 2
    assert fit.slice_scores(truth[:24]).device == DEVICE
    assert "Rank" in result.plot(new).get_suptitle()


@pytest.mark.parametrize("shape", [(300, 5), (3, 64, 66), (12, 10, 9)], ids=str)
@pytest.mark.parametrize("where", ["device", "host"])
def test_gaps_are_filled(shape, where):
    truth = sum(
        torch.sin(index / 7) for index in torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    )
    x, options = placed(where, truth, {"mask": random_mask(shape, 0.2)}, None)
    found = trpca.fill(x, smooth=len(shape) == 2 or shape[0] == 3, **options).values
    assert found.device == x.device
    assert relative_error(found.cpu(), truth) < 0.02


def test_unordered_rows_are_filled():
    truth = planted_tucker((200, 12), 2).low_rank.to_dense()
    found = trpca.fill(truth.to(DEVICE), mask=random_mask(truth.shape, 0.2).to(DEVICE)).values
    assert relative_error(found.cpu(), truth) < 0.01
