"""Small problems for each kernel's first use: batches of odd sizes that span several tiles."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS
from .._runtime.precision import full_precision
from .._runtime.trees import leaves
from ._backends import references_only
from ._bases import filter_adjoints, filtered, turned_basis
from ._bins import tents
from ._cells import cell_sums, mixed_frames
from ._correntropy import excluding_widths
from ._cur import cur_update
from ._fibers import (
    Fibers,
    fiber_coefficients,
    fiber_design,
    gather_fibers,
    gather_points,
    gather_subtensor,
)
from ._foreground import Backgrounds, Limits, draw_backgrounds, foreground
from ._formulas import Program, formula
from ._image import window_sum
from ._linalg import cholesky_qr, row_pairs
from ._probe import Probe, fit_probe
from ._products import multi_mode_product, small_mode_product
from ._reflection import reflected, reflection_adjoints, residual_scales
from ._registry import KERNELS
from ._regression import regress_rows
from ._ring import ring_design
from ._ring_fit import refit_core, ring_misfits
from ._scales import low_mean, low_quantile, residual_magnitudes
from ._shrinkage import clipped_dual, weighed_dual
from ._statistics import (
    geometric_series,
    pooled,
    quantile,
    rectangle_moments,
    slice_sums,
    typical_magnitude,
)
from ._tucker import refit_basis, regress_core
from ._weighing import LOSSES, Loss, Rows, column_sums, row_sums, weigh_rows, weighing_gradient
from ._weights import biweight, cutoff, efficient_widths, huber

_MEMBERS, _RANK, _ROWS, _COLUMNS = 2, 3, 19, 131
_SHAPE = 11, 37, 9
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-8}  # of a result's largest entry


class Draw:
    """The same tensors every time, on the CPU."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._rng, self._dtype = np.random.default_rng(0), dtype

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._rng.standard_normal((_MEMBERS, *shape))).to(self._dtype)

    def positive(self, *shape: int) -> Tensor:
        return 0.5 + self.normal(*shape).sigmoid()

    def mask(self, *shape: int) -> Tensor:
        return self.normal(*shape) > -0.5

    def indices(self, size: int, count: int) -> Tensor:
        return torch.from_numpy(self._rng.choice(size, count, replace=count > size))

    def like(self, x: Tensor) -> Tensor:
        """Equal sizes stay equal, and a row that is longer than a short tile stays so."""
        shape = [size if size < 9 else size % 4 + (9 if size <= 128 else 129) for size in x.shape]
        values = torch.from_numpy(np.asarray(self._rng.uniform(0.5, 1.5, shape)))
        if x.dtype == torch.bool:
            return values > 0.8
        return (values if x.is_floating_point() else 4 * values).to(x.dtype)

    def bases(self) -> list[Tensor]:
        return [self.normal(_RANK, size) for size in _SHAPE]

    def cores(self) -> list[Tensor]:
        return [self.normal(_RANK, size, _RANK) for size in _SHAPE]

    def fibers(self, mode: int, grid: bool = False) -> Fibers:
        others = (*_SHAPE[:mode], *_SHAPE[mode + 1 :])
        return Fibers(mode, tuple(self.indices(d, 7 if grid else 70) for d in others), grid)

    def regression(self, loss: Loss = biweight, height: int = _ROWS) -> tuple[Rows, Tensor, Tensor]:
        observed = self.mask(height, _COLUMNS)
        values = self.normal(height, _COLUMNS).where(observed, math.nan)
        of_rows, of_columns = (
            self.positive(2, height).unbind(1),
            self.positive(2, _COLUMNS).split(1, 1),
        )
        rows = Rows(values, observed, loss, 3 * of_rows[0], of_rows[1], *of_columns)
        return rows, self.normal(_RANK, _COLUMNS), self.normal(_RANK, height) / _RANK


def _on_fibers(draw: Draw, *model: Any) -> list[tuple]:
    return [(*model, draw.fibers(1)), (*model, draw.fibers(2, grid=True))]


def _gathers(draw: Draw) -> Iterator[tuple]:
    for x in (draw.normal(*_SHAPE), draw.mask(*_SHAPE)):
        yield x.movedim(2, 1), 2, draw.fibers(1).positions, False


def _sums(length: int, draw: Draw) -> list[tuple]:
    return [(*draw.regression(), draw.positive(10, length), draw.normal(_RANK, length))]


def _gradients(draw: Draw) -> Iterator[tuple]:
    for loss in LOSSES:
        factors = [draw.normal(k, size) for k in (2, 3, 1) for size in (5, _COLUMNS)]
        yield *draw.regression(loss, 5), *factors


def _row_regression(draw: Draw) -> list[tuple]:
    root = draw.normal(_RANK, _RANK)
    terms = root @ root.mT, draw.normal(_RANK, 3), root.mT @ root, draw.positive(3)
    return [(*draw.regression(height=3), *terms)]


def _magnitudes(draw: Draw) -> list[tuple]:
    rows, *model = draw.regression()
    return [(draw.normal(_ROWS, _COLUMNS), *model, rows.unit, rows.across)]


def _refit(draw: Draw) -> list[tuple]:
    settings = 1e-5, 1.5, True, None, SINGLE_PROCESS, SINGLE_PROCESS
    return [(*draw.regression(huber, 7), draw.positive() / 10, *settings)]


def _core(draw: Draw) -> list[tuple]:
    basis, weights = draw.normal(_RANK, _ROWS), draw.positive(_ROWS, _COLUMNS)
    moments = (row_pairs(basis).double() @ weights.double()).to(basis.dtype)
    sums = draw.normal(_RANK, _COLUMNS), moments, draw.positive(1, _COLUMNS)
    return [(draw.normal(9, _COLUMNS), *sums, 1e-5, 2)]


def _cur(draw: Draw) -> list[tuple]:
    """No residual is near the threshold, where rounding would decide."""
    core, bases = draw.normal(*[_RANK] * 3), draw.bases()
    x = multi_mode_product(core.double(), [b.double() for b in bases], transpose=True, batch_dims=1)
    x = x.to(core.dtype) + draw.normal(*_SHAPE).tanh() / 10 + 9 * ~draw.mask(*_SHAPE)
    rows, fibers = [draw.indices(size, 9) for size in _SHAPE], list(map(draw.fibers, range(3)))
    read = [gather_fibers(x, chosen) for chosen in fibers], gather_subtensor(x, rows).flatten(2)
    weighting = cutoff, draw.positive(), torch.ones_like(core[:, 0, 0, 0]), None, 1.7
    return [(core, bases, *weighting, rows, fibers, *read)]


def _rows(draw: Draw) -> tuple[Tensor, Tensor]:
    return draw.normal(_ROWS, 97), draw.mask(_ROWS, 97)


def _quantiles(draw: Draw) -> list[tuple]:
    values, valid = _rows(draw)
    return [(values, 0.3, valid)]


def _backgrounds(draw: Draw) -> Backgrounds:
    """Of two frames with two channels."""
    images = draw.normal(_MEMBERS, -(-_ROWS // 3), -(-_COLUMNS // 3))
    pictures = draw.normal(_ROWS, _COLUMNS), 90 * draw.positive(_ROWS, _COLUMNS)
    return Backgrounds(*pictures, draw.positive(_MEMBERS), images, draw.normal(_MEMBERS), 3)


def _frames(draw: Draw) -> list[Tensor]:
    return list((90 * draw.positive(_ROWS, _COLUMNS, 3)).byte())


def _masks(draw: Draw) -> list[tuple]:
    parts = _backgrounds(draw)
    cells = parts.images.shape[2:]
    limits = Limits(draw.positive(*cells), *(9 * draw.positive(*cells)[0] for _ in range(5)))
    frames = draw_backgrounds(parts, False) + 9 * draw.normal(_ROWS, _COLUMNS, _MEMBERS)
    return [(parts, limits, draw.positive(), frames.clamp(0, 255).byte(), 2, 1)]


def _probe(draw: Draw) -> list[tuple]:
    """Two channels, each with its gain, and two variations."""
    origin, scene, scale = draw.normal(_COLUMNS), draw.positive(_COLUMNS), draw.positive(_COLUMNS)
    gains = torch.eye(_MEMBERS, dtype=scene.dtype, device="cpu").unsqueeze(2) * scene
    design = 9 * torch.cat([gains, draw.normal(_MEMBERS, _COLUMNS) / 9]) / scale[0]
    model = design.flatten(1), (design[None] * design[:, None]).sum(2).flatten(0, 1)
    places = draw.indices(_COLUMNS, 33), draw.indices(_COLUMNS, 33), draw.positive(33)[0] / 9
    sizes = draw.positive()[0], scale[0] / 9
    probe = Probe(origin, scene, *sizes, *model, draw.positive(4)[0], *places, 2)
    pixels = origin + 1.2 * scene + draw.normal(_MEMBERS, _COLUMNS) / 20
    return [(probe, pixels, draw.mask(_COLUMNS))]


def _dual(draw: Draw) -> tuple[Tensor, ...]:
    """x, where it is shown, the fit and the dual variable."""
    x, fitted, dual = (draw.normal(_ROWS, _COLUMNS) for _ in range(3))
    return x, draw.mask(_ROWS, _COLUMNS), fitted, dual


def _weighed_dual(draw: Draw) -> list[tuple]:
    scales = draw.positive(_ROWS, 1), draw.positive(1, _COLUMNS), draw.positive(_ROWS, 1)
    return [(*_dual(draw), *scales, draw.positive(), draw.positive(), 2.0)]


def _reflections(adjoints: int, draw: Draw) -> Iterator[tuple]:
    x, shown, fitted, dual = _dual(draw)
    step, widths = draw.positive(1, 1), (draw.positive(_ROWS, 1), draw.positive(1, _COLUMNS))
    for clips in (False, True):
        yield x, fitted, dual, step / 2, step, shown, *widths, clips, *(x, dual)[:adjoints]


def _filters(draw: Draw) -> list[tuple]:
    x, bases = draw.normal(*_SHAPE), [draw.normal(size, size) / size**0.5 for size in _SHAPE]
    shares, averages = (
        [tents(size, mean, dtype=x.dtype, device=x.device)[None] for size in _SHAPE]
        for mean in (False, True)
    )
    return [(x, bases, shares, draw.positive() / 9, True, averages)]


def _filter_adjoints(draw: Draw) -> list[tuple]:
    (arguments,) = _filters(draw)
    _, core, gains = filtered(*arguments)
    return [(*arguments[:-1], core, gains[:, None])]


def _slice_scales(draw: Draw) -> list[tuple]:
    sizes, valid = draw.normal(*_SHAPE).abs().flatten(2), draw.mask(*_SHAPE).flatten(2)
    slices = _SHAPE, slice_sums(valid.to(sizes), _SHAPE), draw.positive(sum(_SHAPE)) / 2
    return [(sizes, valid, *slices, draw.positive(), 2.0, 8, 0.7)]


def _magnitudes_and(draw: Draw, other: Tensor) -> tuple[Tensor, ...]:
    """With candidates for their width."""
    magnitudes = draw.normal(_COLUMNS).abs() ** 3
    return magnitudes, other, geometric_series(1, 1.4, 8, magnitudes)


def _block(draw: Draw, fibers: Fibers) -> tuple[Fibers, Tensor, Tensor]:
    size = _SHAPE[fibers.mode], fibers.size
    return fibers, draw.normal(*size), draw.mask(*size)


def _core_of_ring(draw: Draw) -> list[tuple]:
    fibers, values, observed = _block(draw, draw.fibers(1, grid=True))
    rows = Rows(values, observed, huber, draw.positive(_SHAPE[1]), draw.positive(1))
    return [(draw.cores(), fibers, rows, 1e-6, 0.3, draw.positive())]


def _misfits(draw: Draw) -> list[tuple]:
    return [(draw.cores(), 0.3, 0.2, [_block(draw, draw.fibers(mode)) for mode in (0, 1)])]


def _every_operation(x: Tensor, y: Tensor, flags: Tensor) -> tuple[Tensor, ...]:
    mixed = ((x - y) * x / y).abs().sqrt().where(flags, x.exp() + y.log()).clamp(-0.5, 2)
    return mixed, (x < y) & (x <= 0) | (x == y), mixed.sum(2), mixed.mean(2), mixed.amax(2)


def _formula(draw: Draw) -> list[tuple]:
    args = draw.normal(_ROWS, _COLUMNS), draw.positive(_ROWS, 1), draw.mask(_ROWS, _COLUMNS)
    program = Program(_every_operation, args)
    return [(args, program.code, program)]


# By their references: what makes the arguments of a few calls.
_MAKERS: dict[Callable, Callable[[Draw], Iterable[tuple]]] = {
    gather_points: _gathers,
    fiber_design: lambda draw: _on_fibers(draw, draw.bases()),
    fiber_coefficients: lambda draw: _on_fibers(draw, draw.normal(*[_RANK] * 3), draw.bases()),
    ring_design: lambda draw: _on_fibers(draw, draw.cores()),
    small_mode_product: lambda draw: [(draw.normal(9, 5, 7), draw.normal(6, 5), 1)],
    weigh_rows: lambda draw: [draw.regression(loss, 9) for loss in LOSSES],
    residual_magnitudes: _magnitudes,
    row_sums: partial(_sums, _COLUMNS),
    column_sums: partial(_sums, _ROWS),
    weighing_gradient: _gradients,
    regress_rows: _row_regression,
    cholesky_qr: lambda draw: [(draw.normal(_RANK, _COLUMNS),)],
    refit_basis: _refit,
    regress_core: _core,
    cur_update: _cur,
    pooled: lambda draw: [([draw.normal(_ROWS, _COLUMNS)], 1500), ([draw.mask(_COLUMNS)], 50)],
    quantile: _quantiles,
    low_quantile: lambda draw: [(*_rows(draw), 0.15, 0.2, draw.positive(_ROWS) / 9)],
    low_mean: lambda draw: [(*_rows(draw), 0.3, 0.2)],
    rectangle_moments: lambda draw: [(draw.positive(_ROWS, _COLUMNS),)],
    draw_backgrounds: lambda draw: [(_backgrounds(draw), False)],
    foreground: _masks,
    fit_probe: _probe,
    clipped_dual: lambda draw: [(*_dual(draw), draw.positive(), 0.7)],
    weighed_dual: _weighed_dual,
    reflected: partial(_reflections, 0),
    reflection_adjoints: partial(_reflections, 2),
    turned_basis: lambda draw: [(draw.normal(*_SHAPE), draw.normal(_RANK, _SHAPE[1]), 1, 0.5)],
    filtered: _filters,
    filter_adjoints: _filter_adjoints,
    residual_scales: _slice_scales,
    refit_core: _core_of_ring,
    ring_misfits: _misfits,
    typical_magnitude: lambda draw: [([draw.normal(_ROWS, _COLUMNS), draw.normal(5).relu()],)],
    cell_sums: lambda draw: [(90 * draw.positive().sort().values, _frames(draw), 3)],
    mixed_frames: lambda draw: [(_backgrounds(draw).images[0], _frames(draw), 3)],
    formula: _formula,
    efficient_widths: lambda draw: [(*_magnitudes_and(draw, draw.mask(_COLUMNS)), 1.25)],
    excluding_widths: lambda draw: [(*_magnitudes_and(draw, draw.positive() / 9), 1.5, 5.5)],
    window_sum: lambda draw: [(draw.normal(_ROWS, _COLUMNS), 1, 2)],
}
EXAMPLES = {reference.__name__: make for reference, make in _MAKERS.items()}


def matches(name: str, kernel: Callable) -> bool:
    """Whether a kernel for the CPU gives its reference's results, in both precisions."""
    with references_only(), full_precision(torch.device("cpu")):
        return not any(
            differs(found, KERNELS[name].reference(*args), dtype)
            for dtype in _TOLERANCE
            for args in EXAMPLES[name](Draw(dtype))
            if (found := kernel(*args)) is not NotImplemented
        )


def differs(found: Any, expected: Any, dtype: torch.dtype, flipped: float = 0.0) -> bool:
    """Whether any result is off in more than the `flipped` share of its entries."""
    pairs = zip(leaves(found), leaves(expected), strict=True)
    return any(_share_wrong(a.cpu(), b, _TOLERANCE[dtype]) > flipped for a, b in pairs)


def _share_wrong(found: Tensor, expected: Tensor, tolerance: float) -> float:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return 1.0
    size = float(expected.double().nan_to_num(0, 0, 0).abs().max())
    close = found.double().isclose(expected.double(), 0, tolerance * size, equal_nan=True)
    return int((~close).sum()) / close.numel()
