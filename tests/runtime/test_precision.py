"""TF32's settings belong to the process. No GPU is needed to set them."""

import threading

import pytest
import torch

from torch_trpca._runtime.precision import full_precision

CUDA, matmul = torch.device("cuda"), torch.backends.cuda.matmul


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for level in (torch.backends, torch.backends.cudnn, matmul, torch.backends.mkldnn.matmul):
        level.fp32_precision = "none"


@pytest.mark.parametrize("level", [torch.backends, torch.backends.cudnn], ids=["all", "cuda"])
def test_an_inherited_setting_stays_inherited(level):
    level.fp32_precision = "tf32"
    with full_precision(CUDA):
        assert matmul.fp32_precision == "ieee"
    assert matmul.fp32_precision == "tf32"
    level.fp32_precision = "ieee"
    assert matmul.fp32_precision == "ieee"


def test_an_explicit_setting_stays_explicit():
    torch.backends.fp32_precision = matmul.fp32_precision = "tf32"
    with full_precision(CUDA):
        assert matmul.fp32_precision == "ieee"
    torch.backends.fp32_precision = "ieee"
    assert matmul.fp32_precision == "tf32"


@pytest.mark.parametrize("setting", ["high", "medium"])
@pytest.mark.parametrize("device", [CUDA, torch.device("cpu")], ids=["gpu", "host"])
def test_the_older_setting_can_be_read_throughout(setting, device):
    torch.set_float32_matmul_precision(setting)
    with full_precision(device):
        assert (matmul.allow_tf32, torch.get_float32_matmul_precision()) == (False, "highest")
    assert (matmul.allow_tf32, torch.get_float32_matmul_precision()) == (True, setting)


def test_the_last_thread_to_finish_restores_it():
    matmul.allow_tf32 = True
    entered, release = threading.Event(), threading.Event()

    def first():
        with full_precision(CUDA):
            entered.set()
            release.wait(60)

    thread = threading.Thread(target=first)
    thread.start()
    assert entered.wait(60)
    with full_precision(CUDA):
        release.set()
        thread.join()
        assert not matmul.allow_tf32
    assert matmul.allow_tf32


def test_a_change_during_a_solve_is_kept():
    torch.set_float32_matmul_precision("high")
    with full_precision(CUDA):
        torch.set_float32_matmul_precision("medium")
    assert torch.get_float32_matmul_precision() == "medium"
