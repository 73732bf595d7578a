import pytest
import torch

from tests.problems import random_mask, relative_error
from tests.verdicts import told
from torch_trpca import TNN, ConvergenceWarning, TubalTensor
from torch_trpca.datasets import planted_tubal

SHAPE = (50, 50, 10)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_recovers_a_million_entries_at_any_scale(scale, device):
    x, truth = planted_tubal((100, 100, 100), 5, outlier_rate=0.1)
    result = TNN()(x.to(device) * scale)
    assert result.converged
    assert relative_error(result.low_rank.to_dense() / scale, truth) < 1e-5


@pytest.mark.parametrize(
    ("rank", "options", "missing"),
    [
        (3, {"outlier_rate": 0.3}, 0),
        (3, {"outlier_rate": 0.1, "outlier_scale": 1e6}, 0),
        (3, {"outlier_rate": 0.1}, 0.4),
        (8, {"outlier_rate": 0.02}, 0),
    ],
)
def test_harder_problems(rank, options, missing):
    x, truth = planted_tubal(SHAPE, rank, **options)
    result = TNN()(x, mask=random_mask(SHAPE, missing) if missing else None)
    assert result.converged
    assert relative_error(result.low_rank, truth) < 1e-4


def test_the_cosine_transform():
    x, factors = planted_tubal(SHAPE, 3, outlier_rate=0.1)
    truth = TubalTensor(factors.left, factors.right, transform="cosine").to_dense()
    result = TNN(transform="cosine")(truth + (x - factors.to_dense()))
    assert relative_error(result.low_rank, truth) < 1e-5


def test_it_finds_the_convex_minimum_where_that_is_not_the_truth():
    x, weight = planted_tubal((16, 14, 3), 3, outlier_rate=0.5, dtype=torch.float64).x, 0.12

    def slices(t):
        return torch.fft.fft(t).permute(2, 0, 1)

    def objective(low_rank):
        return (
            torch.linalg.svdvals(slices(low_rank)).sum() / 3 + weight * (x - low_rank).abs().sum()
        )

    sparse, dual = torch.zeros_like(x), torch.zeros_like(x)
    for _ in range(600):  # ADMM with μ = 1 throughout, which provably converges
        u, s, vh = torch.linalg.svd(slices(x - sparse + dual), full_matrices=False)
        reference = torch.fft.ifft(((u * (s - 1).relu()[:, None]) @ vh).permute(1, 2, 0)).real
        sparse = torch.nn.functional.softshrink(x - reference + dual, weight)
        dual += x - reference - sparse
    found = told(TNN(weight=weight), x, converged=False).low_rank.to_dense()
    assert objective(found) < 1.0001 * objective(reference)
    assert relative_error(found, reference) < 0.02


@pytest.mark.parametrize("transform", ["fft", "cosine"])
@pytest.mark.parametrize("shape", [(30, 24, 3), (24, 30, 4), (24, 24, 1)])
def test_at_a_high_rank_single_precision_finds_what_double_does(shape, transform, device):
    x, solver = planted_tubal(shape, 3, noise=0.1).x.to(device) + 5, TNN(transform=transform)
    found = told(solver, x, converged=False).low_rank
    assert found.rank > 10
    assert relative_error(found, told(solver, x.double(), converged=False).low_rank) < 3e-4


def test_too_many_outliers_are_reported():
    x, truth = planted_tubal(SHAPE, 3, outlier_rate=0.6)
    with pytest.warns(ConvergenceWarning, match="decompose"):
        result = TNN()(x)
    assert relative_error(result.low_rank, truth) > 0.01
    assert not result.converged


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="weight"):
        TNN(weight=0)
    with pytest.raises(ValueError, match="three modes"):
        TNN()(torch.ones(4, 4, 4, 4))
