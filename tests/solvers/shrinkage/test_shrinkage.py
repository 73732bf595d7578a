"""ShrinkageTucker by itself. `test_common.py` has what it shares with the other solvers."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import torch_trpca as trpca
from tests import real_data as real
from tests.kernels.backends import needs_native
from tests.problems import decaying, random_mask, relative_error, rms
from torch_trpca import ConvergenceWarning, ShrinkageTucker
from torch_trpca.kernels._backends import using


def error(result, truth):
    return rms(np.asarray(result.low_rank) - truth)


@pytest.mark.parametrize("shape", [(60, 50, 40), (50, 2000), (120, 30, 30), (12,) * 4], ids=str)
def test_a_decaying_spectrum_is_recovered_and_its_error_estimated(shape):
    x, truth = decaying(shape)
    result = ShrinkageTucker()(x)
    assert result.converged
    assert error(result, truth) < 0.2  # the spikes alone leave 1.3
    assert 1 / 2 < result.uncertainty / error(result, truth) < 2
    assert (result.split(x)[1].numpy() != 0)[np.abs(x - truth) > 3].mean() > 0.97


def test_noise_is_measured_and_averaged_away():
    x, truth = decaying((100,) * 3)
    result = ShrinkageTucker()(x)
    assert result.noise_scale == pytest.approx(0.05, rel=0.15)
    assert error(result, truth) < 0.05 / 3


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)], ids=str)
def test_stripes_are_rejected_wherever_the_bands_are(order):
    rng = np.random.default_rng(0)
    truth = (rng.random((48, 40, 4)) @ rng.random((4, 120))).astype("f4")
    stripes = (rng.random((40, 120)) < 0.06) * rng.uniform(0.2, 0.5, (40, 120))
    x = truth + stripes + 0.02 * rng.standard_normal(truth.shape)
    assert error(ShrinkageTucker()(x.transpose(order)), truth.transpose(order)) < 0.01


@pytest.mark.parametrize("mode", range(3))
def test_slices_may_have_units_and_offsets(mode):
    x, truth = decaying((30, 32, 28))
    rng, along = np.random.default_rng(0), [-1 if k == mode else 1 for k in range(3)]
    unit = 10 ** rng.uniform(-3, 3, x.shape[mode]).reshape(along)
    offset = unit * rng.uniform(-300, 300, unit.shape)
    found = (np.asarray(ShrinkageTucker()(x * unit + offset).low_rank) - offset) / unit
    assert rms(found - truth) < 2 * error(ShrinkageTucker()(x), truth)


@pytest.mark.parametrize("shape", [(300, 12), (40, 40, 40)], ids=str)
def test_noise_alone_has_not_converged(shape):
    x = np.random.default_rng(0).standard_normal(shape) + np.arange(shape[-1])
    with pytest.warns(ConvergenceWarning, match="no better than each slice's typical value"):
        assert not ShrinkageTucker()(x).converged


def test_peaks_that_are_taken_for_outliers_are_recovered_or_reported(recwarn):
    place = np.linspace(0, 1, 16)
    peaks = [np.exp(-(((place - middle) / 0.09) ** 2)) for middle in (0.25, 0.7)]
    truth = sum(np.einsum("i,j,k,l->ijkl", *[peak] * 4) for peak in peaks)
    hit = np.random.default_rng(0).random(truth.shape) < 0.2
    result = ShrinkageTucker()(truth + 5 * truth.std() * hit)
    assert result.converged == (error(result, truth) < 0.05 * truth.std()) == (not recwarn)


def test_only_surviving_components_are_kept():
    x, truth = trpca.datasets.planted_tucker((150, 60, 60), 3, noise=0.05)
    result = ShrinkageTucker()(x)
    assert min(result.low_rank.rank) == 3
    assert relative_error(result.low_rank, truth) < 0.02


@pytest.mark.parametrize("shape", [(40, 36, 32), (400, 30), (500, 6, 5)], ids=str)
def test_a_result_is_saved_and_takes_new_slices(shape, tmp_path):
    x, truth = trpca.datasets.planted_tucker(shape, 2, outlier_rate=0.02, noise=0.01)
    x, truth = x + 100, truth.to_dense() + 100
    fitted = ShrinkageTucker()(x[:-8])
    trpca.save(fitted, tmp_path / "fit.safetensors")
    loaded = trpca.load(tmp_path / "fit.safetensors")
    assert all(map(torch.equal, loaded.split(x[:-8]), fitted.split(x[:-8])))
    assert (
        rms((loaded.project(x[-8:]).low_rank.to_dense() - truth[-8:]).numpy()) < 0.03 * truth.std()
    )


@pytest.mark.parametrize("offset", [0, 100])
def test_weak_components_do_not_take_in_a_new_rows_outliers(offset):
    x, truth = trpca.datasets.planted_tucker((400, 30), 2, outlier_rate=0.02, noise=0.01, seed=2)
    found = ShrinkageTucker()(x[:320] + offset).project(x[320:] + offset).low_rank.to_dense()
    errors = (found - offset - truth[320:]).square().mean(1).sqrt()
    assert errors.max() < 0.01 * truth.to_dense().std()  # the noise


def test_a_spoilt_slice_has_the_highest_score():
    x, _ = decaying((60, 50, 40))
    x[17] = np.random.default_rng(1).permutation(x[17].ravel()).reshape(50, 40) * 3
    assert ShrinkageTucker()(x).slice_scores(x).argmax() == 17


def test_a_fixed_number_of_steps_treats_members_apart():
    x = torch.stack(
        [torch.from_numpy(decaying((20, 18, 16), seed)[0]) * 10**seed for seed in (0, 3)]
    )
    solver, mask = ShrinkageTucker(tol=None, max_iter=16), random_mask(x.shape[1:], 0.1)
    together = solver(x, mask=mask, batch_dims=1).low_rank.to_dense()
    for member, found in zip(x, together):
        assert relative_error(found, solver(member, mask=mask).low_rank) < 1e-2


@needs_native
def test_seeds_and_back_ends_agree():
    x, _ = decaying((60, 50, 40))
    first = ShrinkageTucker()(x)
    with using("torch"):
        others = ShrinkageTucker()(x), ShrinkageTucker(seed=1)(x)
    for other in others:
        distance, shared = real.agreement(x, first, other)
        assert distance < 2
        assert shared > 0.8


def smooth_field(shape, widths):
    truth = gaussian_filter(np.random.default_rng(0).normal(size=shape), widths)
    return (truth / truth.std()).astype("f4")


@pytest.mark.parametrize(
    ("shape", "widths", "modes"),
    [
        ((2000, 6), (8, 0), (0,)),
        ((6, 2000), (0, 8), (1,)),
        ((90, 120), (5, 5), (0, 1)),
        ((400, 40), (0, 4), (1,)),
        ((30, 40, 36), (0, 4, 4), (1, 2)),
        ((700, 20, 3), (6, 3, 0), (0, 1)),
    ],
    ids=str,
)
def test_ordered_modes_are_found_and_average_the_noise_away(shape, widths, modes):
    truth, rng = smooth_field(shape, widths), np.random.default_rng(1)
    x = truth + 0.3 * rng.normal(size=shape) + 8 * (rng.random(shape) < 0.03)
    mask = rng.random(shape) < 0.8
    mask.swapaxes(0, modes[0])[10] = False
    found, named = (ShrinkageTucker(smooth=smooth)(x, mask=mask) for smooth in (True, modes))
    assert torch.equal(found.low_rank.to_dense(), named.low_rank.to_dense())
    assert found.converged
    assert error(found, truth) < 0.7 * 0.3


@pytest.mark.parametrize(("shape", "modes"), [((200, 5), (0,)), ((16, 18, 20), (0, 2))], ids=str)
def test_smooth_fixed_steps_are_batched_compiled_and_differentiated(shape, modes):
    widths = [3 * (mode in modes) for mode in range(len(shape))]
    truth = torch.from_numpy(smooth_field((2, *shape), (0, *widths))).double()
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    x, solver = (
        (truth + 0.3 * noise).requires_grad_(),
        ShrinkageTucker(smooth=modes, tol=None, max_iter=16, gradient="exact"),
    )

    def fitted(x):
        return solver(x, batch_dims=1).low_rank.to_dense()

    found = fitted(x)
    assert rms((found - truth).detach().numpy()) < 0.7 * 0.3
    torch.testing.assert_close(torch.compile(fitted, fullgraph=True, backend="aot_eager")(x), found)
    (gradient,) = torch.autograd.grad((found * truth).sum(), x)
    with torch.no_grad():
        change = (fitted(x + 1e-7 * noise) - fitted(x - 1e-7 * noise)) / 2e-7
    assert float((gradient * noise).sum()) == pytest.approx(float((change * truth).sum()), rel=1e-3)


@pytest.mark.parametrize("smooth", [0, "time", (-1,), True])
def test_smooth_is_checked(smooth):
    with pytest.raises((TypeError, ValueError), match="smooth"):
        ShrinkageTucker(smooth=smooth, tol=None)
