import numpy as np
import pytest
import torch

import torch_trpca as trpca
from tests.measurements import problem
from tests.problems import labelled_cube, planted_cp, random_mask, relative_error, sensor_table
from tests.verdicts import told
from torch_trpca.datasets import planted_ring, planted_tubal, planted_tucker

MODELS = {
    "tucker": (planted_tucker, trpca.RobustTucker(3), (0, 1, -1)),
    "cur": (planted_tucker, trpca.RTCUR(3), (0,)),
    "cp": (planted_cp, trpca.RobustCP(3), (0, 2)),
    "ring": (planted_ring, trpca.AWRTRD(3), (0, 1, 2)),
    "tubal": (planted_tubal, trpca.TNN(), (0, 1)),
}


@pytest.fixture(scope="module")
def fitted():
    x, truth = planted_tucker((50, 30, 30), 2, noise=0.01)
    return trpca.decompose(x[:40], 2), x[40:], truth[40:]


@pytest.mark.parametrize(
    ("name", "mode"), [(name, mode) for name, (*_, modes) in MODELS.items() for mode in modes]
)
def test_new_slices_are_recovered_among_outliers_and_gaps(name, mode, device):
    planted, solver, _ = MODELS[name]
    x, truth = planted((56, 54, 8 if name == "tubal" else 52), 3, outlier_rate=0.1)
    (old, new), truth = x.to(device).split(44, mode), truth.to_dense().split(44, mode)[1]
    mask = random_mask(new.shape, 0.3).to(device)
    result = solver(old).project(new.where(mask, torch.nan), mode=mode, mask=mask)
    low_rank, sparse = (part.cpu() for part in result.split(new))
    assert result.converged
    assert relative_error(low_rank, truth) < 1e-4
    assert relative_error(sparse, (new.cpu() - truth) * mask.cpu()) < 1e-3


@pytest.mark.parametrize(("rate", "size"), [(0.6, 1), (0.3, 1e6)])
def test_many_or_huge_outliers_do_no_harm(rate, size):
    x, truth = planted_tucker((70, 60, 60), 3, outlier_rate=rate, outlier_scale=size)
    result = trpca.decompose(x[:60], 3).project(x[60:])
    assert result.converged
    assert relative_error(result.low_rank, truth[60:]) < 1e-4


def test_a_high_rank_is_projected():
    x, truth = planted_tucker((70, 60, 50), 20, outlier_rate=0.1)
    result = trpca.decompose(x[:60], 20).project(x[60:])
    assert relative_error(result.low_rank, truth[60:]) < 1e-4


@pytest.mark.parametrize("kind", ["table", "cube"])
def test_with_noise_it_is_as_accurate_as_a_refit_and_knows_its_error(kind):
    x, truth = sensor_table(400, noise=0.05) if kind == "table" else labelled_cube(noise=0.05)
    first, truth = 3 * len(x) // 4, np.asarray(truth)
    result = trpca.decompose(x[:first]).project(x[first:])
    error = (np.asarray(result.low_rank) - truth[first:]).std()
    refit = np.asarray(trpca.decompose(x).low_rank)
    assert error < 2 * (refit - truth)[first:].std()
    assert 1 / 3 < result.uncertainty / (error / truth[first:].std()) < 3


def test_each_slice_is_fitted_by_itself(fitted):
    fit, new, _ = fitted
    together = fit.project(new).low_rank.to_dense()
    for k in (0, 7):
        torch.testing.assert_close(fit.project(new[k : k + 1]).low_rank[0], together[k])


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_the_unit_does_not_matter(unit):
    x, truth = planted_tucker((50, 30, 30), 2)
    result = trpca.decompose(unit * x[:40], 2).project(unit * x[40:])
    assert result.converged
    assert relative_error(result.low_rank.to_dense() / unit, truth[40:]) < 1e-4


@pytest.mark.parametrize("noise", [0, 0.01])
def test_slices_of_another_model_are_named(noise):
    x, truth = planted_tucker((50, 30, 30), 2, noise=noise)
    new = x[40:].clone()
    new[[2, 5]] = planted_tucker((2, 30, 30), 2, seed=9).x
    with pytest.warns(trpca.ConvergenceWarning, match="explain slices 2, 5 of mode 0"):
        result = trpca.decompose(x[:40], 2).project(new)
    assert not result.converged
    assert result.uncertainty > 0.1
    assert relative_error(result.low_rank[6:], truth[46:]) < 0.003


def test_a_slice_with_too_few_entries_is_named_and_an_empty_one_is_the_mean(fitted):
    fit, new, _ = fitted
    mask = torch.ones_like(new, dtype=torch.bool)
    mask[3:5], mask[3, 0, :2] = False, True
    with pytest.warns(trpca.ConvergenceWarning, match=r"unknowns \(2\) in slices 3, 4"):
        result = fit.project(new, mask=mask)
    assert not result.converged
    torch.testing.assert_close(result.low_rank[4], fit.low_rank.to_dense().mean(0))


def test_a_doubted_fit_leaves_its_projections_in_doubt():
    x, _ = planted_tucker((50, 30, 30), 3)
    fit = told(trpca.RTCUR(1), x[:40], converged=False)
    assert not fit.project(x[40:]).converged


def test_a_batch_is_projected_member_by_member():
    problems = [planted_tucker((30, 20, 20), rank, seed=rank) for rank in (1, 2)]
    x = torch.stack([p.x for p in problems])
    result = trpca.RobustTucker()(x[:, :24], batch_dims=1).project(x[:, 24:])
    assert result.converged.tolist() == [True, True]
    for found, p in zip(result.split(x[:, 24:])[0], problems):
        assert relative_error(found, p.low_rank[24:]) < 1e-4


def test_a_fit_to_a_loss_is_projected():
    x, _ = planted_tubal((20, 16, 4), 1, outlier_rate=0)
    fit = trpca.ISTHT(1).minimize(lambda z: (z - x[:16]).square().sum(), torch.zeros(16, 16, 4))
    assert relative_error(fit.project(x[16:]).low_rank, x[16:]) < 1e-3


def test_zeros_stay_zeros():
    result = trpca.decompose(torch.zeros(10, 8)).project(torch.zeros(3, 8))
    assert result.converged
    assert not result.low_rank.to_dense().any()


def test_the_gradient_is_that_of_a_projection_on_the_inliers(fitted):
    fit, new, truth = fitted
    new = new.double().requires_grad_()
    (fit.project(new).low_rank.to_dense() * truth).sum().backward()
    # Moving the data along the model moves L as far.
    assert float((new.grad * truth).sum() / truth.square().sum()) == pytest.approx(1, abs=0.05)
    assert new.grad[(new - truth).abs() > 0.2 * truth.std()].norm() < 0.01 * new.grad.norm()


def test_it_runs_inside_a_compiled_function(fitted):
    fit, new, truth = fitted
    separate = torch.compile(lambda x: fit.project(2 * x).low_rank.to_dense(), backend="eager")
    assert relative_error(separate(new / 2), truth) < 0.003


def test_a_projection_is_saved_whole(fitted, tmp_path):
    fit, new, _ = fitted
    trpca.save(result := fit.project(new), tmp_path / "later")
    loaded = trpca.load(tmp_path / "later")
    assert torch.equal(loaded.split(new)[1], result.split(new)[1])
    assert torch.equal(loaded.slice_scores(new), result.slice_scores(new))


@pytest.mark.parametrize(
    ("x", "mode", "message"),
    [
        (torch.ones(30, 30), 0, r"\(n, 30, 30\).*single slice"),
        (torch.ones(5, 30, 30), 1, r"\(40, n, 30\)"),
        (torch.ones(5, 30, 30), 3, "use 0 to 2"),
        (torch.ones(5, 30, 30), "time", "must be an integer"),
        (torch.full((5, 30, 30), torch.nan), 0, "contains NaN"),
    ],
)
def test_bad_input_is_explained(fitted, x, mode, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].project(x, mode=mode)


def test_the_tubes_cannot_be_extended():
    x, _ = planted_tubal((20, 20, 4), 1, outlier_rate=0)
    with pytest.raises(ValueError, match="use mode 0 or 1"):
        trpca.ISTHT(1)(x).project(x, mode=2)


def test_peaks_on_a_flat_baseline_are_not_rejected():
    p = problem(38)
    assert p.kind == "peaks"
    fit = trpca.decompose(p.x, p.rank, mask=p.mask)
    result = fit.project(p.x, mask=p.mask)
    assert relative_error(result.low_rank, p.truth) < 1e-4
