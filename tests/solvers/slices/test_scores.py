import numpy as np
import pandas
import pytest
import torch

import torch_trpca as trpca
from tests import real_data as real
from tests.problems import sensor_table
from tests.verdicts import told
from torch_trpca.datasets import planted_ring, planted_tubal, planted_tucker


def worst(scores, count):
    return set(np.argsort(-np.asarray(scores))[:count].tolist())


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize(
    ("planted", "solver"),
    [
        (planted_tucker, trpca.RobustTucker(2)),
        (planted_ring, trpca.AWRTRD(2)),
        (planted_tubal, trpca.TNN()),
    ],
)
def test_slices_with_more_outliers_come_first(planted, solver, mode, device):
    x, _ = planted((40, 36, 12), 2, outlier_rate=0.02, noise=0.01)
    spoilt = x.movedim(mode, 0)[3:8:4]
    spoilt += 2 * x.std() * torch.randn(spoilt.shape) * (torch.rand(spoilt.shape) < 0.15)
    scores = solver(x := x.to(device)).slice_scores(x, mode)
    assert scores.shape == (x.shape[mode],)
    assert worst(scores.cpu(), 2) == {3, 7}


def test_a_slice_with_only_noise_scores_about_1_and_noisier_ones_in_proportion():
    x, truth = planted_tucker((40, 40, 40), 2, outlier_rate=0, noise=0.01)
    faint = int(truth.to_dense().square().sum((1, 2)).argsort()[10])
    x[faint] += 9 * (x[faint] - truth[faint])
    scores = told(trpca.decompose, x, 2, converged=False).slice_scores(x)
    assert float(scores.median()) == pytest.approx(1, abs=0.1)
    assert float(scores[faint]) == pytest.approx(10, rel=0.15)


def test_a_fault_that_the_model_took_in_still_counts():
    x, _ = planted_tucker((40, 30, 30), 2, outlier_rate=0, noise=0.01)
    x[[4, 9, 20]] += x.std() * torch.outer(torch.randn(30), torch.randn(30))
    result = trpca.decompose(x, 3)
    assert (result.split(x)[1][4] != 0).float().mean() < 0.01
    assert worst(result.slice_scores(x), 3) == {4, 9, 20}


def test_a_sensor_with_a_larger_unit_is_not_a_bad_one():
    table, _ = sensor_table(400, noise=0.05, spikes=0)
    table["s3"] *= 1000
    table["s8"] += np.random.default_rng(0).normal(size=400)
    with pytest.warns(trpca.ConvergenceWarning, match="some slices do not follow"):
        scores = trpca.decompose(table, 4).slice_scores(table, 1)
    pandas.testing.assert_index_equal(scores.index, table.columns)
    assert scores.idxmax() == "s8"
    assert scores["s3"] < 2


def test_a_few_new_slices_are_judged_by_the_model_and_not_by_each_other():
    table, _ = sensor_table(305, noise=0.05, spikes=0)
    new = table[300:].copy()
    new.iloc[2, :4] += 3
    scores = trpca.decompose(table[:300]).project(new).slice_scores(new)
    assert scores.idxmax() == new.index[2]
    assert scores.drop(new.index[2]).max() < 2


def test_a_batch_has_scores_for_each_member():
    x = torch.stack([planted_tucker((20, 20, 20), 1, outlier_rate=0, noise=0.01).x] * 2)
    x[0, :5, 3] += 1
    x[1, :5, 11] += 1
    scores = trpca.RobustTucker(1)(x, batch_dims=1).slice_scores(x, 1)
    assert scores.argmax(1).tolist() == [3, 11]


@pytest.mark.parametrize("seed", [0, 201])  # which spoil a bright sample and a faint one
@pytest.mark.parametrize("fault", ["spikes", "a foreign peak", "dead half way", "an offset"])
def test_spoilt_fluorescence_samples_are_in_the_top_fifth(real_data, fault, seed):
    x, spoilt = real.kinetic(fault, seed)
    x = np.ma.masked_invalid(x)
    assert set(spoilt) <= worst(trpca.decompose(x).slice_scores(x), len(x) // 5)


@pytest.mark.parametrize(("blank", "seed"), [("triangle", 0), ("triangle", 4), ("band", 0)])
def test_a_region_of_exact_zeros_leaves_good_slices_at_about_one(blank, seed):
    rng, emission, excitation = (
        np.random.default_rng(seed),
        np.linspace(0, 1, 60),
        np.linspace(0, 1, 30),
    )
    bands = [
        np.exp(-(((at[:, None] - [0.3, 0.5, 0.7]) / 0.15) ** 2)) for at in (emission, excitation)
    ]
    x = np.einsum("ir,jr,kr->ijk", rng.gamma(2, 1, (40, 3)), *bands) + rng.normal(
        0, 0.01, (40, 60, 30)
    )
    x[5] += rng.normal(0, 0.1, x.shape[1:])
    x *= emission[:, None] > (excitation + 0.05 if blank == "triangle" else 0.6)
    scores = trpca.decompose(x).slice_scores(x).numpy()
    assert 0.5 < np.median(scores) < 2
    assert scores.argmax() == 5
