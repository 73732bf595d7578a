import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests import real_data as real
from tests.problems import gaussian_mixture, psnr, random_mask, relative_error, salt_and_pepper
from tests.verdicts import told
from torch_trpca import AWRTRD, SAWRTRD, ConvergenceWarning, RingTensor
from torch_trpca.datasets import planted_ring
from torch_trpca.kernels import unfold
from torch_trpca.solvers._awrtrd.sketch import Sketcher, sketch_shape
from torch_trpca.solvers._awrtrd.update import descend, solve_rows
from torch_trpca.tensors._source import Source

SOLVERS = pytest.mark.parametrize(
    "solver", [AWRTRD, partial(SAWRTRD, samples=600)], ids=["awrtrd", "sawrtrd"]
)


@SOLVERS
@pytest.mark.parametrize(
    ("shape", "rank"), [((45, 38, 52), (2, 3, 2)), ((20, 22, 18, 24), (2, 3, 2, 3))]
)
def test_recovers_with_outliers_and_half_missing(solver, shape, rank):
    for seed in range(5):
        x, truth = planted_ring(shape, rank, seed=seed)
        result = solver(rank)(x, mask=random_mask(shape, 0.5, seed))
        assert result.converged
        assert result.low_rank.rank == rank
        assert relative_error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize(
    ("shape", "rank", "options"),
    [
        ((9,) * 5, 2, {}),
        ((70, 60, 80), 6, {}),
        ((70, 60, 80), 3, {"outlier_rate": 0.5}),
        ((70, 60, 80), 3, {"outlier_scale": 1000}),
    ],
)
def test_harder_problems(shape, rank, options):
    x, truth = planted_ring(shape, rank, **options)
    assert relative_error(SAWRTRD(rank)(x).low_rank, truth) < 1e-4


def test_noise_is_averaged_down_and_measured():
    x, truth = planted_ring((70, 60, 80), 3, noise=0.02)
    result = SAWRTRD(3)(x)
    size = float(truth.to_dense().square().mean().sqrt())
    assert relative_error(result.low_rank, truth) < 0.005
    assert result.noise_scale == pytest.approx(0.02 * size, rel=0.1)


def test_a_local_minimum_is_reported_and_then_left():
    stalled = 0
    for seed in range(6):
        x, truth = planted_ring((30, 30, 30), 3, seed=seed)
        single = AWRTRD(3, tol=None, max_iter=25)(x)
        if relative_error(single.low_rank, truth) > 0.01:
            stalled += 1
            assert not single.converged
            assert relative_error(AWRTRD(3)(x).low_rank, truth) < 1e-4
    assert stalled


def test_too_low_a_rank_warns():
    with pytest.warns(ConvergenceWarning, match="change the rank"):
        assert not AWRTRD(2)(planted_ring((30, 30, 30), 3).x).converged


def test_an_empty_slice_is_zero_and_named():
    x, truth = planted_ring((40, 36, 32), 2)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[:, 5] = False
    with pytest.warns(ConvergenceWarning, match="slice 5 of mode 1"):
        low_rank = AWRTRD(2)(x, mask=mask).low_rank.to_dense()
    assert relative_error(low_rank, truth.to_dense() * mask) < 1e-4


@pytest.mark.parametrize("mode", range(4))
def test_the_updates_follow_their_equations(mode):
    shape, rank = (7, 6, 5, 8), (2, 3, 2, 4)
    x, _ = planted_ring(shape, rank, dtype=torch.float64)
    ring = planted_ring(shape, rank, seed=1, dtype=torch.float64).low_rank
    mask, kernel_width = random_mask(shape, 0.3), torch.linspace(8, 12, shape[mode]).double()
    left, size, right = ring.cores[mode].shape
    basis = torch.eye(left * right).double().view(-1, left, right).transpose(0, 1)
    b = unfold(RingTensor([*ring.cores[:mode], basis, *ring.cores[mode + 1 :]]).to_dense(), mode).T
    error = unfold(x - ring.to_dense(), mode)
    weights = unfold(mask, mode) * (-(error / kernel_width[:, None]).square()).exp()
    gradient = (weights * error) @ b
    h = gradient @ torch.linalg.inv(b.T @ b)
    step = h * ((gradient * h).sum(1) / (weights * (h @ b.T).square()).sum(1))[:, None]
    exact = torch.linalg.solve(torch.einsum("ij,jp,jq->ipq", weights, b, b), gradient)

    def sketcher(as_fibers):
        return Sketcher(Source(x, mask), rank, [shape] * 4, torch.ones(1).double(), 0, as_fibers)

    cores, gram = ring._flat_cores(), ring.gram(mode)[None]
    half = torch.full((1,), 0.5).double()
    moved = (
        descend(cores, mode, sketcher(False).draw(mode, 0), kernel_width[None], half, gram),
        solve_rows(cores, sketcher(True).fibers(0)[mode], kernel_width[None], half),
    )
    for core, expected in zip(moved, (step, exact)):
        change = 2 * (core - cores[mode])
        assert_close(change[0].transpose(0, 1).reshape(size, -1), expected, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("mode", range(4))
def test_a_sketch_keeps_its_mode_and_the_channels_whole(mode):
    shape = (1920, 1080, 3, 50)
    sizes = sketch_shape(shape, mode, 30_000)
    assert (sizes[mode], sizes[2]) == (shape[mode], 3)
    assert math.prod(sizes) / shape[mode] == pytest.approx(30_000, rel=0.02)


class LargestOutput(TorchDispatchMode):
    def __init__(self, *given):
        super().__init__()
        self.given, self.entries = {t.untyped_storage().data_ptr() for t in given}, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        output = operation(*args, **kwargs or {})
        if isinstance(output, torch.Tensor):
            storage = output.untyped_storage()
            if storage.data_ptr() not in self.given:
                self.entries = max(self.entries, storage.nbytes() // output.itemsize)
        return output


@pytest.mark.parametrize("update", ["exact", "descent"])
def test_sawrtrd_makes_no_array_of_the_tensors_size(update):
    x, truth = planted_ring((160, 150, 140), 3)
    mask = random_mask(x.shape, 0.3)
    with LargestOutput(x, mask) as largest:
        result = SAWRTRD(3, update=update)(x, mask=mask)
    assert 0 < largest.entries < x.numel() / 10
    assert relative_error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize("corrupt", [salt_and_pepper, gaussian_mixture])
def test_a_photograph(real_data, corrupt):
    clean = real.picture("kodim23.png")
    result = told(SAWRTRD((3, 40, 3)), corrupt(clean))
    assert psnr(result.low_rank.to_dense(), clean) > 28


@pytest.mark.parametrize(
    ("options", "message"), [({"samples": 0}, "samples"), ({"update": "als"}, "'descent'")]
)
def test_options_are_checked(options, message):
    with pytest.raises(ValueError, match=message):
        SAWRTRD(2, **options)


def test_a_single_start_seldom_ends_in_a_local_minimum():
    """Without shrinking its first sweeps, about one in four does."""
    steps = []
    for seed in range(20):
        x, truth = planted_ring((40, 36, 44), (2, 3, 2), seed=100 + seed)
        result = AWRTRD((2, 3, 2), seed=seed)(x)
        assert relative_error(result.low_rank, truth) < 1e-4
        steps.append(result.iterations)
    assert sum(count <= 25 for count in steps) >= 18  # a restart alone takes more
