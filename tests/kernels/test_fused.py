"""Every fused kernel against its torch reference.

The kernels are those of each C++ build that this processor runs, or Triton's if TRPCA_KERNELS
names it.
"""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.backends import (
    BACKENDS,
    DEVICE,
    INTERPRETED,
    Draws,
    assert_agree,
    assert_matches_reference,
    dtypes,
    lengths,
    needs_backend,
    seeds,
    served_by,
)
from torch_trpca._runtime.communicator import SINGLE_PROCESS
from torch_trpca.kernels._backends import using
from torch_trpca.kernels._bases import (
    filter_adjoints,
    filtered,
    mode_products,
    shrunk_in_bases,
    turned_basis,
)
from torch_trpca.kernels._bins import tents
from torch_trpca.kernels._correntropy import correntropy, excluding_widths
from torch_trpca.kernels._cur import cur_update
from torch_trpca.kernels._fibers import (
    Fibers,
    fiber_coefficients,
    fiber_design,
    gather_fibers,
    gather_subtensor,
)
from torch_trpca.kernels._image import window_sum
from torch_trpca.kernels._linalg import cholesky_qr, row_pairs
from torch_trpca.kernels._products import multi_mode_product, small_mode_product
from torch_trpca.kernels._reflection import (
    Influence,
    reflect,
    reflected,
    reflection_adjoints,
    residual_scales,
)
from torch_trpca.kernels._regression import regress_rows
from torch_trpca.kernels._ring import ring_design
from torch_trpca.kernels._ring_fit import refit_core, ring_misfits
from torch_trpca.kernels._scales import low_mean, low_quantile, residual_magnitudes
from torch_trpca.kernels._shrinkage import clipped_dual, gain, shrunk_core, weighed_dual
from torch_trpca.kernels._statistics import (
    pooled,
    quantile,
    rectangle_moments,
    slice_sums,
    typical_magnitude,
)
from torch_trpca.kernels._tucker import refit_basis, regress_core
from torch_trpca.kernels._weighing import Rows, column_sums, row_sums, weigh_rows
from torch_trpca.kernels._weights import biweight, cutoff, efficient_widths, huber, smooth_cutoff
from torch_trpca.tensors._sampling import cur_counts, others
from torch_trpca.tensors._source import Source

pytestmark = needs_backend

batches, ranks = st.integers(1, 2 if INTERPRETED else 3), st.integers(1, 9)
heights = st.sampled_from([1, 3, 4, 13, 35 if INTERPRETED else 70])
long_lengths = st.sampled_from([33, 95, 261 if INTERPRETED else 1030])
SMOOTH_LOSSES = [biweight, huber, correntropy, smooth_cutoff]
losses, scales = st.sampled_from([*SMOOTH_LOSSES, cutoff]), st.sampled_from([1e-20, 1.0, 1e20])
shapes = st.lists(st.sampled_from([1, 2, 5, 9, 21]), min_size=2, max_size=4)


def regression(draw, batch, height, length, rank, loss, scale=1.0):
    """Options come and go with the seed. NaN lies under the mask."""
    values, observed = draw.normal(batch, height, length) * scale, None
    if draw.integer(2):
        observed = draw.mask(batch, height, length)
        values.masked_fill_(~observed, math.nan)
    unit = draw.positive(batch, height if draw.integer(2) else 1) * scale
    across, trust = (draw.positive(batch, 1, length) if draw.integer(2) else None for _ in range(2))
    widths = 3 * draw.positive(batch, height if draw.integer(2) else 1)
    rows = Rows(draw.laid_out(values), observed, loss, widths, unit, across, trust)
    return rows, draw.normal(batch, rank, length), draw.normal(batch, rank, height) / rank


def some_fibers(draw, shape, count):
    mode, grid = draw.integer(len(shape)), bool(draw.integer(2))
    positions = [
        draw.indices(size, 1 + draw.integer(9) if grid else count) for size in others(shape, mode)
    ]
    return Fibers(mode, tuple(positions), grid)


@given(
    seeds,
    shapes,
    lengths,
    st.sampled_from([torch.bool, torch.uint16, torch.float32, torch.float64]),
)
def test_gathering(seed, shape, count, dtype):
    draw = Draws(seed)
    x = draw.laid_out((draw.normal(*[2] * draw.integer(3), *shape).abs() * 9).floor()).to(dtype)
    for kernel, where in (
        (gather_fibers, some_fibers(draw, shape, count)),
        (gather_subtensor, [draw.indices(size, 1 + draw.integer(6)) for size in shape]),
    ):
        assert_matches_reference(kernel, x, where, epsilons=0, name="gather_points")


@given(seeds, dtypes, batches, shapes, lengths)
def test_models_on_fibers(seed, dtype, batch, shape, count):
    draw = Draws(seed, dtype)
    rank, fibers = [1 + draw.integer(5) for _ in shape], some_fibers(draw, shape, count)
    core, bases = draw.normal(batch, *rank), [draw.normal(batch, r, d) for r, d in zip(rank, shape)]
    assert_matches_reference(fiber_coefficients, core, bases, fibers)
    assert_matches_reference(fiber_design, bases, fibers)
    matrix = draw.normal(batch, 3, rank[fibers.mode])
    assert_matches_reference(small_mode_product, core, matrix, fibers.mode)
    cores = [draw.normal(batch, r, d, s) for r, d, s in zip(rank, shape, [*rank[1:], rank[0]])]
    assert_matches_reference(ring_design, cores, fibers)


@given(seeds, dtypes, batches, heights, lengths, ranks, losses, scales)
def test_weighing_and_its_sums(seed, dtype, batch, height, length, rank, loss, scale):
    draw = Draws(seed, dtype)
    problem = regression(draw, batch, height, length, rank, loss, scale)
    assert_matches_reference(weigh_rows, *problem)
    for sums, size in ((row_sums, length), (column_sums, height)):
        on_weights = draw.positive(batch, 5, size) if draw.integer(2) else None
        assert_matches_reference(
            sums, *problem, on_weights, draw.normal(batch, 4, size), epsilons=1000
        )


@given(seeds, batches, heights, lengths, ranks, st.sampled_from(SMOOTH_LOSSES), st.booleans())
def test_the_sums_first_and_second_derivatives(seed, batch, height, length, rank, loss, along_rows):
    draw = Draws(seed)
    rows, *model = regression(draw, batch, height, length, rank, loss)
    sums, size = (row_sums, length) if along_rows else (column_sums, height)
    operands = draw.normal(batch, 2, size) if draw.integer(2) else None, draw.normal(batch, 3, size)
    inputs = [x for x in (*rows, *model, *operands) if torch.is_tensor(x) and x.is_floating_point()]
    for x in inputs:
        x.requires_grad_()

    def derivatives():
        def total():
            found = sums(rows, *model, *operands)
            return sum((x * Draws(0).normal(*x.shape)).sum() for x in found if x is not None)

        first = torch.autograd.grad(total(), inputs)
        (slope,) = torch.autograd.grad(total(), model[0], create_graph=True)
        second = torch.autograd.grad(slope.square().sum(), model[1])
        return [1 + x for x in (*first, *second)]  # one that is 0 is off by its terms' rounding

    assert_matches_reference(derivatives, epsilons=1e6, name="weighing_gradient")


@given(seeds, dtypes, batches, heights, lengths, ranks, losses, scales)
def test_the_row_regression(seed, dtype, batch, height, length, rank, loss, scale):
    draw = Draws(seed, dtype)
    problem = regression(draw, batch, height, length, rank, loss, scale)
    identity = torch.eye(rank, dtype=dtype, device=DEVICE).expand(batch, -1, -1)
    prior_term = draw.normal(batch, rank, height) if draw.integer(2) else None
    prior = (identity + 0.5, draw.positive(batch, height)) if draw.integer(2) else ()
    assert_matches_reference(regress_rows, *problem, identity, prior_term, *prior, epsilons=2000)
    rows, *model = problem
    assert_matches_reference(residual_magnitudes, rows.values, *model, rows.unit, rows.across)


def test_a_row_with_no_solution_stays_where_it_is():
    rows, design, start = regression(Draws(0), 1, 5, 20, 2, biweight)
    rows = rows._replace(observed=torch.zeros(1, 5, 20, dtype=torch.bool, device=DEVICE))
    for backend in ("torch", *BACKENDS):
        with using(backend):
            assert not regress_rows(rows, design, start, design.new_zeros(1, 2, 2)).any()


@given(
    seeds,
    dtypes,
    batches,
    long_lengths,
    st.integers(1, 8),
    st.booleans(),
    scales,
)
def test_refitting_a_basis_and_a_core(seed, dtype, batch, length, rank, convex, scale):
    draw, height = Draws(seed, dtype), 13 if INTERPRETED else 41
    rows, design, basis = regression(
        draw, batch, height, length, rank, huber if convex else biweight, scale
    )
    settings = draw.positive(batch) / 10, 1e-5, 1.5, convex, None, SINGLE_PROCESS, SINGLE_PROCESS
    assert_matches_reference(
        refit_basis, rows._replace(trust=None), design, basis, *settings, epsilons=5000
    )
    moments, psi, _ = column_sums(rows, design, basis, row_pairs(basis), basis)
    core = draw.normal(batch, 6, length), psi, moments, draw.positive(batch, 1, length)
    assert_matches_reference(regress_core, *core, 1e-5, 2, epsilons=5000)


@given(
    seeds,
    dtypes,
    batches,
    st.sampled_from(
        [(35, 23), (6, 19, 7), (5, 4, 5, 4)]
        if INTERPRETED
        else [(30, 23), (21, 40, 17), (9, 12, 10, 11)]
    ),
    st.sampled_from(["fiber", "chidori"]),
    scales,
)
def test_the_cur_update(seed, dtype, batch, shape, sampling, scale):
    draw = Draws(seed, dtype)
    rank = [2, 2] if len(shape) == 2 else [2 + draw.integer(2) for _ in shape]
    core = 2 * torch.eye(rank[0], math.prod(rank[1:]), dtype=dtype, device=DEVICE).view(
        rank
    ) + draw.normal(batch, *rank)
    bases = [draw.normal(batch, r, d) for r, d in zip(rank, shape)]
    x = multi_mode_product(core, bases, transpose=True, batch_dims=1)
    x = x + draw.normal(batch, *shape).clamp(-3, 3) / 10 + 9 * (draw.normal(batch, *shape) > 1)
    source = Source(x * scale, batch_dims=1)
    indices, subtensor, fibers = source.cur_sample(
        np.random.default_rng(seed), cur_counts(shape, rank, sampling, None)
    )
    loss, gain = (cutoff, None) if draw.integer(2) else (smooth_cutoff, draw.positive(batch))
    weighting = loss, draw.positive(batch), core.new_full((batch,), scale), gain, 1.7
    read = *indices, fibers, subtensor.flatten(2)
    assert_matches_reference(cur_update, core, bases, *weighting, *read, epsilons=5000)


@given(seeds, dtypes, batches, ranks, long_lengths, scales)
def test_cholesky_qr(seed, dtype, batch, rank, length, scale):
    rows = Draws(seed, dtype).normal(batch, rank, length) * scale
    rows[0, 0] = 0
    assert_matches_reference(cholesky_qr, rows)


@given(
    seeds, dtypes, batches, heights, lengths, st.floats(0, 1), st.sampled_from([1e-40, 1.0, 1e30])
)
def test_order_statistics(seed, dtype, batch, height, length, share, scale):
    draw = Draws(seed, dtype)
    shape = (batch, height, length) if draw.integer(2) else (height, length)
    values, valid = draw.normal(*shape), draw.mask(*shape) if draw.integer(2) else None
    values = draw.laid_out((values.round() if draw.integer(2) else values) * scale)  # with ties
    if valid is not None:
        values.masked_fill_(~valid, math.nan)
    assert_matches_reference(quantile, values, share, valid, epsilons=0)
    skipped = draw.positive(*shape[:-1]) / 2 if draw.integer(2) else 0.1
    assert_matches_reference(low_quantile, values.abs(), valid, share, 0.25, skipped, epsilons=0)
    assert_matches_reference(low_mean, values.abs() / scale**0.5, valid, share, 0.25)


@pytest.mark.parametrize("rows", [1, 20])
def test_infinities_and_nan_are_ordered_as_torch_orders_them(rows):
    values = (
        torch.tensor([math.nan, 1, -math.inf, -0.0, math.inf, -math.nan, -2])
        .repeat(rows, 1)
        .to(DEVICE)
    )
    for share in np.linspace(0, 1, 13).tolist():
        assert_matches_reference(quantile, values, share, epsilons=0)


@given(seeds, dtypes, batches, heights, lengths, st.integers(1, 300))
def test_pooling_and_rectangles(seed, dtype, batch, height, length, limit):
    draw = Draws(seed, dtype)
    parts = [
        draw.normal(batch, height, length),
        draw.normal(batch, length),
        draw.normal(batch, 2, 3, 5),
    ]
    assert_matches_reference(pooled, parts, limit, epsilons=0)
    assert_matches_reference(pooled, [part > 0 for part in parts], limit)
    patterned = draw.laid_out(1 + draw.normal(batch, height + 4, length + 4))
    with using("torch"):
        expected = rectangle_moments(patterned)
    for backend in BACKENDS:
        found = served_by(backend, "rectangle_moments", rectangle_moments, patterned)
        assert_agree([x.to(dtype) for x in found], [x.to(dtype) for x in expected])


@given(seeds, dtypes, heights, lengths, st.integers(0, 7), st.integers(0, 7))
def test_neighbourhoods(seed, dtype, height, width, down, across):
    x = Draws(seed, dtype).positive(2, 3, height, width)
    assert_matches_reference(lambda: window_sum(x, down, across) + x, name="window_sum")


@given(seeds, dtypes, batches, heights, lengths)
def test_dual_variables(seed, dtype, batch, height, length):
    """Triton has no kernels for these but their formulas."""
    draw, names = Draws(seed, dtype), ["formula"] * 2 if "triton" in BACKENDS else [None] * 2
    x, fitted, dual = (draw.laid_out(draw.normal(batch, height, length)) for _ in range(3))
    data, widths = (x, draw.mask(batch, height, length), fitted), draw.positive(batch)
    old = dual if draw.integer(2) else dual[:, :1, :1]
    assert_matches_reference(clipped_dual, *data, old, widths, 0.7, name=names[0])
    down, noise = (draw.positive(batch, height, 1) for _ in range(2))
    scales = down, draw.positive(batch, 1, length), noise, widths, draw.positive(batch)
    old = dual if draw.integer(2) else None
    assert_matches_reference(weighed_dual, *data, old, *scales, 2.0, name=names[1])


def reflection(draw, batch, height, length, clips):
    x, fitted, dual = (draw.normal(batch, height, length) for _ in range(3))
    memory, step = draw.positive(batch, 1, 1), draw.positive(1, 1, 1)
    widths = draw.positive(batch, height, 1), draw.positive(batch, 1, length)
    return x, fitted, dual, memory, step, draw.mask(batch, height, length), *widths, clips


@given(seeds, dtypes, batches, heights, lengths, st.booleans())
def test_the_layers_reflection(seed, dtype, batch, height, length, clips):
    """Triton has no kernels for these but their formulas."""
    draw, name = Draws(seed, dtype), "formula" if "triton" in BACKENDS else None
    arguments = reflection(draw, batch, height, length, clips)
    assert_matches_reference(reflected, *arguments, name=name)
    adjoints = (draw.normal(batch, height, length) for _ in range(2))
    assert_matches_reference(reflection_adjoints, *arguments, *adjoints, name=name, epsilons=1000)


only_native = pytest.mark.skipif("triton" in BACKENDS, reason="a GPU runs their references")


@only_native
@given(seeds, dtypes, batches, long_lengths, scales)
def test_the_widths_and_the_typical_magnitude(seed, dtype, batch, length, scale):
    draw = Draws(seed, dtype)
    sizes, widths = draw.normal(batch, length).abs() ** 3, torch.logspace(-0.5, 1, 8, dtype=dtype)
    valid = draw.mask(batch, length) if draw.integer(2) else None
    assert_matches_reference(efficient_widths, sizes, valid, 3 * widths.flip(0), 1.25, epsilons=1e4)
    median = draw.positive(batch) / 4
    assert_matches_reference(excluding_widths, sizes, median, widths, 1.5, 5.5, epsilons=1e4)
    blocks = [draw.normal(batch, 7, length).relu() * scale, draw.normal(batch, 3) * scale]
    blocks[1][0, 0] = (0, math.inf, math.nan)[draw.integer(3)]
    assert_matches_reference(typical_magnitude, blocks, epsilons=0)
    assert_matches_reference(typical_magnitude, [0 * sizes], epsilons=0)


@only_native
@given(seeds, dtypes, batches, st.lists(st.sampled_from([5, 9, 21]), min_size=2, max_size=4))
def test_a_rings_step_and_misfits(seed, dtype, batch, shape):
    draw = Draws(seed, dtype)
    rank = [1 + draw.integer(2) for _ in shape]
    cores = [draw.normal(batch, r, d, s) for r, d, s in zip(rank, shape, rank[1:] + rank[:1])]
    blocks = []
    for mode, size in enumerate(shape):
        grid = len(shape) > 2 and bool(draw.integer(2))
        positions = tuple(draw.indices(d, 9 if grid else 500) for d in others(shape, mode))
        fibers = Fibers(mode, positions, grid)
        observed = draw.mask(batch, size, fibers.size) if draw.integer(2) else None
        blocks.append((fibers, draw.normal(batch, size, fibers.size), observed))
    assert_matches_reference(ring_misfits, cores, 0.3, 0.2, blocks)
    fibers, values, observed = blocks[draw.integer(len(shape))]
    rows = Rows(values, observed, huber, draw.positive(*values.shape[:2]), draw.positive(batch, 1))
    step = 0.01, (0, 0.3)[draw.integer(2)], draw.positive(batch)
    assert_matches_reference(refit_core, cores, fibers, rows, *step, epsilons=2000)


def bases_and_bins(draw, batch, shape):
    bases = [draw.laid_out(torch.linalg.qr(draw.normal(batch, d, d)).Q) for d in shape]
    options = {"dtype": draw.dtype, "device": DEVICE}
    return bases, *([tents(d, mean, **options)[None] for d in shape] for mean in (False, True))


@only_native
@given(seeds, dtypes, batches, shapes.filter(lambda s: math.prod(s) < 1 << 16), st.booleans())
def test_the_layers_bases_and_scales(seed, dtype, batch, shape, soft):
    draw = Draws(seed, dtype)
    x, level = draw.normal(batch, *shape), draw.positive(batch)
    bases, shares, averages = bases_and_bins(draw, batch, shape)
    mode = draw.integer(len(shape))
    assert_matches_reference(turned_basis, x, bases[mode], mode, 0.5)
    assert_matches_reference(filtered, x, bases, shares, level / 100, soft, averages, epsilons=2000)
    _, core, gains = filtered(x, bases, shares, level, soft, averages)
    arguments = draw.normal(*x.shape), bases, shares, level, soft, core, gains[:, None]
    assert_matches_reference(filter_adjoints, *arguments, epsilons=1e4)
    sizes, valid = x.abs().flatten(2), draw.mask(*x.flatten(2).shape)
    slices = shape, slice_sums(valid.to(x), shape), draw.positive(batch, sum(shape)) * 0.7
    assert_matches_reference(residual_scales, sizes, valid, *slices, level, 2.0, 8, 0.7)


@pytest.mark.parametrize("clips", [False, True])
def test_the_layers_adjoints_are_those_of_autograd(clips):
    draw = Draws(0)
    arguments = reflection(draw, 2, 5, 12, clips)
    inputs = [arguments[k].requires_grad_() for k in (0, 1, 2, 4, 6)]
    adjoints, psi = [draw.normal(2, 5, 12) for _ in range(2)], Influence(*arguments[5:])
    both = (reflect(*arguments[:5], psi, detached)[:2] for detached in (True, False))
    assert_agree(*(torch.autograd.grad(outputs, inputs, adjoints) for outputs in both))

    x, level = draw.normal(2, 5, 4, 9).requires_grad_(), draw.positive(2).requires_grad_()
    bases, adjoint = bases_and_bins(draw, 2, (5, 4, 9))[0], draw.normal(*x.shape)
    found = shrunk_in_bases(x, bases, [False] * 3, level, clips, torch.Tensor.detach)
    core = shrunk_core(
        mode_products(x, bases), 3, [False] * 3, lambda p: gain(p.detach(), level, clips)
    )[0]
    both = found, mode_products(core, [basis.mT for basis in bases])
    assert_agree(*([own, *torch.autograd.grad(own, [x, level], adjoint)] for own in both))
