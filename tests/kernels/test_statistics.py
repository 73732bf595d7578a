import pytest
import torch

from torch_trpca.kernels import _statistics
from torch_trpca.kernels._scales import residual_scale
from torch_trpca.kernels._statistics import noise_width, order_statistic, quantile
from torch_trpca.kernels._weights import best_width, biweight


def residuals(outlier_rate, spread):
    rng = torch.Generator().manual_seed(0)
    outliers = (2 * torch.rand(1, 6000, generator=rng) - 1) * spread
    hit = torch.rand(1, 6000, generator=rng) < outlier_rate
    return (torch.randn(1, 6000, generator=rng) + hit * outliers).abs()


def test_quantile_skips_invalid_entries():
    values = torch.tensor([[5.0, 1, 4, 2, 3]] * 2)
    assert quantile(values, 0.5).tolist() == [3, 3]
    valid = torch.tensor([[True, False, True, False, True], [False] * 5])
    assert quantile(values, 0.5, valid).tolist() == [4, torch.inf]


@pytest.mark.parametrize("outlier_rate", [0.0, 0.2, 0.6])
def test_noise_width_ignores_outliers(outlier_rate):
    magnitudes = residuals(outlier_rate, 30)
    assert noise_width(magnitudes, None, residual_scale(magnitudes)) == pytest.approx(1, rel=0.1)


def test_biweight_matches_its_definition():
    scaled = torch.tensor([0.0, 0.5, -0.5, 2.0, torch.inf])
    weights, influence = biweight(scaled, torch.tensor([1.0, 1, 0, 1, 1]))
    assert weights.tolist() == [1, 0.5625, 0, 0, 0]
    assert influence.tolist() == [0, 0.28125, 0, 0, 0]


def test_width_narrows_as_outliers_crowd_the_noise():
    samples = [residuals(rate, 15) for rate in (0.0, 0.2, 0.6)]
    clean, some, many = (best_width(s / residual_scale(s), None, 1.25) for s in samples)
    assert clean > 1.5 * some > 2 * many


@pytest.mark.parametrize("k", [1, 5, 12])
def test_order_statistics_are_the_same_with_and_without_a_gradient(k):
    values = torch.randn(3, 12, 7, generator=torch.Generator().manual_seed(0)).mT
    values[0, 0, 0], values[1, 1, 1] = torch.nan, torch.inf
    expected = values.sort().values[..., k - 1]
    for given in (values, values.clone().requires_grad_()):
        torch.testing.assert_close(
            order_statistic(given, None, k - 1), expected, rtol=0, atol=0, equal_nan=True
        )


def test_a_sum_of_squares_stays_within_what_blas_can_count(monkeypatch):
    dot, lengths = torch.dot, []
    monkeypatch.setattr(torch, "dot", lambda a, b: lengths.append(len(a)) or dot(a, b))
    assert _statistics.square_sum(torch.empty(1, 3, 1 << 30, device="meta")).shape == (1,)
    assert (sum(lengths), max(lengths) < 1 << 31) == (3 << 30, True)
    monkeypatch.setattr(_statistics, "_LONGEST_DOT", 4)
    assert _statistics.square_sum(torch.arange(10.0)[None]).tolist() == [285]
