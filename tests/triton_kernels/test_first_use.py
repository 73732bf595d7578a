"""A kernel that is wrong, or that does not run, costs a warning and speed but not the answer."""

from pathlib import Path

import pytest
import torch
import triton
import triton.language as tl

import torch_trpca as trpca
from tests.kernels.backends import DEVICE, serving
from tests.problems import relative_error
from tests.real_data import f_measure
from torch_trpca._runtime.trees import leaves
from torch_trpca.kernels import _examples as examples
from torch_trpca.kernels import _triton
from torch_trpca.kernels._backends import using
from torch_trpca.kernels._formulas import formula as as_formula
from torch_trpca.kernels._native import builds
from torch_trpca.kernels._registry import KERNELS
from torch_trpca.kernels._statistics import quantile
from torch_trpca.kernels._triton import checked, formula, launch, statistics
from torch_trpca.kernels._triton.tiles import along, load, store

FIXTURES = Path(__file__).parents[1] / "fixtures"
HAND_WRITTEN = [name for name, kernel in KERNELS.items() if kernel.triton and name != "formula"]
# Only C++ has these by hand.
COMPOSED = {
    "efficient_widths",
    "excluding_widths",
    "refit_core",
    "ring_misfits",
    "typical_magnitude",
}
FORMULAS = {"clipped_dual", "weighed_dual", "reflected", "reflection_adjoints"}
# A GPU runs the references of these, which are batched products and sums.
FOR_A_SCENE = {"cell_sums", "mixed_frames"}
FOR_THE_LAYER = {"turned_basis", "filtered", "filter_adjoints", "residual_scales"}


@pytest.fixture(autouse=True)
def unused_so_far(monkeypatch):
    monkeypatch.setattr(_triton, "_checked", set())
    monkeypatch.setattr(_triton, "_failed", set())


def test_every_solver_s_kernel_has_a_triton_version_and_an_example():
    assert KERNELS.keys() == examples.EXAMPLES.keys()
    assert KERNELS.keys() == {
        *HAND_WRITTEN,
        "formula",
        *COMPOSED,
        *FORMULAS,
        *FOR_A_SCENE,
        *FOR_THE_LAYER,
    }
    for module in builds().values():
        native = {name for name in vars(module) if not name.startswith("_")}
        assert native - {"bind", "instruction_sets"} == KERNELS.keys() - {"fit_probe"}


def test_video_is_separated_as_on_the_cpu():
    clip = trpca.datasets.demo_clip(16, 24, 32)
    model, frames = trpca.load(FIXTURES / "format_2" / "background.safetensors"), clip.frames[:2]
    with serving("triton") as served:
        masks, backgrounds = (f(frames.to(DEVICE)).cpu() for f in (model.mask, model.background))
    assert {"fit_probe", "foreground", "draw_backgrounds"} <= set(served)
    assert f_measure(masks, clip.mask[:2] * 255) > 0.8
    with using("torch"):
        assert torch.equal(masks, model.mask(frames))
        assert relative_error(backgrounds, model.background(frames)) < 1e-5


@pytest.mark.parametrize("name", HAND_WRITTEN)
def test_the_check_sees_an_error_in_the_last_column_of_each_result(name, monkeypatch):
    """The reference stands in for the kernel, whose own check passes in the other tests."""
    calls = list(examples.EXAMPLES[name](examples.Draw(torch.float32)))
    results = [KERNELS[name].reference] * len(calls)
    with checked.references_only():
        results = [[reference(*args)] for reference, args in zip(results, calls)]

    def passes():
        remaining = iter(results)
        monkeypatch.setattr(checked, "run", lambda *_: next(remaining))
        return checked.check(name, [], DEVICE, frozenset([torch.float32]))

    assert passes()
    for result in leaves(results[0]):
        right = result.clone()
        last = right[..., -1]
        result[..., -1] = ~last if last.dtype == torch.bool else last + 0.01 * right.abs().max()
        with pytest.raises(ArithmeticError):
            passes()
        result.copy_(right)


@triton.jit
def _pool_without_its_stride(block, part, stride, out, SIZE: tl.constexpr):
    j = along(block * SIZE, SIZE)
    store(out, 0, j, load(part, j // part.columns, j % part.columns))


def _fails_to_launch(*_):
    raise RuntimeError("PTX was compiled with an unsupported toolchain")


@pytest.mark.parametrize(
    ("breakage", "message"),
    [
        (lambda p: p.setattr(statistics, "_pool", _pool_without_its_stride), "pooled.*differs"),
        (lambda p: p.setitem(formula._EXPRESSIONS, "abs", "-{}"), "formula.*differs"),
        (lambda p: p.setattr(launch, "start", _fails_to_launch), "unsupported toolchain"),
    ],
    ids=["a kernel", "a formula", "the launch"],
)
def test_a_broken_kernel_is_caught_and_the_result_is_right(breakage, message, monkeypatch):
    x, truth = trpca.datasets.planted_tucker((20, 20, 20), 2)
    monkeypatch.setattr(formula, "_kernel", formula._kernel.__wrapped__)  # past its cache
    breakage(monkeypatch)
    with pytest.warns(UserWarning, match=message) as caught:
        results = [trpca.decompose(x.to(DEVICE), 2) for _ in range(2)]
    assert [w.category for w in caught].count(UserWarning) == 1
    for result in results:
        assert result.converged
        assert relative_error(result.low_rank.to_dense().cpu(), truth.to_dense()) < 1e-4


def test_an_error_after_the_check_is_caught_too(monkeypatch):
    values = torch.arange(9.0, device=DEVICE)
    with serving("triton") as served:
        assert (quantile(values, 0.5), served) == (4, ["quantile"])
    monkeypatch.setattr(launch, "start", _fails_to_launch)
    with pytest.warns(UserWarning, match="quantile"):
        assert quantile(values, 0.5) == 4


def test_the_warning_names_what_triton_lacks(monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(UserWarning, match="Triton needs a C compiler") as caught:
        _triton._give_up(torch.device("cuda:0"), "quantile", RuntimeError("Failed to find"))
    assert "report" not in str(caught[0].message)


def test_running_out_of_memory_is_not_the_kernels_fault(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(launch, "start", full)
    with pytest.raises(torch.OutOfMemoryError):
        quantile(torch.arange(9.0, device=DEVICE), 0.5)
    assert not _triton._failed


def test_each_is_checked_once_for_each_dtype(monkeypatch):
    checks, check = [], checked.check
    monkeypatch.setattr(checked, "check", lambda *args: checks.append(args[0]) or check(*args))
    double, triple = as_formula(lambda x: 2 * x), as_formula(lambda x: 3 * x)
    for dtype in (torch.float32, torch.float64) * 2:
        x = torch.ones(5, dtype=dtype, device=DEVICE)
        assert quantile(double(triple(x)), 0.5) == 6
    assert checks == ["formula", "formula", "quantile"] * 2


def test_offsets_beyond_32_bits():
    """Only the pages that are written take up the host's memory."""
    if DEVICE.type == "cuda" and torch.cuda.mem_get_info()[0] < 1 << 33:
        pytest.skip("needs 8 GB free on the GPU")
    rows = torch.empty(3, (1 << 30) + 8, dtype=torch.uint8, device=DEVICE)
    rows[:, -1] = torch.tensor([1, 2, 3])
    last = torch.tensor([rows.shape[1] - 1], device=DEVICE)
    assert checked.run("gather_points", [(rows, 1, [last], False)])[0].tolist() == [[1], [2], [3]]
    assert checked.run("pooled", [([rows[:, -1:]], 1)])[0].tolist() == [[1], [2], [3]]
