"""Each fused kernel in nanoseconds an entry, beside its torch reference and a plain read.

The read is a sum over as many bytes, in one piece.
"""

import statistics
import time
from functools import partial

import numpy as np
import pytest
import torch

from torch_trpca import RTCUR, RobustTucker
from torch_trpca.datasets import planted_tucker
from torch_trpca.kernels._backends import using
from torch_trpca.kernels._correntropy import correntropy
from torch_trpca.kernels._cur import cur_update
from torch_trpca.kernels._fibers import fiber_coefficients, gather_fibers
from torch_trpca.kernels._linalg import cholesky_qr, row_pairs
from torch_trpca.kernels._regression import regress_rows
from torch_trpca.kernels._scales import residual_magnitudes, residual_scale
from torch_trpca.kernels._tucker import regress_core
from torch_trpca.kernels._weighing import Rows, column_sums, weigh_rows
from torch_trpca.kernels._weights import biweight, cutoff
from torch_trpca.solvers._split import _outliers
from torch_trpca.tensors._sampling import cur_counts, draw_fibers
from torch_trpca.tensors._source import Source

ROWS, COLUMNS, ROUNDS = 300, 1000, 31


def _problem(rank, loss=biweight, missing=0.0, shape=(1, ROWS, COLUMNS)):
    batch, rows, columns = shape
    observed = torch.rand(shape) >= missing if missing else None
    weighted = Rows(torch.randn(shape), observed, loss, torch.full((batch, rows), 5.0))
    return weighted, torch.randn(batch, rank, columns), torch.randn(batch, rank, rows)


def _fibers(mode, count=COLUMNS):
    return draw_fibers(np.random.default_rng(0), (ROWS,) * 3, mode, count, torch.device("cpu"))


def _gather(mode):
    return partial(gather_fibers, torch.randn((ROWS,) * 3), _fibers(mode)), ROWS * COLUMNS


def _regression(rank, **options):
    problem = _problem(rank, **options)
    return partial(regress_rows, *problem, torch.eye(rank)[None]), problem[0].values.numel()


def _core():
    rows, design, basis = _problem(3)
    kronecker, ones = torch.randn(1, 9, COLUMNS), torch.ones(1, 1, COLUMNS)

    def solve():
        moments, psi, _ = column_sums(rows, design, basis, row_pairs(basis), basis)
        return regress_core(kronecker, psi, moments, ones, 1e-5, 2)

    return solve, ROWS * COLUMNS


def _scale():
    rows, design, coefficients = _problem(3, shape=(1, ROWS, 128))
    return lambda: residual_scale(
        residual_magnitudes(rows.values, design, coefficients)
    ), ROWS * 128


def _cur():
    x, truth = planted_tucker((ROWS,) * 3, 3)
    indices, subtensor, fibers = Source(x).cur_sample(
        np.random.default_rng(0), cur_counts(x.shape, (3,) * 3, "fiber", None)
    )
    model, one = (truth.core[None], [f.mT[None].contiguous() for f in truth.factors]), torch.ones(1)
    step = partial(
        cur_update, *model, cutoff, one, one, None, 1.7, *indices, fibers, subtensor.flatten(2)
    )
    return step, sum(part.numel() for part in (subtensor, *fibers))


def _coefficients():
    model = torch.randn(1, 3, 3, 3), [torch.randn(1, 3, ROWS)] * 3
    return partial(fiber_coefficients, *model, _fibers(0, 10_000)), 30_000


def _split():
    x, fitted = torch.randn(2, ROWS, COLUMNS)
    return partial(_outliers, x, fitted, torch.ones(1, 1), None), x.numel()


KERNELS = {
    "Gathering fibers, across memory": partial(_gather, 0),
    "Gathering fibers, along memory": partial(_gather, 2),
    "Row regression, rank 3": partial(_regression, 3),
    "Row regression, rank 3, with gaps": partial(_regression, 3, missing=0.3),
    "Row regression, rank 8": partial(_regression, 8),
    "Row regression, rank 6, correntropy": partial(_regression, 6, loss=correntropy),
    "Row regression, rank 2, rows of 32": partial(_regression, 2, shape=(32, 256, 32)),
    "Residual scale, rows of 128": _scale,
    "Core's normal equations, rank 3": _core,
    "RTCUR's threshold and projection": _cur,
    "A Tucker model on fibers": _coefficients,
    "Cholesky-QR, 5 rows": lambda: (partial(cholesky_qr, torch.randn(1, 5, 20_000)), 100_000),
    "Weighing a dense block, rank 20": lambda: (partial(weigh_rows, *_problem(20)), ROWS * COLUMNS),
    "`split`": _split,
}


def _seconds(function, backend):
    with using(backend):
        function()
        start = time.perf_counter()
        function()
        return time.perf_counter() - start


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(figure, name):
    torch.manual_seed(0)
    kernel, entries = KERNELS[name]()
    entrants = (kernel, "native"), (kernel, "torch"), (torch.ones(entries).sum, "torch")
    rounds = [[_seconds(*entrant) for entrant in entrants] for _ in range(ROUNDS)]
    native, reference, read = (1e9 * statistics.median(t) / entries for t in zip(*rounds))
    figure(f"| {name} | {native:.2f} | {reference:.2f} | {read:.2f} |")


@pytest.mark.parametrize("solver", [RobustTucker(3), RTCUR(3)], ids=["RobustTucker", "RTCUR"])
def test_threads(figure, solver):
    x, usual = planted_tucker((1000,) * 3, 3, noise=0.01).x, torch.get_num_threads()

    product = partial(torch.mm, *torch.randn(2, 1000, 1000))  # shows what the cores can give

    def on(threads, function):
        torch.set_num_threads(threads)
        return _seconds(function, "native")

    try:
        rounds = [
            [on(k, f) for f in (partial(solver, x), product) for k in (1, 2)] for _ in range(9)
        ]
    finally:
        torch.set_num_threads(usual)
    one, two, *products = map(statistics.median, zip(*rounds))
    figure(
        f"{type(solver).__name__}, noisy 1000³: {two:.2f} s, {one / two:.2f}× one thread; "
        f"a matrix product gains {products[0] / products[1]:.2f}×"
    )
