"""What can be checked of a GPU's needs without one."""

import collections
from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.layers import LAYERS, PUBLISHED, Layer
from tests.problems import random_stream, relative_error
from torch_trpca import ORLTM, RobustTucker
from torch_trpca.solvers._engine import loop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HIGH_RANK = {"RobustTucker, high rank": Layer(lambda _, **options: RobustTucker(9, **options))}
CASES = LAYERS | HIGH_RANK | PUBLISHED

READS = {"_local_scalar_dense", "is_nonzero", "item", "nonzero", "equal", "masked_select"}
FACTORISATIONS = {
    "linalg_eigh",
    "linalg_svd",
    "linalg_check_errors",
    "linalg_pinv",
    "linalg_solve",
    "linalg_cholesky",
    "linalg_inv",
}
# Factorisations per step, as in docs/training.md.
BUDGETS = collections.defaultdict(int, {"ISTHT": 1, "TNN": 1})
BUDGETS |= {"RTCUR-FF, published": 3, "RTCUR-RC, published": 3, "ISTHT, published": 1}


class Waits(TorchDispatchMode):
    """Counts the operations that make the host wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.reads = self.factorisations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name.startswith(("index_put", "index.")) or name == "index" else ()
        self.reads += name in READS or any(i is not None and i.dtype == torch.bool for i in indices)
        self.factorisations += name.lstrip("_") in FACTORISATIONS
        return function(*args, **(kwargs or {}))


def waits_in_eight_steps(name, **settings):
    x, options, _ = CASES[name].problem(noise=0.02)
    counts = []
    for steps in (4, 12):
        with Waits() as waits:
            assert (
                CASES[name].solver(2, max_iter=steps, **settings)(x, **options).iterations == steps
            )
        counts.append((waits.reads, waits.factorisations))
    return tuple(late - early for early, late in zip(*counts))


@pytest.mark.parametrize("name", CASES)
def test_a_step_waits_only_for_its_factorisations(name):
    assert waits_in_eight_steps(name, tol=None) == (0, 8 * BUDGETS[name])


def test_off_the_cpu_convergence_is_checked_every_fourth_step(monkeypatch):
    assert waits_in_eight_steps("RTCUR-FF", tol=1e-30, decay=0.9) == (8, 0)
    monkeypatch.setattr(loop, "_reads_without_sync", lambda _: False)
    assert waits_in_eight_steps("RTCUR-FF", tol=1e-30, decay=0.9) == (2, 0)


@pytest.mark.parametrize("name", CASES)
def test_forward_and_backward_on_a_fake_device(name):
    with FakeTensorMode():
        x = torch.empty(2, 14, 13, 12, device="meta", requires_grad=True)
        mask = torch.empty(14, 13, 12, dtype=torch.bool, device="meta")
        solver = CASES[name].solver(2, tol=None, max_iter=1 if "Tucker" in name else 2)
        result = solver(x, mask=mask if CASES[name].masked else None, batch_dims=1)
        (gradient,) = torch.autograd.grad(sum(result.split(x)).sum(), x)
    assert (gradient.shape, gradient.device) == (x.shape, x.device)


def test_a_stream_on_a_fake_device():
    model = ORLTM(3, warmup=20)
    model(random_stream(20)[0])
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(4, 12, 15, device="meta", requires_grad=True)
        (gradient,) = torch.autograd.grad(sum(model.to("meta").eval()(x)).sum(), x)
    assert (gradient.shape, gradient.device) == (x.shape, x.device)


@contextmanager
def hasty_and_deterministic(device):
    matmul = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    precision, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    torch.use_deterministic_algorithms(True)  # which also fills new memory with NaN
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            yield
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = precision
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", LAYERS)
def test_autocast_tf32_and_deterministic_mode_change_nothing(name, device):
    x, options, _ = LAYERS[name].problem(noise=0.02)
    x, solver = x.to(device).requires_grad_(), LAYERS[name].solver(2, tol=None, max_iter=3)
    expected = solver(x, **options).low_rank.to_dense()
    with hasty_and_deterministic(device):
        found = solver(x, **options).low_rank.to_dense()
        with torch.autocast(device.type, enabled=False):
            (gradient,) = torch.autograd.grad(found.square().sum(), x)
    assert relative_error(found, expected) < 1e-5
    assert relative_error(gradient, torch.autograd.grad(expected.square().sum(), x)[0]) < 1e-2
