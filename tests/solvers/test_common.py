"""Checks that every solver must pass. A new solver joins by adding a line to CASES."""

import gc
import random
import weakref
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.kernels.backends import needs_native
from tests.problems import planted_cp, random_mask, relative_error
from tests.verdicts import told
from torch_trpca import (
    AWRTRD,
    ISTHT,
    RTCUR,
    SAWRTRD,
    TNN,
    ConvergenceWarning,
    RobustCP,
    RobustTucker,
    ShrinkageTucker,
)
from torch_trpca.datasets import planted_ring, planted_tubal, planted_tucker
from torch_trpca.kernels._backends import using


class Case(NamedTuple):
    solver: Callable
    rank: int = 2
    masks: bool = False
    planted: Callable = planted_tucker

    def make(self, **options):
        return self.solver(self.rank, **options)

    def problem(self, shape=(40, 36, 32), **options):
        return self.planted(shape, self.rank, **{"outlier_rate": 0.1, **options})


class Completing(ISTHT):
    """ISTHT with a tenth of the entries hidden, without which it would be done in one step."""

    def forward(self, x, *, mask=None, **options):
        if mask is None and getattr(x, "ndim", 0) >= 3 and x.shape[-1] > 5:
            mask = random_mask(x.shape[-3:], 0.1)
        return super().forward(x, mask=mask, **options)


def without_outliers(shape, rank, **options):
    return planted_tubal(shape, rank, **{**options, "outlier_rate": 0})


CASES = {
    "istht": Case(Completing, masks=True, planted=without_outliers),
    "tnn": Case(lambda _, **options: TNN(**options), masks=True, planted=planted_tubal),
    "rtcur-ff": Case(RTCUR),
    "rtcur-rc": Case(partial(RTCUR, sampling="chidori", resample=True)),
    "tucker": Case(RobustTucker, masks=True),
    "tucker-high-rank": Case(RobustTucker, rank=9, masks=True),
    "tucker-no-rank": Case(lambda _, **options: RobustTucker(**options), masks=True),
    "cp": Case(RobustCP, masks=True, planted=planted_cp),
    "cp-no-rank": Case(lambda _, **options: RobustCP(**options), masks=True, planted=planted_cp),
    "shrinkage": Case(lambda _, **options: ShrinkageTucker(**options), masks=True),
    "awrtrd": Case(AWRTRD, masks=True, planted=planted_ring),
    "sawrtrd": Case(
        partial(SAWRTRD, samples=600, update="descent"), masks=True, planted=planted_ring
    ),
}


@pytest.fixture(
    params=[pytest.param("native", marks=needs_native), "torch"], scope="module", autouse=True
)
def backend(request):
    with using(request.param):
        yield


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return CASES[request.param]


def dense(result):
    return result.low_rank.to_dense()


def sparse_error(sparse, x, truth):
    """Relative to the outliers, or to x if it has none."""
    outliers = x - truth.to_dense()
    return (sparse.cpu() - outliers).norm() / (outliers if outliers.any() else x).norm()


def tubal(case):
    return case.planted in (planted_tubal, without_outliers)


def test_recovers_both_parts(case, device):
    x, truth = case.problem()
    result = case.make()(x.to(device))
    low_rank, sparse = result.split(x.to(device))
    outliers = x - truth.to_dense()
    assert result.converged is True
    assert low_rank.device.type == sparse.device.type == device.type
    assert relative_error(low_rank, truth) < 1e-4
    assert sparse_error(sparse, x, truth) < 1e-3
    assert sparse.cpu()[outliers == 0].count_nonzero() < 1e-3 * x.numel()
    assert result.history.shape == (result.iterations,)
    assert f"converged=True, iterations={result.iterations}" in repr(result)


def test_float64_is_kept_and_reaches_its_precision(case):
    x, truth = case.problem(dtype=torch.float64)
    low_rank, sparse = case.make(tol=1e-11)(x).split(x)
    assert low_rank.dtype == sparse.dtype == torch.float64
    assert relative_error(low_rank, truth) < 1e-9


@pytest.mark.parametrize("scale", [1e-20, 1 / 255, 255, 1e20])
def test_the_unit_does_not_matter(case, scale):
    x, truth = case.problem()
    result = case.make()(x * scale)
    low_rank, sparse = result.split(x * scale)
    assert result.converged
    assert relative_error(low_rank / scale, truth) < 1e-4
    assert sparse_error(sparse / scale, x, truth) < 1e-3


def all_negative(case):
    planted = case.planted if tubal(case) else planted_tucker
    x, truth = planted((40, 36, 32), case.rank - 1, outlier_rate=0.1)
    offset = 1.1 * x.max()  # adds one to the rank
    return x - offset, truth.to_dense() - offset


def test_all_negative_data(case):
    x, truth = all_negative(case)
    assert relative_error(dense(case.make()(x)), truth) < 1e-4


@pytest.mark.parametrize("value", [0.0, 7.0, -1e-20])
def test_constant_data(case, value):
    x = torch.full((30, 32, 34), value)
    result = case.make()(x)
    low_rank, sparse = result.split(x)
    assert result.converged
    assert_close(low_rank, x, rtol=1e-4, atol=0)
    assert not sparse.any()


@pytest.mark.parametrize("shape", [(1, 200, 180), (200, 1, 180), (200, 180, 1)])
def test_a_mode_of_size_one(case, shape):
    if tubal(case) and shape[2] > 1:
        pytest.skip("every tensor with one row or column has tubal rank 1")
    x, truth = case.problem(shape, outlier_rate=0.05)
    assert relative_error(dense(case.make()(x)), truth) < 1e-4


def read_only(x):
    array = x.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "read-only": read_only,
    "fortran": lambda x: np.asfortranarray(x.numpy()),
    "negative-strides": lambda x: x.flip(0, 2).numpy()[::-1, :, ::-1],
    "big-endian": lambda x: x.numpy().astype(">f4"),
    "permuted": lambda x: x.permute(2, 0, 1).contiguous().permute(1, 2, 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_memory_layout_does_not_matter(case, form):
    x, truth = case.problem()
    given_ = FORMS[form](x)
    low_rank, sparse = case.make()(given_).split(given_)
    assert relative_error(low_rank, truth) < 1e-4
    assert sparse_error(sparse, x, truth) < 1e-3


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.bfloat16])
def test_narrow_types_are_computed_in_float32(case, dtype):
    x, truth = all_negative(case)
    scale = 250 / x.min()
    narrow = (x * scale).round().to(dtype)
    result = case.make()(narrow)
    low_rank, sparse = result.split(narrow)
    assert low_rank.dtype == sparse.dtype == torch.float32
    error = (low_rank - truth * scale).square().mean().sqrt()
    assert error < 0.25  # under the rounding's 0.29


def test_input_is_neither_changed_nor_kept(case):
    x, _ = case.problem()
    original, alive = x.clone(), weakref.ref(x)
    solver = case.make()
    result = solver(x)
    expected = dense(result)
    result.split(x)
    assert torch.equal(x, original)
    x.zero_()
    del x
    gc.collect()
    assert alive() is None
    assert torch.equal(dense(result), expected)
    assert not any(
        isinstance(value, torch.Tensor | type(result)) for value in vars(solver).values()
    )


def test_the_seed_alone_fixes_the_result(case):
    x, _ = case.problem()
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    solver = case.make(seed=3)
    first = dense(solver(x))
    assert torch.equal(torch.get_rng_state(), states[0])
    assert (np.random.get_state()[1] == states[1]).all()
    assert random.getstate() == states[2]
    assert torch.equal(dense(solver(x)), first)
    assert not torch.equal(dense(case.make(seed=4)(x)), first)


def test_a_batch_equals_its_members_solved_alone(case, device):
    members = [
        case.problem(seed=1, outlier_rate=0).x * 1e6,
        case.problem(seed=2, outlier_rate=0.2).x,
        case.problem(seed=3, noise=0.01).x * 1e-6,
        torch.zeros(40, 36, 32),
    ]
    batch = torch.stack(members).view(2, 2, 40, 36, 32).to(device)
    result = case.make()(batch, batch_dims=2)
    low_rank, sparse = result.split(batch)
    for index in np.ndindex(2, 2):
        alone = case.make()(batch[index])
        size = float(batch[index].abs().max())
        assert_close(low_rank[index], dense(alone), rtol=0, atol=1e-4 * size)
        assert_close(sparse[index], alone.split(batch[index])[1], rtol=0, atol=1e-2 * size)
        assert result.converged[index] == alone.converged
        assert abs(result.iterations[index] - alone.iterations) <= 1  # rounding may differ
        assert result.history[index].isfinite().sum() == result.iterations[index]
    assert "converged=4/4" in repr(result)


def test_fixed_steps_and_callbacks(case):
    x, truth = case.problem()
    seen = []
    result = case.make(tol=None, max_iter=25)(x, callback=seen.append)
    assert result.iterations == len(result.history) == 25
    assert [step.iteration for step in seen] == list(range(1, 26))
    assert torch.equal(torch.stack([step.residual for step in seen]), result.history)
    assert relative_error(seen[0].low_rank, truth) > 1e-3 > relative_error(seen[-1].low_rank, truth)
    assert result.converged


def test_a_callback_can_stop_the_run(case):
    def stop_at_two(step):
        if step.iteration == 2:
            raise StopIteration

    result = case.make()(case.problem().x, callback=stop_at_two)
    assert (result.iterations, result.converged) == (2, False)


def test_running_out_of_steps_warns_at_the_callers_line(case):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        result = case.make(max_iter=2)(case.problem().x)
    assert (result.iterations, result.converged) == (2, False)
    assert caught[0].filename == __file__


def test_the_default_dtype_does_not_matter(case):
    x, truth = case.problem()
    torch.set_default_dtype(torch.float64)
    try:
        low_rank, _ = case.make()(x).split(x)
    finally:
        torch.set_default_dtype(torch.float32)
    assert low_rank.dtype == torch.float32
    assert relative_error(low_rank, truth) < 1e-4


def test_outliers_on_a_zero_background_are_separated_or_reported(case):
    x = (~random_mask((40, 36, 32), 0.02)).float()
    result = told(case.make(), x)
    assert (dense(result).abs().max() < 1e-3) == result.converged


def test_masks_are_used_or_refused(case):
    x, truth = case.problem()
    mask = random_mask(x.shape, 0.3)
    x[~mask] = torch.nan
    if not case.masks:
        with pytest.raises(ValueError, match=r"cannot use a mask.*RobustTucker"):
            case.make()(x, mask=mask)
        return
    low_rank, sparse = case.make()(x, mask=mask).split(x)
    assert relative_error(low_rank, truth) < 1e-4
    assert not sparse[~mask].any()
    x[~mask] = 1e30
    assert torch.equal(case.make()(x, mask=mask).split(x)[1], sparse)


@pytest.mark.parametrize(
    ("value", "message"), [(torch.nan, r"NaN.*mask=~x\.isnan\(\)"), (-torch.inf, "infinity")]
)
def test_one_non_finite_entry_is_refused(case, value, message):
    x, _ = case.problem()
    x[7, 8, 9] = value
    with pytest.raises(ValueError, match=message):
        case.make()(x)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.ones(4, 4, dtype=torch.complex64), TypeError, "only real"),
        (np.array([["a"]]), TypeError, "only real"),
        ([[1.0, 2.0]], TypeError, "not list"),
        (torch.ones(4, 0, 4), ValueError, "empty"),
        (torch.ones(4), ValueError, "fewer than two modes"),
    ],
)
def test_bad_input_is_explained(case, x, error, message):
    with pytest.raises(error, match=message):
        case.make()(x)


@pytest.mark.parametrize("solver", [RTCUR, RobustTucker])
@pytest.mark.parametrize(
    ("rank", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        (2.5, TypeError, "integer"),
        ((2, True, 2), TypeError, "integer"),
        ((2, 2), ValueError, "one rank per mode"),
        ((5, 5, 11), ValueError, "exceeds the size 10 of mode 2"),
        ((1, 2, 5), ValueError, r"use \(1, 2, 2\)"),
    ],
)
def test_impossible_ranks_are_explained(solver, rank, error, message):
    with pytest.raises(error, match=message):
        solver(rank)(torch.ones(10, 10, 10))


@pytest.mark.parametrize("option", [{"tol": 0}, {"tol": torch.nan}, {"max_iter": 0}, {"seed": -1}])
def test_options_are_checked_in_the_constructor(case, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        case.make(**option)


@pytest.mark.slow
@settings(max_examples=6)
@given(
    st.lists(st.integers(30, 44), min_size=3, max_size=3), st.integers(0, 999), st.floats(-25, 25)
)
def test_recovery_at_any_shape_seed_and_scale(case, shape, seed, exponent):
    x, truth = case.problem(shape, seed=seed)
    result = case.make(seed=seed)(x * -(10**exponent))
    assert relative_error(dense(result) / -(10**exponent), truth) < 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*leaves nothing to separate")
@settings(max_examples=12)
@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(0, 999))
def test_any_tiny_tensor_gets_a_finite_answer(case, shape, seed):
    shape = [*shape, 1][:3] if tubal(case) else shape
    x = torch.randint(-2, 3, shape, generator=torch.Generator().manual_seed(seed))
    for part in told(case.make(max_iter=20), x).split(x):
        assert part.shape == x.shape
        assert part.isfinite().all()
