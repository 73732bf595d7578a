"""ORLTM on the paper's stream of 50×50 frames. The error is over all frames, the first included."""

import itertools
import statistics

import torch

from tests.problems import relative_error
from torch_trpca import ORLTM, decompose
from torch_trpca.datasets import planted_stream


def _fed(model, x, length):
    return torch.cat([model(chunk)[0] for chunk in x.split(length)])


METHODS = {
    "ORLTM": lambda x, rank: ORLTM(rank)(x)[0],
    "one frame at a time": lambda x, rank: _fed(ORLTM(rank), x, 1),
    "all_modes=True": lambda x, rank: ORLTM(rank, all_modes=True)(x)[0],
    "as_published": lambda x, rank: ORLTM.as_published(rank)(x)[0],
    "as_published, one mode": lambda x, rank: ORLTM.as_published(rank, all_modes=False)(x)[0],
    "decompose, in hindsight": lambda x, rank: decompose(x, rank).low_rank,
}


def table(methods, lengths, rank, reported, longest_varying):
    """A stream is causal beyond its warm-up, so one run serves every length."""
    for length, error in reported.items():
        yield {"stream": "still", "method": "the paper", "frames": int(length), "error": error}
    for varying, marks in ((False, lengths), (True, [n for n in lengths if n <= longest_varying])):
        x, truth = planted_stream(max(marks), varying=varying)
        for name in methods:
            found = METHODS[name](x, rank)
            for n in marks:
                row = {"stream": "varying" if varying else "still", "method": name, "frames": n}
                yield {**row, "error": relative_error(found[:n], truth[:n])}


def sweep(methods, vary, values, length, rank, trials):
    """`vary` names an argument of `planted_stream`."""
    for value, name in itertools.product(values, methods):
        streams = (planted_stream(length, seed=seed, **{vary: value}) for seed in range(trials))
        errors = [relative_error(METHODS[name](x, rank), truth) for x, truth in streams]
        yield {vary: value, "method": name, "error": statistics.fmean(errors)}
