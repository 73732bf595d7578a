import io

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torch_trpca as trpca
from tests.layers import LAYERS
from tests.problems import labelled_cube, planted_cp, sensor_table
from torch_trpca.datasets import planted_tucker
from torch_trpca.kernels import unfold

pytestmark = pytest.mark.usefixtures("figures")


def panels(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return {axes.get_title().removesuffix(" (gaps in grey)"): axes for axes in figure.get_axes()}


def picture(axes):
    return axes.images[0].get_array().filled(np.nan)


def test_a_table_is_drawn_with_its_dates_and_names():
    table, truth = sensor_table(200, 40)
    result = trpca.decompose(table)
    found = panels(result.plot(table))
    np.testing.assert_array_equal(picture(found["Input"]), table)
    np.testing.assert_allclose(picture(found["Low rank"]), truth, atol=1e-3)
    np.testing.assert_allclose(picture(found["Sparse"]), table - truth, atol=1e-3)
    assert (found["Input"].get_ylabel(), found["Input"].get_xlabel()) == ("time", "sensor")
    assert found["Input"].get_yticklabels()[0].get_text() == "2026-03-01 00:00"
    assert found["Sparse"].get_xticklabels()[-1].get_text() == "s39"
    steps = found["History"].lines[0].get_ydata()
    assert np.isfinite(steps).mean() > 0.9
    np.testing.assert_array_equal(np.where(np.isnan(steps), result.history, steps), result.history)


def test_the_spectra_are_those_of_the_unfoldings():
    cube, truth = labelled_cube((30, 20, 10))
    figure = trpca.decompose(cube).plot(cube, modes=("station", 0))
    found = panels(figure)
    for mode, name in enumerate(cube.dims):
        values = torch.linalg.svdvals(unfold(torch.from_numpy(truth.values), mode))[:3]
        np.testing.assert_allclose(found[f"Spectrum of {name}"].lines[1].get_ydata(), values, 1e-3)
    np.testing.assert_allclose(picture(found["Low rank"]), truth[:, 10].T, atol=1e-2)
    assert figure.get_suptitle() == "Rank (3, 3, 3), converged, lat at 3.1579"


@pytest.mark.parametrize("name", ["RTCUR-FF", "AWRTRD", "ISTHT"])
def test_each_model_of_a_batch_is_drawn(name, device):
    x, options, truth = LAYERS[name].problem((24, 22, 20))
    x = torch.stack([x, -x]).to(device).requires_grad_()
    figure = LAYERS[name].solver(2)(x, batch_dims=1, **options).plot(x)
    np.testing.assert_allclose(picture(panels(figure)["Low rank"]), truth[..., 10], atol=1e-2)


def test_a_failure_and_a_blank_are_drawn_too():
    x, _ = planted_tucker((30, 30, 30), 3)
    with pytest.warns(trpca.ConvergenceWarning):
        assert "NOT converged" in trpca.RTCUR(1)(x).plot(x).get_suptitle()
    assert not picture(panels(trpca.decompose(0 * x).plot(0 * x))["Sparse"]).any()


def test_a_long_axis_is_thinned():
    x, truth = planted_tucker((3000, 40), 1, outlier_rate=0.05)
    found = panels(trpca.decompose(x, 1).plot(x))
    np.testing.assert_allclose(picture(found["Low rank"]), truth[::3], atol=1e-3)
    assert found["Input"].get_yticklabels()[-1].get_text() == "2997"


@pytest.mark.parametrize("modes", [0, (0,), (1, -2), (0, 1, 2)])
def test_two_modes_are_needed(modes):
    x, _ = planted_tucker((20, 20, 20), 1)
    with pytest.raises(ValueError, match="two different modes"):
        trpca.decompose(x, 1).plot(x, modes=modes)
    assert pyplot.get_fignums() == []


def test_a_narrow_table_is_drawn_as_series_each_on_its_own_scale():
    table, truth = (part * 10.0 ** np.arange(12) for part in sensor_table(200, 12, spikes=0.01))
    result = trpca.ShrinkageTucker(smooth=True)(table)
    figure, low_rank = result.plot(table), result.split(table)[0]
    assert "History" in panels(figure)
    for name in table:
        (panel,) = (axes for axes in figure.get_axes() if axes.get_title("left") == name)
        (line,) = (line for line in panel.lines if line.get_label() == "low rank")
        np.testing.assert_allclose(line.get_ydata()[::2], low_rank[name])
        assert np.ptp(panel.get_ylim()) < 2 * np.ptp(truth[name])


def test_cp_factors_are_drawn_on_their_labelled_axes():
    xarray = pytest.importorskip("xarray")
    nm, names = np.geomspace(250, 500, 30), list("abcdefgh")
    x = planted_cp((8, 30, 20), 2, outlier_rate=0.05).x.numpy()
    cube = xarray.DataArray(x, {"sample": names, "nm": nm}, ("sample", "nm", "time"))
    result = trpca.RobustCP(2)(cube)
    figure = result.plot(cube)
    panels(figure)
    found = {axes.get_xlabel(): axes for axes in figure.get_axes() if len(axes.lines) == 2}
    for name, factor in zip(cube.dims, result.low_rank.factors):
        np.testing.assert_array_equal([line.get_ydata() for line in found[name].lines], factor.T)
    np.testing.assert_array_equal(found["nm"].lines[0].get_xdata(), nm)
    assert found["sample"].get_xticklabels()[-1].get_text() == "h"
