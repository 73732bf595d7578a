"""One planted problem per solver, at a size that can be scaled, and the peers that can solve it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from bench import paper_rtcur, peers, plain_ring, plain_tubal
from bench.settings import PEERS, VARIANTS
from tests.problems import random_mask
from tests.solvers.orltm.transcription import started_transcription
from torch_trpca import AWRTRD, ISTHT, ORLTM, RTCUR, SAWRTRD, TNN, RingTensor, RobustTucker
from torch_trpca.datasets import planted_ring, planted_stream, planted_tubal, planted_tucker

RING_RANK, RING_SEEDS = (2, 3, 2), 5
CHUNK = 50  # frames


class Problem(NamedTuple):
    x: torch.Tensor
    truth: object
    mask: torch.Tensor | None = None


class Family(NamedTuple):
    """`peers(problem, accuracy, seed)` gives each peer's name its function and its grid."""

    name: str
    make: Callable  # from the factor on the number of entries
    peers: Callable
    accuracy: float
    seeds: int = 1


def _scaled(sides, scale):
    return tuple(round(side * scale ** (1 / len(sides))) for side in sides)


def _within(problem, accuracy):
    truth = problem.truth.to_dense()
    limit = accuracy * truth.norm()
    return lambda x: (x - truth).norm() < limit


def _tucker(scale):
    return Problem(*planted_tucker(_scaled((300, 300, 300), scale), 3))


def _tucker_peers(problem, accuracy, seed):
    x, peak = problem.x.numpy(), float(problem.truth.to_dense().abs().max())
    found = {"`rpca`": (functools.partial(peers.rpca, x, 3, **PEERS["planted"]["rpca"]), {})}
    for name, variant in VARIANTS.items():
        form = {"chidori": variant["sampling"] == "chidori", "resample": variant["resample"]}
        solve = functools.partial(paper_rtcur.rtcur, x, (3, 3, 3), zeta=peak, **form)
        found[f"{name} in NumPy"] = solve, PEERS["planted_tucker"]
    return found


def _ring(outlier_rate, scale):
    shape = _scaled((150, 130, 170), scale)
    return Problem(*planted_ring(shape, RING_RANK, outlier_rate=outlier_rate))


def _robust_ring_peers(name, key, problem, accuracy, seed):
    def solve(**settings):
        cores = plain_ring.reweighted_als(problem.x.numpy(), RING_RANK, seed=seed, **settings)
        return RingTensor([torch.from_numpy(core) for core in cores])

    return {name: (solve, PEERS["planted_ring"][key])}


def _clean_ring_peers(problem, accuracy, seed):
    solve = functools.partial(peers.ring_als, problem.x, RING_RANK, tol=0, seed=seed)
    names = {"`tensor_ring_als`": "als", "`tensor_ring_als_sampled`": "als-sampled"}
    return {name: (solve, PEERS["planted_ring"][key]) for name, key in names.items()}


def _completion(scale):
    x, truth = planted_tubal((*_scaled((400, 400), scale), 16), 5, outlier_rate=0)
    return Problem(x, truth, random_mask(x.shape, 0.7))


def _completion_peers(problem, accuracy, seed):
    arguments = problem.x, problem.mask, 5, _within(problem, accuracy)
    solve = functools.partial(plain_tubal.hard_thresholding, *arguments)
    return {"the paper's loop": (functools.partial(solve, **PEERS["tubal_completion"]), {})}


def _convex(scale):
    return Problem(*planted_tubal(_scaled((100, 100, 100), scale), 5, outlier_rate=0.1))


def _convex_peers(problem, accuracy, seed):
    solve = functools.partial(plain_tubal.admm, problem.x, _within(problem, accuracy))
    return {"ADMM with full SVDs": (functools.partial(solve, **PEERS["tubal_admm"]), {})}


def _stream(scale):
    """The truth is that of the last chunk."""
    x, truth = planted_stream(1000, _scaled((120, 160), scale))
    return Problem(x, truth[-CHUNK:])


def _stream_peers(problem, accuracy, seed):
    flat = problem.x.flatten(1).numpy()

    def solve(**settings):
        model = started_transcription(flat[:CHUNK], 3, **settings)
        found = [model(frame)[0] for frame in flat[CHUNK:]]
        return np.stack(found[-CHUNK:]).reshape(problem.truth.shape)

    return {"the paper in NumPy, one mode": (solve, PEERS["stream"])}


def _streamed(problem, seed):
    model = ORLTM(3, seed=seed)
    for chunk in problem.x.split(CHUNK):
        low_rank, _ = model(chunk)
    return low_rank


def _calling(make, *arguments, **options):
    def solve(problem, seed):
        return make(*arguments, seed=seed, **options)(problem.x, mask=problem.mask).low_rank

    return solve


def _ring_family(name, outlier_rate, peers):
    return Family(name, functools.partial(_ring, outlier_rate), peers, 1e-4, RING_SEEDS)


TUCKER = Family("tucker", _tucker, _tucker_peers, 1e-4)
RING = _ring_family(
    "ring", 0.2, functools.partial(_robust_ring_peers, "sampled robust ALS in NumPy", "numpy")
)
WHOLE_RING = _ring_family(
    "whole_ring", 0.2, functools.partial(_robust_ring_peers, "robust ALS in NumPy", "numpy-whole")
)
CLEAN_RING = _ring_family("clean_ring", 0, _clean_ring_peers)
ENTRANTS = {
    **{name: (TUCKER, _calling(RTCUR, 3, **variant)) for name, variant in VARIANTS.items()},
    "RobustTucker": (TUCKER, _calling(RobustTucker, 3)),
    "RobustTucker, `rank=None`": (TUCKER, _calling(RobustTucker)),
    "AWRTRD": (WHOLE_RING, _calling(AWRTRD, RING_RANK)),
    "SAWRTRD": (RING, _calling(SAWRTRD, RING_RANK)),
    "SAWRTRD, no outliers": (CLEAN_RING, _calling(SAWRTRD, RING_RANK)),
    "ISTHT": (Family("completion", _completion, _completion_peers, 1e-4), _calling(ISTHT, 5)),
    "TNN": (Family("convex", _convex, _convex_peers, 1e-5), _calling(TNN)),
    "ORLTM": (Family("stream", _stream, _stream_peers, 0.03), _streamed),
}
