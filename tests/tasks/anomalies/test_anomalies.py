import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

from tests.real_data import DATA
from torch_trpca import anomaly_scores
from torch_trpca.datasets import demo_clip


def table(kind, rows=600, columns=30, seed=0):
    """Of rank 4. Its first twentieth lies off the subspace, far out within it, or neither."""
    rng, strange = np.random.default_rng(seed), np.arange(rows) < rows // 20
    axes = np.random.default_rng(1).standard_normal((4, columns))
    amounts, noise = rng.standard_normal((rows, 4)), 0.02 * rng.standard_normal((rows, columns))
    if kind == "off":
        noise[strange] *= 3
    if kind == "within":
        amounts[strange] *= 5 / np.linalg.norm(amounts[strange], axis=1, keepdims=True)
    return amounts @ axes + noise, strange


@pytest.mark.parametrize(
    ("names", "least"),
    [
        (("airport1", "sandiego", "hydice"), 0.965),
        (("cardio", "ionosphere", "wbc", "taxi_days"), 0.931),
    ],
)
def test_labelled_anomalies(real_data, names, least):
    found = []
    for data in (np.load(DATA / "anomalies" / f"{name}.npz") for name in names):
        scores = anomaly_scores(data["x"], tuple(range(data["labels"].ndim)))
        found.append(roc_auc_score(data["labels"].ravel(), scores.ravel()))
    assert np.mean(found) >= least


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("shape", [(600, 30), (6000, 12), (200, 400), (600, 520)], ids=str)
@pytest.mark.parametrize("kind", ["off", "within"])
def test_both_distances_count(kind, shape, missing, device, request):
    if (kind, shape[1], missing) == ("off", 12, 0.2):
        reason = "a known limit: the AUC is 0.92, since gaps leave few columns off the subspace"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    x, strange = table(kind, *shape)
    x[np.random.default_rng(2).random(shape) < missing] = np.nan
    assert roc_auc_score(strange, anomaly_scores(x, device=device).cpu()) > 0.95


@pytest.mark.parametrize("shape", [(2000, 30), (300, 600)], ids=str)
def test_usual_rows_have_the_same_scores_whether_or_not_they_were_learned_from(shape):
    x, new = (table(None, *shape, seed)[0] for seed in (0, 2))
    for scores in (anomaly_scores(x), anomaly_scores(new, reference=x)):
        assert scores.median().abs() < 0.5
        assert (scores > 3).float().mean() < 0.01


def test_with_a_reference_even_the_majority_can_be_strange():
    normal, (x, _) = table(None)[0], table(None, 40, seed=2)
    x[:30, 7] += 0.5
    x[35, :10] = np.nan
    scores = anomaly_scores(x, reference=normal)
    assert scores[:30].min() > 3 > scores[30:].max()
    assert_close(anomaly_scores(x[:1], reference=normal), scores[:1], rtol=0.01, atol=0)


def test_gross_errors_hide_no_faint_ones():
    x, strange = table("off")
    x[:3, 5] = 1e30, -1e9, 1e4
    assert roc_auc_score(strange, anomaly_scores(x.astype(np.float32))) > 0.99


def test_units_offsets_order_and_what_a_mask_hides_do_not_matter():
    x, _ = table("off")
    expected, order = anomaly_scores(x), np.random.default_rng(0).permutation(len(x))
    assert_close(
        anomaly_scores((x + 100) * 10.0 ** np.arange(-15, 15)), expected, rtol=0, atol=1e-4
    )
    assert_close(anomaly_scores(x[order].T, 1), expected[order])
    mask = np.random.default_rng(0).random(x.shape) > 0.1
    hidden = (anomaly_scores(np.where(mask, x, value), mask=mask) for value in (np.inf, 0))
    assert_close(*hidden)


def test_empty_rows_have_no_score_and_dead_columns_no_say():
    x, strange = table("off")
    x[:, 3], x[:, 4], x[100] = np.nan, 7, np.nan
    scores = anomaly_scores(x).numpy()
    assert np.flatnonzero(np.isnan(scores)).tolist() == [100]
    assert roc_auc_score(strange, np.nan_to_num(scores)) > 0.99
    assert anomaly_scores(np.ones((20, 3))).abs().max() < 1e-6


def scene(seed=0):
    """Two materials mix smoothly. One pixel has a mixture that is usual only at the other end."""
    rng, share = (
        np.random.default_rng(seed),
        np.linspace(0, 1, 60)[:, None, None] * np.ones((50, 1)),
    )
    share[5, 20] = 0.8
    first, second = np.random.default_rng(9).random((2, 24))
    return share * first + (1 - share) * second + 0.01 * rng.standard_normal((60, 50, 24))


def test_a_pixel_is_judged_by_its_surroundings():
    x = scene()
    x[:, :3] = np.nan
    scores = anomaly_scores(x, (0, 1))
    assert scores.nan_to_num().argmax() == 5 * 50 + 20
    assert scores.isnan().sum() == 60 * 3
    assert anomaly_scores(x.reshape(-1, 24))[5 * 50 + 20] < 3
    assert_close(anomaly_scores(x.transpose(2, 1, 0), (2, 1)), scores, equal_nan=True)


def test_the_inside_of_a_wide_object_still_shows_against_a_reference():
    x = scene(1)
    x[20:45, 10:35] += np.random.default_rng(3).random(24)
    assert anomaly_scores(x, (0, 1), reference=scene())[20:45, 10:35].min() > 3


def test_frames_with_a_visitor():
    frames = demo_clip(60, 36, 48).background.float()
    frames += 2 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(0))
    for k in range(30, 36):
        frames[k, 10:16, k : k + 4] = 255
    assert sorted(anomaly_scores(frames).topk(6).indices.tolist()) == list(range(30, 36))


def test_labels_come_back_and_are_checked():
    x, _ = table("off")
    frame = pd.DataFrame(x, pd.date_range("2024-01-01", periods=len(x)))
    scores = anomaly_scores(frame)
    pd.testing.assert_series_equal(scores, pd.Series(anomaly_scores(x).numpy(), frame.index))
    with pytest.raises(ValueError, match="different labels along columns"):
        anomaly_scores(frame, reference=frame.iloc[:, ::-1])
    cube = xr.DataArray(scene(), {"y": 2 * np.arange(60)}, ("y", "x", "band"))
    scores = anomaly_scores(cube, ("x", "y"))
    assert scores.dims == ("x", "y")
    assert scores.sel(y=10, x=20) == scores.max()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones((9, 9)), {"mode": (0, 1)}, "leave at least one"),
        (np.ones((9, 9, 9)), {"mode": (0, -3)}, "each once"),
        (np.ones((9, 9)), {"mode": "time"}, "must be an integer"),
        (np.ones((4, 9)), {}, "only 4 items"),
        (np.full((9, 9), np.nan), {}, "only 0 items"),
        (np.full((9, 9), np.inf), {}, "infinite"),
        (np.ones((9, 9)), {"reference": np.ones((9, 8))}, r"need \(n, 9\)"),
        (np.ones(9), {}, "fewer than two modes"),
    ],
)
def test_bad_input_is_explained(x, options, message):
    with pytest.raises(ValueError, match=message):
        anomaly_scores(x, **options)
