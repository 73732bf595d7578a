from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import real_data as real
from tests.problems import ill_conditioned, in_blocks, one_sided, random_mask, relative_error
from tests.verdicts import told
from torch_trpca import ConvergenceWarning, RobustTucker, TuckerTensor, decompose
from torch_trpca.datasets import planted_tucker

HARD = {
    "70%": partial(planted_tucker, outlier_rate=0.7),
    "huge": partial(planted_tucker, outlier_rate=0.3, outlier_scale=1e3),
    "half-astronomical": partial(planted_tucker, outlier_rate=0.5, outlier_scale=1e20),
    "ill-conditioned": ill_conditioned,
    "one-sided": one_sided,
    "blocks": in_blocks,
}


def assert_recovers(result, truth):
    assert relative_error(result.low_rank, truth) < 1e-4
    assert result.converged


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize(("rank", "given"), [(3, 3), (5, 5), (4, None)])
def test_hard_problems(kind, rank, given):
    x, truth = HARD[kind]((120,) * 3, rank)
    result = decompose(x, given)
    assert result.low_rank.rank == truth.rank
    assert_recovers(result, truth)


@pytest.mark.parametrize("rank", [3, None])
def test_ninety_percent_missing(rank):
    x, truth = planted_tucker((120,) * 3, 3)
    assert_recovers(decompose(x, rank, mask=random_mask(x.shape, 0.9)), truth)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((300, 200), (4, 4)),
        ((100, 80, 60), (2, 3, 6)),
        ((24,) * 4, (2, 3, 4, 2)),
        ((60,) * 3, (12, 10, 11)),
    ],
    ids=str,
)
def test_the_rank_is_estimated(shape, rank, noise):
    x, truth = planted_tucker(shape, rank, noise=noise, seed=1)
    result = decompose(x)
    assert result.low_rank.rank == rank
    assert relative_error(result.low_rank, truth) < max(1e-4, noise / 2)


def test_members_of_a_batch_get_their_own_rank():
    problems = [planted_tucker((30,) * 3, rank) for rank in ((1, 2, 2), (3, 3, 1))]
    result = RobustTucker()(torch.stack([p.x for p in problems]), batch_dims=1)
    assert result.low_rank.rank == (3, 3, 2)
    for member, problem in enumerate(problems):
        assert relative_error(result.low_rank[member], problem.low_rank) < 1e-4


def test_a_rank_that_is_too_high_does_no_harm():
    x, truth = planted_tucker((60,) * 3, 3)
    assert_recovers(decompose(x, 5), truth)


def test_noise_is_averaged_away_measured_and_left_out_of_the_sparse_part():
    x, truth = planted_tucker((200,) * 3, 3, outlier_rate=0.2)
    clean = x == truth.to_dense()
    deviation = 0.05 * float(truth.to_dense().std())
    x += deviation * torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    result = decompose(x, 3)
    assert result.converged
    assert relative_error(result.low_rank, truth) < 3e-3
    assert result.noise_scale == pytest.approx(deviation, rel=0.1)
    sparse = result.split(x)[1]
    assert sparse[clean].ne(0).float().mean() < 0.01
    assert sparse[~clean].ne(0).float().mean() > 0.6


def test_a_noisier_slice_does_not_land_in_the_sparse_part():
    x, _ = planted_tucker((60,) * 3, 2, outlier_rate=0, noise=0.01)
    x[5] += 0.05 * x.std() * torch.randn(60, 60, generator=torch.Generator().manual_seed(1))
    assert decompose(x, 2).split(x)[1][5].ne(0).float().mean() < 0.1


def test_short_slices_are_rescued():
    x, truth = planted_tucker((5000, 4, 3), 2, outlier_rate=0.1)
    assert_recovers(decompose(x, 2), truth)


@pytest.mark.parametrize("rank", [1, None])
def test_outliers_on_a_zero_background(rank):
    x = (~random_mask((30, 30, 30), 0.02)).float()
    assert_close(decompose(x, rank).split(x)[1], x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rank", [3, None])
def test_data_that_is_mostly_exact_zeros(rank):
    rng = torch.Generator().manual_seed(0)
    factors = [
        torch.rand(60, 3, generator=rng) * (torch.rand(60, 3, generator=rng) < 0.4) for _ in "ijk"
    ]
    truth = TuckerTensor(torch.rand(3, 3, 3, generator=rng), factors)
    x = truth.to_dense()
    x += 0.1 * torch.randn(x.shape, generator=rng) * (torch.rand(x.shape, generator=rng) < 0.1)
    assert_recovers(decompose(x, rank), truth)


@pytest.mark.parametrize("shape", [(4, 4, 4), (10, 10), (30, 20, 10)])
@pytest.mark.parametrize("rank", [1, None])
def test_ones_with_a_single_two(shape, rank):
    spike = torch.zeros(shape)
    spike[(1,) * len(shape)] = 1
    low_rank, sparse = decompose(1 + spike, rank).split(1 + spike)
    assert_close(low_rank, torch.ones(shape), atol=1e-4, rtol=0)
    assert_close(sparse, spike, atol=1e-4, rtol=0)
    assert sparse.count_nonzero() == 1


def test_a_rank_that_leaves_nothing_to_separate_warns():
    with pytest.warns(UserWarning, match="leaves nothing to separate"):
        decompose(planted_tucker((6, 6, 6), 2).x, 6)


MASK_FORMS = {
    "numpy": lambda x, mask: (x.numpy(), mask.numpy()),
    "uint8": lambda x, mask: (x, mask.to(torch.uint8)),
    "float": lambda x, mask: (x, mask.numpy().astype(float)),
    "masked-array": lambda x, mask: (np.ma.masked_invalid(x.numpy()), None),
}


@pytest.mark.parametrize("form", MASK_FORMS)
def test_masks_as_people_bring_them(form):
    x, truth = planted_tucker((40, 36, 32), 2)
    mask = random_mask(x.shape, 0.5)
    x, given = MASK_FORMS[form](x.masked_fill(~mask, torch.nan), mask)
    result = decompose(x, 2, mask=given)
    assert_recovers(result, truth)
    assert not result.split(x)[1][~mask].any()


@pytest.mark.parametrize("shape", [(36, 32), (40, 1, 32), (40, 36, 1)])
def test_masks_broadcast(shape):
    x, truth = planted_tucker((40, 36, 32), 2)
    mask = random_mask(shape, 0.4)
    assert_recovers(decompose(x.masked_fill(~mask, torch.nan), 2, mask=mask), truth)


@pytest.mark.parametrize("rank", [2, None])
def test_a_wholly_missing_slice_is_named_and_spoils_nothing_else(rank):
    x, truth = planted_tucker((40, 36, 32), 2)
    x[:, 7] = torch.nan
    with pytest.warns(ConvergenceWarning, match="slice 7 of mode 1"):
        result = decompose(x, rank, mask=~x.isnan())
    rest = [j for j in range(36) if j != 7]
    assert not result.converged
    assert relative_error(result.low_rank[:, rest], truth[:, rest]) < 1e-4
    assert result.low_rank[:, 7].abs().max() < 1e-4


def test_a_scarcely_observed_slice_is_sought_out_or_reported():
    x, truth = planted_tucker((100,) * 3, 3, outlier_rate=0)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[4] = random_mask((100, 100), 0.997)
    assert_recovers(decompose(x, 3, mask=mask), truth)
    mask[4] = False
    mask[4, 0, :2] = True
    with pytest.warns(ConvergenceWarning, match="too few"):
        decompose(x, 3, mask=mask)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(3, 4), "does not broadcast"),
        (torch.full((4, 4), 255), "only true/false or 1/0"),
        (torch.zeros(4, 4), "false everywhere"),
    ],
)
def test_bad_masks_are_explained(mask, message):
    with pytest.raises(ValueError, match=message):
        decompose(torch.ones(4, 4), 1, mask=mask)


@pytest.mark.parametrize("rate", [0.7, 0.8, 0.9, 0.97])
@pytest.mark.parametrize("shape", [(30, 30, 30), (120, 100)])
def test_a_wrong_result_never_says_converged(shape, rate):
    x, truth = planted_tucker(shape, 3, outlier_rate=rate)
    result = told(decompose, x, 3)
    assert relative_error(result.low_rank, truth) < 1e-2 or not result.converged


def test_progress_is_shown_on_request(capsys):
    x, _ = planted_tucker((20,) * 3, 2)
    decompose(x, 2)
    assert capsys.readouterr().err == ""
    result = decompose(x, 2, progress=True)
    assert f"{result.iterations} steps" in capsys.readouterr().err


@pytest.mark.usefixtures("real_data")
def test_real_counts():
    x, mask, clean = real.hangzhou_metro()
    assert real.error_on_known(decompose(x, mask=mask).low_rank.to_dense(), clean) < 0.13


@pytest.mark.usefixtures("real_data")
def test_impulses_in_a_real_cube():
    """Some of its bands jump by hundreds of counts in a few pixels. Those are outliers, too."""
    x, _, clean = real.indian_pines()
    low_rank, sparse = map(np.asarray, decompose(x).split(x))
    jumps = (sparse != 0) & (x == clean)
    assert jumps.mean() < 0.05
    assert real.error_on_known(low_rank, clean * ~jumps) < 0.02


@pytest.mark.parametrize("rank", [1, (2, 3, 4), 5])
def test_an_exact_low_rank_in_a_large_tensor_takes_one_fit(rank):
    x, truth = planted_tucker((110, 100, 120), rank)
    result = decompose(x)
    assert result.low_rank.rank == truth.rank
    assert relative_error(result.low_rank, truth) < 1e-4
    assert result.converged
    assert result.iterations <= decompose(x, 5).iterations


@pytest.mark.parametrize("seed", range(3))
def test_spare_components_do_not_keep_a_small_block_of_outliers(seed):
    x, truth = planted_tucker((120,) * 3, 3, outlier_rate=0.05, seed=seed)
    x[44:54, 39:49, 33:43] += 3 * truth.to_dense().std()
    result = decompose(x)
    assert result.low_rank.rank == (3, 3, 3)
    assert relative_error(result.low_rank, truth) < 1e-4


def test_the_trial_rank_can_be_stopped_and_names_a_nan():
    x, truth = planted_tucker((270, 260, 250), 3)

    def stop(progress):
        if progress.iteration == 4:
            raise StopIteration

    result = RobustTucker()(x, callback=stop)
    assert not result.converged
    assert relative_error(result.low_rank, truth) < 0.05
    x[3] = torch.nan
    with pytest.raises(ValueError, match="x contains NaN"):
        decompose(x)
