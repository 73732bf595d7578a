"""Formulas as one kernel, against the same functions run by torch."""

import math
import sys
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_trpca as trpca
from tests.kernels.backends import (
    Draws,
    assert_matches_reference,
    dtypes,
    lengths,
    natively,
    needs_native,
    seeds,
)
from tests.problems import random_mask, salt_and_pepper
from torch_trpca._runtime.trees import leaves
from torch_trpca.kernels._formulas import formula
from torch_trpca.kernels._native import builds

pytestmark = needs_native


@formula
def mixture(x, column, row, flags, counts, number, negate):
    y = (x * column[:, :, None] - row / number).clamp(-2, 2)
    y = (-y if negate else y) + counts[:, None, None]
    y = y if flags is None else y.where(flags | (x > 1), 0)
    return y**3, y > 0, y.abs().sqrt().sum(2), y.mean((1, 2)), y.amax(2), (y <= x).long()


@given(seeds, dtypes, st.integers(1, 3), st.integers(1, 6), lengths | st.just(9001), st.booleans())
def test_broadcasting_strides_and_reductions(seed, dtype, batch, height, length, negate):
    draw, shape = Draws(seed, dtype), (batch, height, length)
    flags = draw.mask(*shape) if draw.integer(2) else None
    parts = draw.normal(*shape), draw.normal(batch, height), draw.normal(length), flags
    assert_matches_reference(
        mixture, *parts, 3 + draw.indices(5, batch), 1.5, negate, name="formula"
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["exp", "log", "sqrt", "abs", "isfinite"])
def test_functions_over_the_whole_range(method, dtype):
    info, kernel = torch.finfo(dtype), formula(lambda x: getattr(x, method)())
    sizes = torch.logspace(
        math.log10(info.tiny) - 3, math.log10(info.max), 3001, dtype=torch.float64
    )
    special = torch.tensor([0, 1, math.inf, math.nan])
    x = torch.cat([sizes, -sizes, special, -special, torch.linspace(0.5, 2, 999)]).to(dtype)
    # The exponential's condition number is its argument.
    rtol = (4 + (method == "exp") * math.log(info.max)) * info.eps
    for build in builds():
        found = natively(build, "formula", kernel, x)
        assert_close(found, getattr(x, method)(), rtol=rtol, atol=info.tiny, equal_nan=True)


def test_nan_spreads_as_it_does_in_torch():
    x = torch.tensor([[1.0, math.nan, 3], [1, 2, 3]]).repeat(1, 7)
    kernel = formula(lambda a, b: (a.maximum(b), a.minimum(b), a.clamp(0, 2), a != b, a.amax(1)))
    assert_matches_reference(kernel, x, x.flip(0), epsilons=0, name="formula")


@pytest.mark.parametrize(
    "function", [lambda x: x if x > 0 else -x, lambda x: x - x.mean(0), lambda x: (x + 1)[:, None]]
)
def test_what_cannot_be_fused_is_refused(function):
    with pytest.raises(TypeError, match="formula"):
        formula(function)(torch.ones(3))


def use_the_library():
    tucker = trpca.datasets.planted_tucker((20, 18, 16), 2, noise=0.05, dtype=torch.float64).x
    tucker[:2] *= 30
    ring = trpca.datasets.planted_ring((20, 18, 16), 2, noise=0.05, dtype=torch.float64).x
    mask = random_mask(ring.shape, 0.2)
    trpca.decompose(tucker, mask=mask).split(tucker)
    trpca.RTCUR(2)(tucker)
    trpca.SAWRTRD(2, samples=150, max_iter=20)(ring, mask=mask)
    trpca.TNN(max_iter=2)(ring, mask=mask)
    trpca.ORLTM(2, warmup=20)(trpca.datasets.planted_stream(60, (6, 6)).x.double())
    trpca.restore(salt_and_pepper(trpca.datasets.demo_clip().frames[0, :32, :32] / 255))


def test_every_formula_of_the_library_agrees_with_torch_on_its_real_arguments(monkeypatch):
    unused = set()

    def checked(kernel):
        def call(*args):
            unused.discard(kernel)
            found = natively(next(iter(builds())), "formula", kernel, *args)
            for ours, theirs in zip(leaves(found), leaves(kernel.__wrapped__(*args)), strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), kernel.__name__
                size = float(theirs.double().nan_to_num(0, 0, 0).abs().max())
                close = ours.double().isclose(theirs.double(), 1e-3, 1e-4 * size, equal_nan=True)
                assert close.double().mean() > 0.99, (
                    kernel.__name__
                )  # rounding can flip a comparison
            return found

        return call

    for name in trpca.__all__:
        getattr(trpca, name)
    for module in [m for name, m in sys.modules.items() if name.startswith("torch_trpca.")]:
        for name, item in vars(module).items():
            if getattr(item, "__code__", None) is mixture.__code__:
                unused.add(item)
                monkeypatch.setattr(module, name, checked(item))
    assert len(unused) > 40
    with warnings.catch_warnings(action="ignore", category=trpca.ConvergenceWarning):
        use_the_library()
    assert not unused
