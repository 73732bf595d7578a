import os
import subprocess
import sys

import numpy as np
import pandas
import pytest
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from tests.problems import rms, sensor_table
from torch_trpca.sklearn import RobustImputer, RobustPCA

# SciPy reads its variable at import, and without it scikit-learn would skip a check.
CHECKS = """
from sklearn.utils import estimator_checks as checks
from torch_trpca.sklearn import RobustImputer, RobustPCA

for kind in (RobustImputer, RobustPCA):
    outcomes = checks.check_estimator(kind())
    assert {outcome["status"] for outcome in outcomes} == {"passed"}
    checks.check_set_output_transform_pandas(kind.__name__, kind())
    checks.check_transformer_get_feature_names_out_pandas(kind.__name__, kind())
    checks.check_dataframe_column_names_consistency(kind.__name__, kind())
"""


def test_it_passes_every_check_of_scikit_learn():
    variables = os.environ | {"SCIPY_ARRAY_API": "1"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", CHECKS], check=True, env=variables)


def test_it_finds_the_components_of_the_clean_data_and_keeps_the_labels():
    table, truth = sensor_table(400)
    robust = RobustPCA().set_output(transform="pandas").fit(table[:300])
    clean = PCA(3).fit(truth[:300])
    np.testing.assert_allclose(robust.components_, clean.components_, atol=1e-4)
    np.testing.assert_allclose(robust.explained_variance_, clean.explained_variance_, 1e-4)
    found = robust.transform(table[300:])
    pandas.testing.assert_index_equal(found.index, table.index[300:])
    assert list(found) == ["robustpca0", "robustpca1", "robustpca2"]
    np.testing.assert_allclose(robust.inverse_transform(found), truth[300:], atol=1e-3)
    np.testing.assert_allclose(robust.transform(table[:1] * np.nan), 0, atol=1e-6)


def test_on_clean_data_of_no_low_rank_it_is_near_plain_pca():
    x = load_iris().data
    robust, plain = RobustPCA(2).fit(x), PCA(2).fit(x)
    assert np.abs(np.sum(robust.components_ * plain.components_, 1)).min() > 0.99
    np.testing.assert_allclose(robust.explained_variance_, plain.explained_variance_, 0.1)


def test_a_grid_search_over_a_pipeline_finds_the_number_of_causes():
    table, truth = sensor_table(240, 40, noise=0.02)
    target = truth @ np.random.default_rng(0).normal(size=40)
    pipeline = make_pipeline(RobustPCA(rank=4), LinearRegression())
    search = GridSearchCV(pipeline, {"robustpca__n_components": [1, 3]}, cv=2).fit(table, target)
    assert search.best_params_ == {"robustpca__n_components": 3}
    assert search.best_score_ > 0.99
    alone = GridSearchCV(RobustPCA(rank=4), {"n_components": [2, 3, 20]}, cv=2).fit(table)
    assert alone.best_params_ == {"n_components": 3}


def test_abnormal_samples_score_lowest():
    table, _ = sensor_table(300, noise=0.05, spikes=0)
    robust, new = RobustPCA().fit(table[:200]), table[200:].copy()
    new.iloc[10, :3] += 4
    new.iloc[60] = new.iloc[60].to_numpy()[::-1]
    assert robust.n_components_ == 3
    assert set(robust.score_samples(new).argsort()[:2]) == {10, 60}


@pytest.mark.parametrize("count", [0, 25, 0.9, "mle"])
def test_an_impossible_number_of_components_is_explained(count):
    with pytest.raises(ValueError, match="from 1 to 24"):
        RobustPCA(count).fit(sensor_table(30)[0])


@pytest.mark.parametrize("shape", [(400, 12), (60, 100)], ids=str)
def test_the_imputer_fills_new_rows_in_spite_of_their_outliers(shape):
    table, truth = (part.to_numpy() for part in sensor_table(*shape, noise=0.05, spikes=0.02))
    new = np.arange(len(table)) % 4 == 0
    kept = RobustImputer().fit(table[~new]).transform(table[new])
    gaps = np.isnan(table[new])
    assert np.array_equal(kept[~gaps], table[new][~gaps])
    assert rms((kept - truth[new])[gaps]) < 2 * 0.05
    replaced = RobustImputer(outliers="replace").fit(table[~new]).transform(table[new])
    assert rms(replaced - truth[new]) < 2 * 0.05


def test_the_imputer_fills_an_empty_feature_with_zero_and_an_empty_sample_with_the_usual():
    table = sensor_table(200, 6, noise=0.05, spikes=0)[0].assign(s2=np.nan)
    with pytest.warns(UserWarning, match="filled with 0: s2"):
        imputer = RobustImputer().fit(table)
    found = imputer.transform(table[:1] * np.nan)[0]
    np.testing.assert_allclose(found, table.mean().fillna(0), atol=0.5)
