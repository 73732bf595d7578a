import numpy as np
import pytest
import torch

from tests import real_data as real
from tests.problems import psnr, random_mask, relative_error, salt_and_pepper
from tests.solvers.awrtrd.transcription import ring_sweeps
from tests.verdicts import told
from torch_trpca import AWRTRD, SAWRTRD
from torch_trpca.datasets import planted_ring
from torch_trpca.tensors._sampling import draw_rows, generator

SWEEPS = 8


def drawn(shape, sides):
    """Each update's indices, where `sides[k]` is its subtensor's shape."""
    return [
        [
            [r.numpy() for r in draw_rows(rng, shape, sizes, torch.device("cpu"))]
            for k, sizes in enumerate(sides)
            for rng in [generator(0, "sketch", t * len(shape) + k)]
        ]
        for t in range(SWEEPS)
    ]


def random_start(shape, rank, values):
    """The same random cores, at the size of the lowest fifth of the values. The first is 0."""
    rng, unit = generator(0, "ring"), np.quantile(np.abs(values), 0.2, method="lower")
    first, *rest = [
        rng.standard_normal((left, size, right)) / left**0.5 * unit ** (1 / len(shape))
        for left, size, right in zip(rank, shape, np.roll(rank, -1))
    ]
    return [0 * first, *rest]


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(
    ("shape", "rank", "samples", "sides"),
    [
        ((10, 9, 8), (2, 3, 2), None, [(10, 9, 8)] * 3),
        ((6, 5, 4, 7), (2, 1, 3, 2), None, [(6, 5, 4, 7)] * 4),
        # About J = 48 fibers, from the same fraction of both other modes.
        ((20, 16, 12), (2, 3, 2), 48, [(20, 8, 6), (10, 16, 5), (8, 6, 12)]),
    ],
    ids=["whole", "four modes", "sketched"],
)
def test_each_sweep_equals_the_transcription(shape, rank, samples, sides, missing, device):
    x, _ = planted_ring(shape, rank, outlier_scale=8, noise=0.05, dtype=torch.float64)
    mask, steps, fixed = random_mask(shape, missing), [], {"tol": None, "max_iter": SWEEPS}
    solver = AWRTRD.as_published(rank, **fixed)
    if samples:
        solver = SAWRTRD.as_published(rank, samples=samples, **fixed)
    solver(x.to(device), mask=mask if missing else None, callback=steps.append)

    x, mask, indices = x.numpy(), mask.numpy(), drawn(shape, sides)
    first = x[np.ix_(*indices[0][0])][mask[np.ix_(*indices[0][0])]]
    least_sigma = 0.15 * np.ptp(np.quantile(first, [0.01, 0.99], method="lower"))
    expected = ring_sweeps(x, mask, random_start(shape, rank, first), indices, least_sigma)
    for step, (low_rank, change) in zip(steps, expected, strict=True):
        assert relative_error(step.low_rank, low_rank) < 1e-9
        assert float(step.residual) == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize(("kind", "options"), [(AWRTRD, {}), (SAWRTRD, {"samples": 2000})])
def test_salt_and_pepper_is_removed_from_a_ring_with_gaps(kind, options):
    ring = planted_ring((60, 64, 56), (2, 2, 2), outlier_rate=0).x
    clean = 0.5 + 0.1 * ring / ring.std()  # the offset adds one to each rank
    x, mask = salt_and_pepper(clean), random_mask(clean.shape, 0.3)
    result = kind.as_published(3, tol=None, **options)(x, mask=mask)
    assert psnr(result.low_rank.to_dense(), clean) > psnr(x, clean) + 20


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("kind", [AWRTRD, SAWRTRD])
def test_a_photograph_with_salt_and_pepper(kind):
    clean = real.picture("kodim23.png")
    result = told(kind.as_published((3, 40, 3)), salt_and_pepper(clean), converged=False)
    assert psnr(result.low_rank.to_dense(), clean) > 25


def test_it_has_the_papers_settings_and_only_its_update():
    solver = SAWRTRD.as_published(2, samples=50)
    assert (solver.update, solver.tol, solver.max_iter, solver.samples) == ("descent", 1e-3, 30, 50)
    with pytest.raises(ValueError, match=r"use AWRTRD\(rank\)"):
        AWRTRD.as_published(2, update="exact")


def test_a_subchain_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="fewer samples"):
        AWRTRD.as_published((300, 300, 300))(torch.ones(()).expand(3000, 3000, 3000))
