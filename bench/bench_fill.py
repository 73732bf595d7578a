"""`fill` beside interpolation and scikit-learn, how well its intervals cover, and how it scales."""

import functools
import time

import numpy as np
import pandas
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from bench.memory import in_fresh_process, peak_during
from tests import real_data as real
from torch_trpca import fill

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.filterwarnings("ignore")]

SEED = 41  # the defaults were developed on other gaps


def interpolated(x):
    """Along the longest axis."""
    series = np.moveaxis(x, np.argmax(x.shape), 0)
    found = pandas.DataFrame(series.reshape(len(series), -1)).interpolate(limit_direction="both")
    found = found.fillna(np.nanmean(x)).to_numpy().reshape(series.shape)
    return np.moveaxis(found, 0, np.argmax(x.shape))


def imputed(x, lags=()):
    mean, unit = np.nanmean(x, 0), np.nanstd(x, 0) + 1e-12
    table = pandas.DataFrame((x - mean) / unit)
    wide = np.hstack([table.shift(lag) for lag in (0, *lags)])
    return IterativeImputer().fit_transform(wide)[:, : x.shape[1]] * unit + mean


def _with_outages(truth, length):
    rng, hidden = np.random.default_rng(SEED), np.zeros(truth.shape, bool)
    for row, column in rng.integers(0, truth.shape, (truth.size // (8 * length), 2)):
        hidden[row : row + length, column] = True
    hidden &= ~np.isnan(truth)
    return real.Gappy(np.where(hidden, np.nan, truth), truth, [hidden], np.nanstd(truth, 0))


def _scattered(truth, share):
    hidden = (np.random.default_rng(SEED).random(truth.shape) < share) & ~np.isnan(truth)
    return real.Gappy(np.where(hidden, np.nan, truth), truth, [hidden], np.nanstd(truth))


def _x(name):
    return np.load(real.DATA / f"{name}.npz")["x"].astype(float)


def _table(name, dirty):
    table = _x(name) if "/" in name else getattr(datasets, f"load_{name}")().data
    return real.shuffled_table(table, dirty, SEED)


SERIES = {
    **{name: functools.partial(real.gappy, name) for name in ("air_quality", "aqi36")},
    "taxi rides, outages": lambda: _with_outages(_x("anomalies/taxi_days").reshape(-1, 1), 24),
}
TABLES = {
    f"{name}{', gross errors' * dirty}": functools.partial(_table, name, dirty)
    for name in ("wine", "breast_cancer", "diabetes", "anomalies/wbc")
    for dirty in (False, True)
}
FIELDS = {name: functools.partial(real.gappy, name) for name in ("highd", "ngsim", "alboran")}
FIELDS["amino, 90% missing"] = lambda: _scattered(_x("cubes/amino"), 0.9)
FIELDS["hydice, 80% missing"] = lambda: _scattered(_x("anomalies/hydice")[..., ::4], 0.8)


def _timed(function, x):
    start = time.perf_counter()
    return function(x), time.perf_counter() - start


def _listed(figures, form=".3g"):
    return ", ".join(format(figure, form) for figure in figures)


@pytest.mark.parametrize("name", SERIES | TABLES | FIELDS)
def test_beside_peers(figure, name):
    case = (SERIES | TABLES | FIELDS)[name]()
    fill(case.x[:50])  # loads the code
    found, seconds = _timed(fill, case.x)
    errors, deviations = (
        part / case.unit for part in (np.abs(found.values - case.truth), found.standard_error)
    )
    covered = [(errors < 1.645 * deviations)[kind].mean() for kind in case.kinds]
    gaps = np.any(case.kinds, 0)
    quarters = np.array_split(errors[gaps][deviations[gaps].argsort()] ** 2, 4)
    line = f"| {name} | {_listed(case.errors(found.values))} | {seconds:.2g} s | "
    line += f"{_listed(covered, '.0%')} | {(quarters[3].mean() / quarters[0].mean()) ** 0.5:.1f} |"
    peers = {} if name in TABLES else {"interpolation": interpolated}
    peers |= {} if name in FIELDS else {"imputer": imputed}
    peers |= {"with lags": functools.partial(imputed, lags=(-1, 1))} if name in SERIES else {}
    for title, peer in peers.items():
        theirs, their_seconds = _timed(peer, case.x)
        line += f" {title} {_listed(case.errors(theirs))} in {their_seconds / seconds:.2g}×;"
    figure(line)


def _cost(rows):
    rng = np.random.default_rng(SEED)
    x = gaussian_filter1d(rng.normal(size=(rows, 4)), 5, 0) @ rng.normal(size=(4, 12))
    x = np.exp(x + 0.03 * rng.normal(size=x.shape)).astype("f4")
    x[rng.random(x.shape) < 0.1] = np.nan
    fill(x[:500])
    return peak_during(lambda: _timed(fill, x)[1])


def test_ten_times_the_rows(figure):
    costs = {rows: in_fresh_process(_cost, rows) for rows in (10**4, 10**5, 10**6)}
    for rows in list(costs)[1:]:
        (seconds, memory), (before, less) = costs[rows], costs[rows // 10]
        figure(
            f"{rows} rows of 12: {seconds:.1f} s and {memory / 1e6:.0f} MB, which is "
            f"{seconds / before:.1f}× and {memory / less:.1f}× those of a tenth"
        )
