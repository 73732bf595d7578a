import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.components import amino, least_correlation, match, mixture, peaks
from tests.layers import like
from tests.problems import planted_cp, random_mask, relative_error
from tests.verdicts import told
from torch_trpca import ConvergenceWarning, CPTensor, RobustCP


def spectra(shape=(20, 50, 30), rank=3, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.random((shape[0], rank)), *(peaks(rng, size, rank) for size in shape[1:])]
    truth = CPTensor(torch.ones(rank), [torch.tensor(factor).float() for factor in factors])
    x = truth.to_dense()
    return x + noise * x.std() * like(x, seed) + x.max() * ~random_mask(shape, 0.1), truth


@pytest.mark.parametrize("scatter", [False, True])
@pytest.mark.parametrize("rank", [3, None])
def test_amino_acids_are_found_under_the_scatter(real_data, scatter, rank):
    x, concentrations = amino(scatter)
    result = RobustCP(rank, nonnegative=True)(x)
    assert (result.converged, result.low_rank.rank) == (True, 3)
    assert least_correlation(result.low_rank.factors[0], concentrations) > 0.995


def outcomes(seeds):
    """Whether each is wrong, and whether it converged."""
    found = []
    for problem in map(mixture, seeds):
        solver = RobustCP(problem.truth.rank, nonnegative=problem.nonnegative)
        result = told(solver, problem.x, mask=problem.mask)
        found.append(
            (match(result.low_rank.factors, problem.truth.factors) < 0.99, result.converged)
        )
    return np.array(found).T


def test_peaks_and_correlated_factors_among_outliers_and_gaps():
    wrong, converged = outcomes(range(20))
    assert wrong.mean() <= 0.05
    assert converged.mean() >= 0.9


@pytest.mark.slow
def test_few_mixtures_are_wrong_and_hardly_any_in_silence():
    wrong, converged = outcomes(range(1000, 1200))
    assert wrong.mean() <= 0.05
    assert (wrong & converged).mean() <= 0.01


@pytest.mark.parametrize("rank", [1, 2, 5, 10])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_rank_is_found(rank, noise):
    x, truth = planted_cp((30, 26, 22), rank, noise=noise, outlier_rate=0.1)
    assert match(RobustCP()(x).low_rank.factors, truth.factors) > 0.99


def test_a_faint_component_counts_if_the_rest_is_noise():
    truth = CPTensor(torch.tensor([1, 1, 0.02]), planted_cp((40, 40, 40), 3).low_rank.factors)
    assert RobustCP()(truth.to_dense() + 0.02 * like(truth.to_dense(), 1)).low_rank.rank == 3


@pytest.mark.parametrize(("shape", "rank"), [((4, 40, 30), 6), ((40, 40, 40), 18), ((8,) * 5, 3)])
def test_more_components_than_slices_many_components_and_many_modes(shape, rank):
    x, truth = planted_cp(shape, rank, outlier_rate=0.05)
    assert match(RobustCP(rank)(x).low_rank.factors, truth.factors) > 0.999


@pytest.mark.parametrize("options", [{}, {"tol": None, "max_iter": 60}], ids=str)
def test_the_result_is_in_normal_form(options):
    parts = torch.rand(3, 30, 2, generator=torch.Generator().manual_seed(0))
    truth = CPTensor(torch.tensor([-1.0, -2.0]), list(parts)).to_dense()
    x = truth + 3 * ~random_mask(truth.shape, 0.1)
    weights, factors = found = RobustCP(2, **options)(x).low_rank
    assert (weights.diff() < 0).all()
    assert_close(torch.stack([factor.norm(dim=0) for factor in factors]), torch.ones(3, 2))
    assert [bool(factor.sum(0).min() > 0) for factor in factors] == [False, True, True]
    assert relative_error(found, truth) < 0.01


@pytest.mark.parametrize("options", [{}, {"tol": None, "max_iter": 60}], ids=str)
def test_only_the_named_modes_are_nonnegative(options, device):
    weights, (amounts, *rest) = spectra()[1]
    truth = CPTensor(weights, [amounts - 0.6, *rest])
    x = (truth.to_dense() + 0.01 * like(truth.to_dense(), 0)).to(device)
    found = RobustCP(3, nonnegative=(1, 2), **options)(x).low_rank.to("cpu")
    assert [bool(factor.min() >= 0) for factor in found.factors] == [False, True, True]
    assert (found.factors[1] == 0).any()
    assert match(found.factors, truth.factors) > 0.999


def test_negative_data_has_no_nonnegative_fit():
    with pytest.warns(ConvergenceWarning):
        found = RobustCP(2, nonnegative=True)(-spectra()[0]).low_rank
    assert all(part.min() >= 0 for part in (found.weights, *found.factors))


def test_components_that_cancel_draw_a_warning_whose_advice_helps():
    """This tensor of rank 3 is the limit of some of rank 2."""
    (a, b), (c, d), (e, f) = (factor.T for factor in spectra(rank=2)[1].factors)
    columns = (a, a, b), (c, d, c), (f, e, e)
    x = CPTensor(torch.ones(3), [torch.stack(own, 1) for own in columns]).to_dense()
    with pytest.warns(ConvergenceWarning, match="cancel each other.*nonnegative"):
        RobustCP(2)(x + 0.003 * like(x, 0))
    weights = told(RobustCP(2, nonnegative=True), x).low_rank.weights
    assert weights.max() < x.norm()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_components_that_are_alike_in_one_mode_are_not_unique(noise):
    weights, factors = planted_cp((30, 26, 22), 3).low_rank
    factors[0][:, 1] = 2 * factors[0][:, 0]
    truth = CPTensor(weights, factors).to_dense()
    with pytest.warns(ConvergenceWarning, match="does not determine every component"):
        result = RobustCP(3)(truth + noise * like(truth, 0))
    assert relative_error(result.low_rank, truth) < 0.01


def test_a_rank_that_is_too_high_or_too_low_draws_a_warning():
    with pytest.warns(ConvergenceWarning, match="change the rank"):
        RobustCP(2)(planted_cp((30, 26, 22), 3, noise=0.01).x)
    with pytest.warns(ConvergenceWarning, match="Lower the rank"):
        RobustCP(4, nonnegative=True)(spectra()[0])


def test_a_large_tensor_is_only_sampled(monkeypatch):
    x, truth = planted_cp((200, 190, 180), 3)
    monkeypatch.setattr("torch_trpca.tensors._source.Source.whole", None)
    assert match(RobustCP(3)(x).low_rank.factors, truth.factors) > 0.9999


def test_a_batch_without_a_rank_is_padded():
    batch = torch.stack([planted_cp((24, 22, 20), rank).x for rank in (1, 3)])
    weights = RobustCP()(batch, batch_dims=1).low_rank.weights
    assert (weights > 0).sum(1).tolist() == [1, 3]


def test_new_samples_get_their_concentrations_and_a_stranger_a_high_score():
    x, truth = spectra((30, 50, 30))
    result = RobustCP(3, nonnegative=True)(x[:20])
    amounts = torch.cat([result.low_rank.factors[0], result.project(x[20:]).low_rank.factors[0]])
    assert match([amounts], truth.factors[:1]) > 0.9999
    x = truth.to_dense() + 0.003 * like(x, 0)
    x[7] += 0.2 * spectra(rank=1, seed=5)[1][0]
    assert told(RobustCP(3, nonnegative=True), x).slice_scores(x).argmax() == 7


def test_the_options_are_checked():
    with pytest.raises(TypeError, match="one integer"):
        RobustCP((2, 2, 2))
    with pytest.raises(TypeError, match="nonnegative must be True, False, or some modes"):
        RobustCP(2, nonnegative=1)
    with pytest.raises(ValueError, match="nonnegative names mode 3"):
        RobustCP(2, nonnegative=(3,))(torch.ones(4, 4, 4))
