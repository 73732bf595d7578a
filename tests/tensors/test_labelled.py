"""pandas and xarray, in and out."""

import pickle

import numpy as np
import pandas
import pytest
import scipy.sparse
import torch
import xarray

import torch_trpca as trpca
from tests.layers import LAYERS
from tests.problems import labelled_cube, relative_error, sensor_table
from torch_trpca.datasets import demo_clip, planted_stream, planted_tubal, planted_tucker
from torch_trpca.tensors._labelled import LazyValues
from torch_trpca.tensors._source import Source


def error(found, truth):
    return relative_error(np.array(found), np.array(truth))


@pytest.mark.parametrize("seed", range(2))
def test_a_table_goes_through_decompose_project_and_split(seed):
    table, truth = sensor_table(700, seed=seed)
    table.attrs["site"], before = "roof", table.copy()
    fit = trpca.decompose(table[:500])
    for rows, result in ((slice(500), fit), (slice(500, None), fit.project(table[500:]))):
        low_rank, sparse = result.split(table[rows])
        assert result.converged
        pandas.testing.assert_frame_equal(low_rank, truth[rows], atol=1e-3, rtol=0)
        spikes = (table - truth)[rows].fillna(0)
        pandas.testing.assert_frame_equal(sparse, spikes, atol=1e-3, rtol=0)
        assert low_rank.attrs == {"site": "roof"}
    pandas.testing.assert_frame_equal(table, before)


def test_a_cube_goes_through_decompose_project_and_split():
    cube, truth = labelled_cube()
    fit = trpca.decompose(cube[:45])
    later = fit.project(cube[45:], mode="time")
    for rows, result in ((slice(45), fit), (slice(45, None), later)):
        low_rank, sparse = result.split(cube[rows])
        assert result.converged
        assert error(low_rank, truth[rows]) < 1e-3
        assert error(sparse, (cube - truth)[rows].fillna(0)) < 1e-3
        for part in (low_rank, sparse):
            xarray.testing.assert_identical(part, cube[rows].copy(data=part.values))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_every_solver_takes_a_data_array(name, lazy):
    x, options, truth = LAYERS[name].problem((24, 22, 20))
    cube = xarray.DataArray(x.where(options.get("mask", torch.tensor(True)), torch.nan).numpy())
    cube = cube.chunk(12) if lazy else cube
    result = LAYERS[name].solver(2)(cube)
    low_rank, sparse = result.split(cube)
    assert result.converged
    assert low_rank.dims == sparse.dims == cube.dims
    assert error(low_rank, truth) < 1e-3


@pytest.mark.parametrize("lazy", [False, True])
def test_a_solver_without_masks_names_one_that_takes_gaps(lazy):
    cube, _ = labelled_cube()
    with pytest.raises(ValueError, match="decompose"):
        trpca.RTCUR(3)(cube.chunk() if lazy else cube)


def test_a_lazy_array_with_gaps_is_sampled(monkeypatch):
    cube, truth = labelled_cube((240, 240, 240))
    lazy, read, usual = cube.chunk(20), [], LazyValues.__getitem__
    monkeypatch.setattr(LazyValues, "__getitem__", lambda *a: read.append(b := usual(*a)) or b)
    result = trpca.decompose(lazy, 3)
    assert result.converged
    assert error(result.low_rank, truth) < 1e-3
    assert sum(box.size for box in read) < cube.size / 2


def test_a_netcdf_variable_stays_on_disk(tmp_path):
    cube, truth = labelled_cube()
    cube[:, 5] = np.nan
    cube.to_netcdf(tmp_path / "x.nc", encoding={"temperature": {"_FillValue": -999.0}})
    with xarray.open_dataarray(tmp_path / "x.nc") as lazy:
        with pytest.warns(trpca.ConvergenceWarning, match="slice 5 of mode 1"):
            result = trpca.decompose(lazy)
        low_rank, sparse = result.split(lazy)
        assert result.slice_scores(lazy, "lat")[5] == 0
        assert not lazy.variable._in_memory
    assert error(low_rank.drop_isel(lat=5), truth.drop_isel(lat=5)) < 1e-3
    assert (low_rank.encoding, float(abs(sparse[:, 5]).max())) == ({}, 0)


def test_a_slice_that_the_survey_misses_is_not_called_empty():
    cube, _ = labelled_cube()
    cube[7], cube[9] = np.nan, np.nan
    cube[7, 3, 4] = 1
    source = Source(cube.chunk())
    assert source.empty_slices[0][0].nonzero().flatten().tolist() == [9]


def test_split_fills_data_arrays_unless_they_are_the_input():
    cube, truth = labelled_cube((30, 20, 20))
    result, out = trpca.decompose(cube, 3), [xarray.zeros_like(cube) for _ in range(2)]
    result.split(cube, out=out)
    assert error(out[0], truth) < 1e-3
    with pytest.raises(ValueError, match="overlap"):
        result.split(cube, out=[out[0], cube[::-1]])


def test_a_lazy_batch_has_its_gaps_too():
    cubes, truths = zip(*(labelled_cube((30, 20, 20), seed=seed) for seed in range(2)))
    batch = xarray.concat(cubes, "member").chunk()
    result = trpca.RobustTucker()(batch, batch_dims=1)
    assert error(result.split(batch)[0], np.stack(truths)) < 1e-3
    assert result.slice_scores(batch, "lat").dims == ("member", "lat")


def test_columns_that_are_not_numbers_are_named():
    table = sensor_table(30)[0].reset_index().assign(site="roof", kind=pandas.Categorical([1] * 30))
    with pytest.raises(TypeError, match=r"'time' \(datetime.*'site'.*'kind' \(category.*set_index"):
        trpca.decompose(table)


@pytest.mark.parametrize(
    ("kinds", "dtype"),
    [("float32", "f4"), ("Float32", "f4"), ("Float64", "f8"), ("float64[pyarrow]", "f8")],
)
def test_nullable_columns_are_numbers_with_gaps(kinds, dtype):
    table, truth = sensor_table(200, 40)
    low_rank, _ = trpca.decompose(table := table.astype(kinds)).split(table)
    assert set(low_rank.dtypes) == {np.dtype(dtype)}
    assert error(low_rank, truth) < 1e-3


def test_a_labelled_mask_goes_by_name():
    cube, truth = labelled_cube((30, 30, 30))
    observed = (cube.isel(lat=0, drop=True) > -1).T | (cube.height % 2 == 0)
    spoilt = cube.where(observed, np.inf)
    assert error(trpca.decompose(spoilt, 3, mask=observed).low_rank, truth) < 1e-3
    with pytest.raises(ValueError, match="different labels along station"):
        trpca.decompose(cube, mask=observed.sortby("station"))
    with pytest.raises(ValueError, match=r"\['place'\]"):
        trpca.decompose(cube, mask=observed.rename(station="place"))


def test_a_table_takes_a_table_for_its_mask():
    table, truth = sensor_table(200, 40)
    result = trpca.decompose(table.fillna(np.inf), mask=table.notna())
    assert error(result.low_rank, truth) < 1e-3
    with pytest.raises(ValueError, match="different labels along sensor"):
        trpca.decompose(table, mask=table.notna().iloc[:, ::-1])


def test_a_result_knows_its_labels_even_after_saving(tmp_path):
    table, truth = sensor_table(300, 40)
    trpca.save(fit := trpca.decompose(table[:200]), tmp_path / "fit")
    for result in (fit, trpca.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(ValueError, match="labels along sensor"):
            result.project(table.iloc[200:, ::-1])
        with pytest.raises(ValueError, match="labels along time"):
            result.split(table[100:])
        assert error(result.project(table[200:]).low_rank, truth[200:]) < 1e-3
    in_seconds = table[:200].set_axis(table.index[:200].as_unit("s"))
    assert error(fit.split(in_seconds)[0], truth[:200]) < 1e-3


def test_transposed_dimensions_without_coordinates_are_noticed():
    cube = xarray.DataArray(planted_tucker((20, 20, 20), 1).x.numpy(), dims=list("abc"))
    with pytest.raises(ValueError, match="transpose"):
        trpca.decompose(cube).split(cube.transpose("b", "a", "c"))


def test_a_stream_keeps_its_labels():
    x, truth = planted_stream(150, (20, 20), outlier_rate=0.1, noise=0.01)
    x[torch.rand(x.shape) < 0.1] = torch.nan
    frames = xarray.DataArray(x.numpy(), {"t": np.arange(150) / 25}, list("tyx"))
    low_rank, sparse = trpca.ORLTM(3)(frames)
    assert error(low_rank, truth) < 0.02
    assert trpca.ORLTM.foreground(sparse).t.equals(frames.t)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("grey", [False, True])
def test_a_video_keeps_its_labels(lazy, grey):
    clip = demo_clip(40, 60, 80)
    frames = xarray.DataArray(clip.frames.float().numpy(), {"c": list("rgb")}, list("tyxc"))
    frames[:, :3] = np.nan
    frames = frames.mean("c") if grey else frames
    frames = frames.chunk(t=10) if lazy else frames
    model = trpca.fit_background(frames)
    mask = model.mask(frames)
    assert (mask.dims, model.background(frames).dims) == (tuple("tyx"), frames.dims)
    assert (mask.values == clip.mask.numpy())[:, 3:].mean() > 0.98
    assert not mask[:, :3].any()


def test_restore_fills_the_nan_of_a_labelled_picture():
    ramp = xarray.DataArray(np.linspace(0, 1, 32) * np.ones((32, 1)), {"y": range(32)}, list("yx"))
    holed = ramp.copy()
    holed[4::8, 4::8] = np.nan
    xarray.testing.assert_allclose(trpca.restore(holed), ramp, atol=0.01)


def test_other_functions_take_labelled_input():
    names = list("abcdefg")
    cliques = torch.block_diag(torch.ones(4, 4), torch.ones(3, 3)).numpy()
    labels = trpca.find_communities(pandas.DataFrame(cliques, names, names), 2)
    assert labels.to_dict() == dict(zip(names, [0, 0, 0, 0, 1, 1, 1]))
    cube = xarray.DataArray(planted_tubal((6, 5, 4), 2, outlier_rate=0).x.numpy())
    xarray.testing.assert_allclose(trpca.t_truncate(cube, 2), cube, atol=1e-4)
    truth = labelled_cube()[1]
    assert error(trpca.hosvd(truth, 3), truth) < 1e-4
    assert error(trpca.cur(truth.chunk(), 3), truth) < 1e-3


@pytest.mark.parametrize(
    ("x", "remedy"),
    [
        (scipy.sparse.csr_matrix(np.eye(4)), r"x\.toarray\(\)"),
        (scipy.sparse.coo_array(np.eye(4)), r"x\.toarray\(\)"),
        (xarray.Dataset({"a": (("i", "j"), np.eye(4))}), "choose a variable"),
    ],
)
def test_other_containers_get_their_remedy(x, remedy):
    with pytest.raises(TypeError, match=remedy):
        trpca.decompose(x)
