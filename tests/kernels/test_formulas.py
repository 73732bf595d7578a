"""Formulas as one kernel, against the same functions run by torch."""

import collections
import math
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_trpca as trpca
from tests.kernels.backends import (
    BACKENDS,
    DEVICE,
    TRITON,
    Draws,
    assert_matches_reference,
    dtypes,
    lengths,
    needs_backend,
    seeds,
    served_by,
)
from tests.kernels.workload import use_the_library, use_the_samplers
from torch_trpca._runtime.trees import leaves, map_tensors
from torch_trpca.kernels._backends import side_by_side, using
from torch_trpca.kernels._formulas import formula
from torch_trpca.kernels._native import builds

pytestmark = needs_backend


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
    x = torch.cat([sizes, -sizes, special, -special, torch.linspace(0.5, 2, 999)]).to(DEVICE, dtype)
    # The exponential's condition number is its argument.
    rtol = (4 + (method == "exp") * math.log(info.max)) * info.eps
    for backend in BACKENDS:
        found = served_by(backend, "formula", kernel, x)
        assert_close(found, getattr(x, method)(), rtol=rtol, atol=info.tiny, equal_nan=True)


def test_nan_spreads_as_it_does_in_torch():
    x = torch.tensor([[1.0, math.nan, 3], [1, 2, 3]]).repeat(1, 7).to(DEVICE)
    kernel = formula(lambda a, b: (a.maximum(b), a.minimum(b), a.clamp(0, 2), a != b, a.amax(1)))
    assert_matches_reference(kernel, x, x.flip(0), epsilons=0, name="formula")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x > 0 else -x,
        lambda x: x - x.mean(2),
        lambda x: x.mean(2).sqrt(),
        lambda x: x.mean(2) * 2,
        lambda x: x.sum(2).sum(1),
        lambda x: x.sum(2).long(),
        lambda x: x.sum(2)[:, None],
        lambda x: x.sum(1),
        lambda x: x.sum((0, 2)),
        lambda x: x.long() / 2,
        lambda x: x.flatten(1),
        lambda x: x.to(torch.float64),
        lambda x: x**-1,
        lambda x: x.tanh(),
        lambda x: x[0],
        lambda x: x[None][None],
        lambda x: (x + 1)[:, None],
        lambda x: (x, x[None]),
    ],
)
def test_what_cannot_be_fused_is_refused(function):
    with pytest.raises(TypeError, match="formula"):
        formula(function)(torch.ones(3, 3, 3))


def test_a_long_reduction_and_calls_side_by_side():
    draw = Draws(0)
    calls = [(draw.normal(2, length), 0.5 + k) for k, length in enumerate((70_001, 300, 7))]
    kernel = formula(lambda x, factor: ((x.abs() * factor).mean(1), x.amax(1)))
    assert_matches_reference(lambda: side_by_side(kernel, calls), name="formula")


def test_every_formula_of_the_library_agrees_with_torch_on_its_real_arguments(monkeypatch):
    """The solves run on the quickest back end, and only a formula's first calls are compared."""
    calls = collections.defaultdict(list)

    def noting(kernel):
        def call(*args):
            if len(calls[kernel]) < (2 if TRITON else 100):
                calls[kernel].append(map_tensors(lambda x: x.detach().to(DEVICE, copy=True), args))
            return kernel(*args)

        return call

    for name in trpca.__all__:
        getattr(trpca, name)
    for module in [m for name, m in sys.modules.items() if name.startswith("torch_trpca.")]:
        for name, item in vars(module).items():
            if getattr(item, "__code__", None) is mixture.__code__:
                calls[item] = []
                monkeypatch.setattr(module, name, noting(item))
    assert len(calls) > 40
    with using(next(iter(builds()), "torch")):
        use_the_library()
    with using("torch"):  # some C++ kernels stand for several formulas
        use_the_samplers()
    for kernel, its_calls in calls.items():
        assert its_calls, kernel.__name__
        for args in its_calls:
            found = served_by(BACKENDS[0], "formula", kernel, *args)
            for ours, theirs in zip(leaves(found), leaves(kernel.__wrapped__(*args)), strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), kernel.__name__
                size = float(theirs.double().nan_to_num(0, 0, 0).abs().max())
                close = ours.double().isclose(theirs.double(), 1e-3, 1e-4 * size, equal_nan=True)
                # Rounding can flip a comparison.
                assert close.double().mean() > 0.99, kernel.__name__
