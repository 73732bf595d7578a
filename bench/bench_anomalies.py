"""`anomaly_scores` on labelled data, beside two standard detectors."""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

import torch_trpca as trpca
from bench.timing import medians
from tests.real_data import DATA

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.filterwarnings("ignore")]

SCENES, TABLES = ("airport1", "sandiego", "hydice"), ("cardio", "ionosphere", "wbc", "taxi_days")


def _mahalanobis(x):
    centred = x.reshape(-1, x.shape[-1]) - x.mean(tuple(range(x.ndim - 1)), np.float64)
    return (centred @ np.linalg.pinv(np.cov(centred.T), hermitian=True) * centred).sum(1)


def _forest(x):
    rows = x.reshape(-1, x.shape[-1])
    return -IsolationForest(random_state=0).fit(rows).score_samples(rows)


def _ours(x):
    return np.asarray(trpca.anomaly_scores(x, tuple(range(x.ndim - 1))))


def _auc(labels, scores):
    return roc_auc_score(labels.ravel(), scores.ravel())


@pytest.mark.parametrize("name", SCENES + TABLES)
def test_labelled_anomalies(figure, name):
    """Ours and its time; then the AUC and the ratio of Mahalanobis and of the forest."""
    data, detectors = np.load(DATA / "anomalies" / f"{name}.npz"), (_ours, _mahalanobis, _forest)
    x, labels = data["x"].astype(np.float32), data["labels"]
    ours, *peers = [_auc(labels, f(x)) for f in detectors]
    taken, *times = medians(*(lambda f=f: f(x) for f in detectors), rounds=3)
    cells = [f"{auc:.3f}, {own / taken:.3g}×" for auc, own in zip(peers, times)]
    figure(f"| {name} | {ours:.3f} | {taken:.2g} s | {' | '.join(cells)} |")


@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_strangers_from_other_classes(figure, name):
    """Each class in turn is normal, and gets a twentieth as many rows of the others, five times."""
    (x, classes), rng = getattr(datasets, f"load_{name}")(return_X_y=True), np.random.default_rng(0)
    found = []
    for normal in np.unique(classes).repeat(5):
        own, others = (np.flatnonzero((classes == normal) == same) for same in (True, False))
        rows = np.append(own, rng.choice(others, len(own) // 20, replace=False))
        labels = classes[rows] != normal
        found.append([_auc(labels, f(x[rows])) for f in (_ours, _mahalanobis, _forest)])
    figure("| {} | {:.3f} | | {:.3f} | {:.3f} |".format(name, *np.mean(found, 0)))
